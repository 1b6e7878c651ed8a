"""EDF, BDF, GDF, BrainVision, EEGLAB and FIF files, and MNE's own Raw and Epochs objects."""

import contextlib
import io
import re
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne
import numpy as np
from numpy.typing import NDArray

from muforge_train.errors import DataError
from muforge_train.recordings.channels import is_electrode, is_marker
from muforge_train.recordings.events import add_annotation, label_text, set_events_from_samples
from muforge_train.recordings.formats.edf_header import check_header
from muforge_train.recordings.formats.variables import load_mat
from muforge_train.recordings.limits import check_file_size
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.recording import Recording, from_trials
from muforge_train.recordings.units import MICROVOLTS, settle_rate
from muforge_train.recordings.words import counted, key, listing

_BRAIN_TYPES = {"eeg", "ecog", "seeg", "dbs", "csd"}


def read_mne_file(path: Path, options: ReadOptions) -> Recording:
    """Read a continuous recording, or cut trials, through MNE."""
    with (
        warnings.catch_warnings(record=True) as caught,
        contextlib.redirect_stdout(io.StringIO()),
        mne.use_log_level("warning"),
    ):
        warnings.simplefilter("always")
        recording = _READERS.get(path.suffix.lower(), _read_edf)(path, options)
    for message in (str(warning.message) for warning in caught):
        if message.startswith("Invalid tag"):
            raise DataError("It is truncated: it ends within a FIF tag. Copy or export it again.")
        if omitted := re.match(r"Omitted (\d+) annotation", message):
            events = counted(int(omitted[1]), "event")
            recording.notes.append(f"Left out {events} past the end: the file may be truncated.")
    return recording


def from_mne(data: Any, options: ReadOptions) -> Recording:
    """Read an MNE Raw or Epochs object, which is left as it was."""
    with mne.use_log_level("error"):
        if isinstance(data, mne.BaseEpochs):
            return _from_epochs(data, options, "V")
        return _from_raw(data, options, np.ones(len(data.ch_names)), unit_is_stated=True)


def _read_edf(path: Path, options: ReadOptions) -> Recording:
    check_header(path)
    suffix = path.suffix.lower()
    # MNE takes a stimulus channel's digital values, which is right for BioSemi's Status alone.
    stimulus = "auto" if suffix == ".bdf" else False
    encoding = {} if suffix == ".gdf" else {"encoding": "latin1"}
    raw = mne.io.read_raw(path, stim_channel=stimulus, **encoding)
    texts = [_as_unicode(text) for text in raw.annotations.description]
    raw.annotations.rename(dict(zip(raw.annotations.description, texts, strict=True)))
    volts = np.asarray(raw._raw_extras[0]["units"])  # MNE has no public record of these
    in_volts = [name for name, unit in raw._orig_units.items() if unit == "V"]
    recording = _from_raw(raw, options, volts, unit_is_stated=bool(in_volts))
    # Beside channels in uV or mV, one in no such unit is another sensor or has lost its unit.
    for row, name in enumerate(raw.ch_names):
        if volts[row] == 1 and name not in in_volts and recording.unit in ("uV", "mV"):
            recording.signal[row] *= MICROVOLTS[recording.unit or "uV"] / 1e6
            recording.not_eeg += [] if is_electrode(name) else [name]
    return recording


def _as_unicode(text: str) -> str:
    """EDF+ calls for UTF-8, and some amplifiers write Latin-1."""
    try:
        return text.encode("latin1").decode()
    except UnicodeError:
        return text


def _read_brainvision(path: Path, options: ReadOptions) -> Recording:
    header = path.read_text(encoding="latin1")
    if count := re.search(r"NumberOfChannels\s*=\s*(\d+)", header, re.IGNORECASE):
        check_file_size(int(count[1]) * 1000)
    marks = re.search(r"^MarkerFile\s*=\s*(\S.*)", header, re.MULTILINE)
    if marks and not any(f.is_file() for f in (path.parent / marks[1], path.with_suffix(".vmrk"))):
        raise DataError(f"Its marker file {marks[1]} is missing. Put it beside the header.")
    raw = mne.io.read_raw_brainvision(path)
    frame = len(raw.ch_names) * {"short": 2}.get(raw.orig_format, 4)
    points = re.search(r"DataPoints\s*=\s*(\d+)", header, re.IGNORECASE)
    if not re.search(r"DataFormat\s*=\s*ASCII", header, re.IGNORECASE):
        size = Path(raw.filenames[0]).stat().st_size
        if size % frame or size < frame * (int(points[1]) if points else 1):
            raise DataError(f"{Path(raw.filenames[0]).name} is truncated. Copy or export it again.")
    # Comments are remarks beside the markers, unless there is nothing else, as in MNE's exports.
    texts = set(raw.annotations.description)
    if all(text.startswith(("Comment/", "New Segment/")) for text in texts):
        raw.annotations.rename({text: text.removeprefix("Comment/") for text in texts})
    volts = np.array([channel["range"] for channel in raw.info["chs"]])
    return _from_raw(raw, options, volts, unit_is_stated=True)


def _read_eeglab(path: Path, options: ReadOptions) -> Recording:
    variables = load_mat(path)
    eeg = variables.get("EEG", variables)
    check_file_size(int(eeg["nbchan"]) * int(eeg["pnts"]) * int(eeg["trials"]))
    if int(eeg["trials"]) == 1:
        del variables, eeg
        raw = mne.io.read_raw_eeglab(path)
        return _from_raw(raw, options, np.full(len(raw.ch_names), 1e-6), unit_is_stated=True)
    recording = _from_epochs(mne.read_epochs_eeglab(path), options, "uV")
    # MNE joins the names of all events in a trial. Its class is the one at time zero.
    epochs = eeg.get("epoch", {})
    if {"eventtype", "eventlatency"} <= set(epochs):
        cues = map(_event_at_zero, epochs["eventtype"], epochs["eventlatency"])
        events = zip(recording.events, cues, strict=True)
        recording.events = [replace(event, label=cue) for event, cue in events]
    return recording


def _event_at_zero(types: Any, latencies: Any) -> str:
    distance = np.abs(np.ravel(latencies).astype(float))
    return "/".join(map(label_text, np.ravel(types)[distance == distance.min()]))


def _read_fif(path: Path, options: ReadOptions) -> Recording:
    if mne.what(path) == "epochs":
        return _from_epochs(mne.read_epochs(path, preload=False), options, "V")
    raw = mne.io.read_raw_fif(path)
    return _from_raw(raw, options, np.ones(len(raw.ch_names)), unit_is_stated=True)


_READERS = {".vhdr": _read_brainvision, ".set": _read_eeglab, ".fif": _read_fif, ".gz": _read_fif}


def _from_raw(
    raw: Any, options: ReadOptions, volts: NDArray[np.float64], unit_is_stated: bool
) -> Recording:
    """`volts` is what MNE multiplied each channel by. It is undone, so that --unit can differ."""
    check_file_size(len(raw.ch_names) * int(raw.n_times))
    sfreq = settle_rate(raw.info["sfreq"], options)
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
        _take_markers(recording, codes, raw.ch_names[row], forced=bool(options.label_column))
    return recording


def _from_epochs(epochs: Any, options: ReadOptions, unit: str) -> Recording:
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


def _take_markers(recording: Recording, codes: NDArray[np.int64], name: str, forced: bool) -> None:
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
