"""MNE's Raw and Epochs objects: the user's own, and those of the formats that MNE reads."""

import contextlib
import io
import re
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from muforge_train.errors import DataError
from muforge_train.recordings.channels import is_marker
from muforge_train.recordings.events import add_annotation, label_text, set_events_from_samples
from muforge_train.recordings.limits import check_file_size
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.recording import Recording, from_trials
from muforge_train.recordings.units import MICROVOLTS, settle_rate
from muforge_train.recordings.words import counted, key, listing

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
    if warning.startswith("Invalid tag"):
        raise DataError("It is truncated: it ends within a FIF tag. Copy or export it again.")
    if omitted := re.match(r"Omitted (\d+) annotation", warning):
        events = counted(int(omitted[1]), "event")
        recording.notes.append(f"Left out {events} past the end: the file may be truncated.")


def from_mne(data: Any, options: ReadOptions) -> Recording:
    """Read an MNE Raw or Epochs object, which is left as it was."""
    import mne

    with mne.use_log_level("error"):
        if isinstance(data, mne.BaseEpochs):
            return from_epochs(data, options, "V")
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
    for row in _marker_rows(raw.info, options):
        codes = _codes(data[row] / volts[row], raw.ch_names[row])
        _use_marker_channel(recording, codes, raw.ch_names[row], forced=bool(options.label_column))
    return recording


def from_epochs(epochs: Any, options: ReadOptions, unit: str) -> Recording:
    """Lay the epochs end to end, in the `unit` that their file has."""
    check_file_size(len(epochs.events) * len(epochs.ch_names) * len(epochs.times))
    epochs = epochs if epochs.preload else epochs.copy().load_data()
    names = {code: label_text(name) for name, code in epochs.event_id.items()}
    recording = from_trials(
        epochs.get_data(copy=False),
        [names[code] for code in epochs.events[:, 2]],
        settle_rate(epochs.info["sfreq"], options),
        epochs.tmin,
    )
    recording.signal *= np.float32(1e6 / MICROVOLTS[unit])
    recording.unit = unit
    _describe_channels(recording, epochs.info)
    return recording


def _describe_channels(recording: Recording, info: Any) -> None:
    recording.channels = list(info["ch_names"])
    types = info.get_channel_types()
    brain = _BRAIN_TYPES if _BRAIN_TYPES & set(types) else {"misc"}  # the default of `create_info`
    recording.not_eeg = [
        n for n, t in zip(recording.channels, types, strict=True) if t not in brain
    ]
    if info["bads"]:
        bad = listing(info["bads"])
        recording.notes.append(f"Marked as bad, and used unless --channels omits them: {bad}.")


def _marker_rows(info: Any, options: ReadOptions) -> list[int]:
    names, types = info["ch_names"], info.get_channel_types()
    rows = [row for row, name in enumerate(names) if types[row] == "stim" or is_marker(name)]
    if not options.label_column or key(options.label_column) == "annotations":
        return [] if options.label_column else rows
    if key(options.label_column) not in map(key, names):
        raise DataError(
            f"It has no channel {options.label_column}. Choose --label-column from "
            f"{listing(['annotations', *(names[row] for row in rows)])}."
        )
    return [list(map(key, names)).index(key(options.label_column))]


def _codes(values: NDArray[np.float64], name: str) -> NDArray[np.int64]:
    codes = np.rint(np.nan_to_num(values)).astype(np.int64)
    if name.casefold() == "status":
        # BioSemi keeps its own flags above bit 15, and unconnected trigger lines stay high.
        codes &= 0xFFFF & ~(np.bitwise_and.reduce(codes) & 0xFF00)
    return codes


def _use_marker_channel(
    recording: Recording, codes: NDArray[np.int64], name: str, forced: bool
) -> None:
    """Use a marker channel's events if it has more of them than were found so far."""
    other = recording.events
    set_events_from_samples(recording, codes, markers=True)
    if forced or len(recording.events) > len(other):
        recording.not_eeg.append(name)
        if other and not forced:
            recording.notes.append(
                f"Took the events of channel {name}, which has the most (--label-column chooses "
                "another channel, or 'annotations')."
            )
    else:
        recording.events = other
