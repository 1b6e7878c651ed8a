"""MNE's Raw and Epochs objects: the user's own, and those of the formats that MNE reads."""

import contextlib
import io
import re
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from muforge_train.recordings.events import add_annotation, label_text
from muforge_train.recordings.limits import check_file_size
from muforge_train.recordings.markers import marker_rows, use_marker_channel
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.recording import (
    CUT_SHORT,
    SIMULATED,
    Recording,
    from_trials,
    note_bad_channels,
)
from muforge_train.recordings.units import MICROVOLTS, settle_rate
from muforge_train.recordings.words import counted

_BRAIN_TYPES = {"eeg", "ecog", "seeg", "dbs", "csd"}


def through_mne(
    read: Callable[[Path, ReadOptions], Recording],
) -> Callable[[Path, ReadOptions, object], Recording]:
    """Keep a reader that uses MNE quiet, and act on the warnings that tell of a truncated file."""

    def read_quietly(path: Path, options: ReadOptions, _labels: object) -> Recording:
        import mne

        with (
            warnings.catch_warnings(record=True) as caught,
            contextlib.redirect_stdout(io.StringIO()),
            mne.use_log_level("warning"),
        ):
            warnings.simplefilter("always")
            recording = read(path, options)
        for warning in caught:
            _heed(str(warning.message), recording)
        return recording

    return read_quietly


def _heed(warning: str, recording: Recording) -> None:
    is_cut = warning.startswith(("Invalid tag", "Split raw file detected but next file"))
    if is_cut and CUT_SHORT not in recording.notes:
        recording.notes.append(CUT_SHORT)
    if omitted := re.match(r"Omitted (\d+) annotation", warning):
        events = counted(int(omitted[1]), "event")
        recording.notes.append(f"Left out {events} past the end: the file may be cut short.")


def from_mne(data: Any, options: ReadOptions) -> Recording:
    """Read an MNE Raw or Epochs object, which is left as it was."""
    import mne

    with mne.use_log_level("error"):
        if isinstance(data, mne.BaseEpochs):
            return from_epochs(data, options)
        return from_raw(data, options)


def from_raw(
    raw: Any,
    options: ReadOptions,
    volts: NDArray[np.float64] | None = None,
    unit_is_stated: bool = True,
) -> Recording:
    """`volts` is what MNE multiplied each channel by. It is undone, so that --unit can differ."""
    check_file_size(len(raw.ch_names) * int(raw.n_times))
    sfreq = settle_rate(raw.info["sfreq"], options)
    volts = np.ones(len(raw.ch_names)) if volts is None else volts
    usual = Counter(volts.tolist()).most_common(1)[0][0]
    units = [unit for unit, factor in MICROVOLTS.items() if np.isclose(factor, usual * 1e6)]
    data = raw.get_data()
    recording = Recording(np.empty(data.shape, dtype=np.float32), sfreq)
    np.divide(data, usual, out=recording.signal, casting="unsafe")
    recording.unit = units[0] if units and (unit_is_stated or usual != 1) else None
    _describe_channels(recording, raw.info)

    annotations = raw.annotations
    for onset, duration, text in zip(
        annotations.onset - raw.first_time,
        annotations.duration,
        annotations.description,
        strict=True,
    ):
        add_annotation(recording, round(onset * sfreq), round(duration * sfreq), text)
    typed = [n for n, t in zip(raw.ch_names, raw.get_channel_types(), strict=True) if t == "stim"]
    for row in marker_rows(raw.ch_names, options, typed):
        codes = data[row] / volts[row]
        use_marker_channel(recording, codes, raw.ch_names[row], bool(options.label_column))
    recording.first_sample = int(raw.first_samp)
    return recording


def from_epochs(epochs: Any, options: ReadOptions) -> Recording:
    """Lay the epochs end to end."""
    check_file_size(len(epochs.events) * len(epochs.ch_names) * len(epochs.times))
    epochs = epochs if epochs.preload else epochs.copy().load_data()
    names = {code: label_text(name) for name, code in epochs.event_id.items()}
    recording = from_trials(
        epochs.get_data(copy=False),
        [names[code] for code in epochs.events[:, 2]],
        settle_rate(epochs.info["sfreq"], options),
        epochs.tmin,
    )
    recording.unit = "V"
    # As in MNE, a name such as "left/fast" also goes by each of its tags.
    tagged = [replace(e, label=tag) for e in recording.events for tag in e.label.split("/")]
    codes = zip(recording.events, epochs.events[:, 2], strict=False)
    recording.spare_events = [tagged, [replace(event, label=str(code)) for event, code in codes]]
    _describe_channels(recording, epochs.info)
    return recording


def _describe_channels(recording: Recording, info: Any) -> None:
    recording.channels = list(info["ch_names"])
    recording.simulated = info["description"] == SIMULATED
    types = info.get_channel_types()
    brain = _BRAIN_TYPES if _BRAIN_TYPES & set(types) else {"misc"}  # the default of `create_info`
    recording.not_eeg = [
        n for n, t in zip(recording.channels, types, strict=True) if t not in brain
    ]
    note_bad_channels(recording, info["bads"])
