"""Labels that are kept apart from their signal: a list of classes, or a table of events."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from muforge_train.errors import DataError
from muforge_train.recordings.events import add_annotation, label_text, set_events_from_samples
from muforge_train.recordings.formats.bnci import bnci_runs
from muforge_train.recordings.formats.text import Column, Table, read_table
from muforge_train.recordings.formats.variables import flatten, load_variables, named
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.recording import UNLABELLED, Recording
from muforge_train.recordings.words import counted, key, listing

ARRAY_SUFFIXES = (".mat", ".npz", ".npy")
LABEL_NAMES = (
    r"(train(ing)?|test(ing)?|eval|true|class)?"
    r"(y|labels?|class(es)?|targets?|conditions?|events?|markers?|triggers?|stim|trialinfo)"
    r"(train(ing)?|test(ing)?|eval|true)?"
)
# The columns of an events table, the likeliest first.
_CLASS_COLUMNS = ["trialtype", "(class)?labels?", "class", "condition", "target|y", "description"]
_CLASS_COLUMNS += ["(event|marker|trigger|stim)(type|name|code|id|value)?", "type|value|code"]
_ONSET_COLUMNS = [
    "onset|start(time)?",
    "(onset|start)?samples?(index)?|latency|pos",
    "time(stamp)?",
]
_PER_SECOND = {"": 1.0, "s": 1.0, "ms": 1000.0}


@dataclass(frozen=True)
class Labels:
    """A label for each trial, cue or sample; or with `onsets`, events of their own."""

    name: str
    values: list[str]
    onsets: NDArray[np.float64] | None = None
    durations: NDArray[np.float64] | None = None  # on the scale of the onsets
    scale: Literal["samples", "seconds", "clock"] = "samples"


def read_labels(path: Path, options: ReadOptions) -> Labels:
    """Read a label file or an events table."""
    if path.suffix.lower() not in ARRAY_SUFFIXES:
        return _labels_from_table(path.name, read_table(path, options.encoding), options)
    variables = load_variables(path)
    if bnci_runs(variables):
        raise DataError(
            "It is the BNCI data file, not the competition's label file of the same name, which "
            "holds `classlabel`. Give this file alone as the data, or the label file with --labels."
        )
    arrays = flatten(variables)
    found = {name: a for name, a in arrays.items() if name == options.label_column}
    found = found or named(arrays, LABEL_NAMES) or arrays
    if len(found) != 1:
        raise DataError(
            f"Name the labels among its variables with --label-column: {listing(found)}."
        )
    return labels_from_array(path.name, next(iter(found.values())))


def labels_from_array(name: str, array: NDArray[Any]) -> Labels:
    """Read a vector of labels, a one-hot matrix, or rows of (sample, ..., code) as in MNE."""
    array = np.atleast_1d(array.squeeze())
    if array.ndim == 1:
        return Labels(name, [label_text(value) for value in array.tolist()])
    if array.ndim == 2 and array.dtype.kind in "biuf":
        for rows in (array, array.T):
            if np.isin(rows, (0, 1)).all() and (rows.sum(axis=1) == 1).all():
                return labels_from_array(name, rows.argmax(axis=1))
        onsets = array[:, 0].astype(np.float64)
        if array.shape[1] <= 3 and (np.diff(onsets) >= 0).all() and (onsets % 1 == 0).all():
            return replace(labels_from_array(name, array[:, -1]), onsets=onsets)
    raise DataError(
        f"The labels in {name} have shape {array.shape}. Give one label for each trial, a one-hot "
        "matrix, or rows of sample and code in order of time."
    )


def apply_labels(recording: Recording, labels: Labels) -> None:
    """Give the recording these labels, in place of any that it had."""
    if labels.onsets is not None and not recording.trial_span:
        _place_events(recording, labels, labels.onsets)
        return
    waiting = [i for i, event in enumerate(recording.events) if event.label == UNLABELLED]
    waiting = waiting or list(range(len(recording.events)))
    if len(labels.values) == len(waiting):
        for index, label in zip(waiting, labels.values, strict=True):
            recording.events[index] = replace(recording.events[index], label=label)
        if blank := labels.values.count(""):
            recording.notes.append(f"Left out {counted(blank, 'trial')} with no label.")
        recording.events = [event for event in recording.events if event.label]
    elif len(labels.values) == recording.samples and not recording.trial_span:
        markers = bool(re.search("marker|trigger|stim|event", labels.name.lower()))
        set_events_from_samples(recording, np.array(labels.values), markers=markers)
    else:
        held = counted(len(waiting), "trial" if recording.trial_span else "cue")
        raise DataError(
            f"It has {held} in {recording.samples:,} samples, but {labels.name} has "
            f"{counted(len(labels.values), 'label')}. Give the matching file with --labels, or an "
            "array's --axes."
        )


def _labels_from_table(name: str, table: Table, options: ReadOptions) -> Labels:
    wanted = [re.escape(key(options.label_column))] if options.label_column else []
    classes = _first_column(table, wanted + _CLASS_COLUMNS)
    onsets = _first_column(table, _ONSET_COLUMNS)
    if len(table.columns) == 1:
        return Labels(name, table.columns[0].labels())
    if table.rows == 1 and not table.has_header:
        return Labels(name, [column.labels()[0] for column in table.columns])
    if classes is None:
        raise DataError(
            "It has no column of classes. An events table needs a header with `onset` in seconds "
            "or `sample`, and `trial_type` or `label`; --label-column names another."
        )
    if onsets is None:
        return Labels(name, classes.labels())
    durations = _first_column(table, ["duration"])
    labels = Labels(name, classes.labels(), onsets.strict_numbers(), scale="samples")
    if re.fullmatch(_ONSET_COLUMNS[1], key(onsets.name)) or onsets.unit == "samples":
        return replace(labels, durations=durations.strict_numbers() if durations else None)
    return replace(
        labels,
        onsets=_seconds(onsets),
        durations=_seconds(durations) if durations else None,
        scale="clock" if key(onsets.name).startswith("time") and not onsets.unit else "seconds",
    )


def _first_column(table: Table, patterns: list[str]) -> Column | None:
    filled = [column for column in table.columns if any(column.labels())]
    matches = (c for pattern in patterns for c in filled if re.fullmatch(pattern, key(c.name)))
    return next(matches, None)


def _seconds(column: Column) -> NDArray[np.float64]:
    if column.unit not in _PER_SECOND:
        raise DataError(f"Column {column.name} is in {column.unit}. Give it in s or ms.")
    return column.strict_numbers() / _PER_SECOND[column.unit]


def _place_events(recording: Recording, labels: Labels, onsets: NDArray[np.float64]) -> None:
    rate = 1.0 if labels.scale == "samples" else recording.sfreq
    samples, clock = onsets * rate, recording.clock
    if labels.scale == "samples" and (onsets % 1 > 0).any():
        raise DataError(f"The onsets of {labels.name} must be whole numbers of samples.")
    if (
        labels.scale == "clock"
        and clock is not None
        and clock[0] <= np.nanmedian(onsets) <= clock[-1]
    ):
        samples = np.interp(onsets, clock, np.arange(len(clock)), left=-1, right=len(clock))
    inside = (samples >= 0) & (samples < recording.samples)
    if inside.sum() < len(samples) / 2:
        raise DataError(
            f"Most events in {labels.name} lie outside its {recording.samples / recording.sfreq:g} "
            "s. Give `onset` in seconds from the first sample, or a column named `sample`."
        )
    if not inside.all():
        outside = counted(int((~inside).sum()), "event")
        recording.notes.append(f"Left out {outside} of {labels.name} outside the recording.")
    durations = np.zeros(len(samples)) if labels.durations is None else labels.durations * rate
    durations = np.nan_to_num(durations).clip(0, recording.samples)
    recording.events, recording.stretches = [], False
    for row in np.flatnonzero(inside):
        add_annotation(recording, round(samples[row]), round(durations[row]), labels.values[row])
