"""FieldTrip's structs in a .mat file: `trial`, `time` and `label`, with `trialinfo` or events."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from muforge_train.errors import DataError
from muforge_train.recordings.arrays.variables import Variables, find_struct, rows_of
from muforge_train.recordings.events import add_annotation, label_text
from muforge_train.recordings.limits import check_file_size
from muforge_train.recordings.markers import marker_rows, use_marker_channel
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.recording import UNLABELLED, Recording, from_trials
from muforge_train.recordings.units import settle_rate


def read(variables: Variables, options: ReadOptions) -> Recording | None:
    """Read raw or time-locked data, continuous or in trials."""
    data = find_struct(variables, {"trial", "time", "label"}, options.variable)
    names = [label_text(name) for name in np.ravel(data["label"])] if data else []
    if not data or len(set(names)) < len(names):
        return None
    is_shared = np.ndim(data["time"][0]) == 0
    times = [np.ravel(time) for time in ([data["time"]] if is_shared else data["time"])]
    is_one = is_shared and np.size(data["trial"]) == len(names) * len(times[0])
    trials = [np.atleast_2d(trial) for trial in ([data["trial"]] if is_one else data["trial"])]
    if any(len(trial) != len(names) for trial in trials):
        return None
    rate = data.get("fsample") or round((len(times[0]) - 1) / float(np.ptp(times[0])), 3)
    sfreq = settle_rate(float(rate), options)
    if is_one and "trialinfo" not in data:
        recording = Recording(np.array(trials[0], dtype=np.float32, order="C"), sfreq, names)
        _add_events(recording, variables, data, options)
        return recording
    starts = np.rint(np.resize([time[0] for time in times], len(trials)) * sfreq).astype(np.int64)
    aligned, first = _align(trials, starts)
    recording = from_trials(aligned, [UNLABELLED] * len(trials), sfreq, first / sfreq)
    recording.channels = names
    if np.size(data.get("trialinfo", ())):
        _label_trials(recording, np.reshape(data["trialinfo"], (len(trials), -1)).T, options)
    return recording


def _align(trials: list[NDArray[Any]], starts: NDArray[np.int64]) -> tuple[NDArray[Any], int]:
    """Cut trials of unequal length to the span that nine in ten have. The rest get NaN."""
    ends = starts + [trial.shape[1] for trial in trials]
    if len(trials) > 1 and (starts[1:] >= ends[:-1]).all():  # pieces, on the recording's clock
        starts, ends = starts * 0, ends - starts
    first = int(np.quantile(starts, 0.9, method="lower"))
    end = int(np.quantile(ends, 0.1, method="higher"))
    if end <= first:
        raise DataError("Its trials have no span of time in common. Align them on their cues.")
    check_file_size(len(trials) * len(trials[0]) * (end - first))
    aligned = np.full((len(trials), len(trials[0]), end - first), np.nan, dtype=np.float32)
    for row, trial, start in zip(aligned, trials, starts, strict=True):
        part = trial[:, max(first - start, 0) : max(end - start, 0)]
        row[:, max(start - first, 0) :][:, : part.shape[1]] = part
    return aligned, first


def _label_trials(recording: Recording, info: NDArray[Any], options: ReadOptions) -> None:
    """The class is in the first column of `trialinfo` that has several values, and repeats them."""
    wanted = (options.label_column or "").rpartition("trialinfo")[2]
    if wanted and wanted not in map(str, range(1, len(info) + 1)):
        raise DataError(f"Give --label-column as a column of trialinfo, from 1 to {len(info)}.")
    fitting = (n for n, column in enumerate(info) if 1 < len(np.unique(column)) < len(column))
    number = int(wanted) - 1 if wanted else next(fitting, 0)
    labelled = zip(recording.events, map(label_text, info[number]), strict=True)
    recording.events = [replace(event, label=label) for event, label in labelled if label]
    if len(info) > 1 and not wanted:
        where = f"column {number + 1} of trialinfo"
        recording.notes.append(f"Took the labels from {where} (--label-column sets it).")


def _add_events(
    recording: Recording, variables: Variables, data: Variables, options: ReadOptions
) -> None:
    """Events, as `ft_read_event` gives them, count samples from 1 in the original file."""
    first = int(np.ravel(data.get("sampleinfo", 1))[0])
    places = (variables, data, data.get("cfg"))
    lists = (rows_of(p.get(n)) for p in places if isinstance(p, dict) for n in ("event", "events"))
    for event in next(filter(None, lists), []):
        texts = (event.get(field, ()) for field in ("value", "type"))
        text = next((np.ravel(text)[0] for text in texts if np.size(text)), "")
        if np.size(event.get("sample", ())) and 0 <= event["sample"] - first < recording.samples:
            add_annotation(recording, int(event["sample"]) - first, 0, text)
    for row in marker_rows(recording.channels, options):
        name = recording.channels[row]
        use_marker_channel(recording, recording.signal[row], name, bool(options.label_column))
