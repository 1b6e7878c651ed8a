"""EEGLAB's `EEG` struct: in a .set or a .mat file, with its samples inside or in an .fdt file."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from muforge_train.errors import DataError
from muforge_train.recordings.arrays.variables import Variables, find_struct, load_mat, rows_of
from muforge_train.recordings.channels import is_marker, is_other_sensor
from muforge_train.recordings.events import add_annotation, label_text
from muforge_train.recordings.limits import check_file_size
from muforge_train.recordings.markers import marker_rows, use_marker_channel
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.recording import CUT_SHORT, UNLABELLED, Recording, from_trials
from muforge_train.recordings.units import settle_rate

_FIELDS = ({"data", "srate", "nbchan"}, {"data", "srate", "chanlocs", "event"})


def read(path: Path, options: ReadOptions, _labels: object) -> Recording:
    """Read a .set file."""
    if recording := read_struct(load_mat(path), replace(options, variable=None), path):
        return recording
    raise DataError("It holds no EEGLAB data set. Save it again with pop_saveset.")


def read_struct(variables: Variables, options: ReadOptions, path: Path) -> Recording | None:
    """Read a continuous recording or epochs, if the variables hold the struct."""
    found = (find_struct(variables, fields, options.variable) for fields in _FIELDS)
    if not (eeg := next(filter(None, found), None)):
        return None
    places = rows_of(eeg.get("chanlocs"))
    channels = int(eeg.get("nbchan") or len(places) or len(eeg["data"]))
    trials = max(int(eeg.get("trials", 0)), 1)
    sfreq, data = settle_rate(float(eeg["srate"]), options), eeg["data"]
    notes: list[str] = []
    if isinstance(data, str):
        data, notes = _read_fdt(path, data, channels, int(eeg["pnts"]), trials)
    data = np.asarray(data)
    trials = data.shape[2] if data.ndim == 3 else trials
    if channels > 1 and len(data) != channels:
        raise DataError(f"It states {channels} channels, and its data are {data.shape}. Mend that.")
    if trials == 1 and not rows_of(eeg.get("epoch")):
        recording = Recording(np.array(data, np.float32, order="C").reshape(channels, -1), sfreq)
        _add_events(recording, eeg)
    else:
        recording = _from_epochs(data.reshape(channels, -1, trials), eeg, sfreq)
    if len(places) == channels:
        recording.channels = [_label(place.get("labels")) for place in places]
        kinds = zip(recording.channels, (_label(p.get("type")) for p in places), strict=True)
        recording.not_eeg = [n for n, kind in kinds if is_other_sensor(kind) or is_marker(kind)]
    if not recording.trial_span:
        for row in marker_rows(recording.channels, options):
            name = recording.channels[row]
            use_marker_channel(recording, recording.signal[row], name, bool(options.label_column))
    recording.unit = "uV"
    recording.notes += notes
    return recording


def _read_fdt(
    path: Path, name: str, channels: int, samples: int, trials: int
) -> tuple[NDArray[np.float32], list[str]]:
    """Return (channels, samples, trials), or as much of them as is whole."""
    check_file_size(channels * samples * trials)
    named = path.with_name(name.replace("\\", "/").rpartition("/")[2])
    file = next((f for f in (named, path.with_suffix(".fdt")) if f.is_file()), named)
    values = np.fromfile(file, "<f4", channels * samples * trials)
    unit = channels if trials == 1 else channels * samples
    if len(values) < unit or file.suffix.lower() != ".fdt":
        raise DataError(f"{file.name} is truncated, or is no .fdt file. Copy or export it again.")
    shape = (channels, -1, 1) if trials == 1 else (channels, samples, -1)
    data = values[: len(values) // unit * unit].reshape(shape, order="F")
    return data, [CUT_SHORT] if data.size < channels * samples * trials else []


def _label(value: Any) -> str:
    return label_text(np.ravel(value)[0]) if value is not None and np.size(value) else ""


def _number(value: Any) -> float:
    return float(np.ravel(value)[0]) if value is not None and np.size(value) else math.nan


def _add_events(recording: Recording, eeg: Variables) -> None:
    """Latencies count samples from 1, and a boundary lies half way between two."""
    for event in rows_of(eeg.get("event")):
        latency, duration = _number(event.get("latency")), _number(event.get("duration"))
        if 0 <= latency <= recording.samples + 1:
            length = round(min(duration, recording.samples)) if duration > 0 else 0
            add_annotation(recording, math.floor(latency - 0.5), length, _label(event.get("type")))


def _from_epochs(data: NDArray[Any], eeg: Variables, sfreq: float) -> Recording:
    """A trial's class is its event at time zero. Its other events serve if the user names them."""
    _, samples, count = data.shape
    start_s = float(eeg["xmin"]) if "xmin" in eeg else _number(eeg.get("times", 0)) / 1000
    held: list[list[tuple[float, str]]] = [[] for _ in range(count)]  # milliseconds off, and type
    for own, epoch in zip(held, rows_of(eeg.get("epoch")), strict=False):
        if "eventtype" in epoch and "eventlatency" in epoch:
            pairs = zip(np.ravel(epoch["eventlatency"]), np.ravel(epoch["eventtype"]), strict=True)
            own += [(abs(float(latency)), label_text(kind)) for latency, kind in pairs]
    for event in [] if any(held) else rows_of(eeg.get("event")):
        trial, sample = divmod(_number(event.get("latency")) - 1, samples)
        if 0 <= trial < count:
            off_ms = round(1000 * abs(sample / sfreq + start_s))
            held[int(trial)].append((off_ms, _label(event.get("type"))))
    cues = ["/".join(kind for off, kind in own if off == min(own)[0]) for own in held]
    labels = cues if any(cues) else [UNLABELLED] * count
    recording = from_trials(data.transpose(2, 0, 1), labels, sfreq, start_s)
    events = zip(recording.events, filter(None, held), strict=False)
    recording.spare_events = [[replace(e, label=kind) for e, own in events for _, kind in own]]
    return recording
