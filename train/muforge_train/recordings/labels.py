"""Labels that are kept apart from their signal: a list of classes, or a table of events."""

import re
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from muforge_train.errors import DataError
from muforge_train.recordings.events import add_annotation, label_text, set_events_from_samples
from muforge_train.recordings.recording import UNLABELLED, Recording
from muforge_train.recordings.words import counted


@dataclass(frozen=True)
class Labels:
    """A label for each trial, cue or sample; or with `onsets`, events of their own."""

    name: str
    values: list[str]
    onsets: NDArray[np.float64] | None = None
    durations: NDArray[np.float64] | None = None  # on the scale of the onsets
    scale: Literal["samples", "seconds", "clock"] = "samples"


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
