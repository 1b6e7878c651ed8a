"""Labels that are kept apart from their signal: a list of classes, or a table of events."""

import re
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from muforge_train.errors import DataError
from muforge_train.recordings.events import add_annotation, label_text, set_events_from_samples
from muforge_train.recordings.recording import UNLABELLED, Event, Recording
from muforge_train.recordings.timeline import Floats, samples_at
from muforge_train.recordings.units import epoch_unit
from muforge_train.recordings.words import counted


@dataclass(frozen=True)
class Labels:
    """A label for each trial, cue or sample; or with `onsets`, events of their own."""

    name: str
    values: list[str]
    onsets: NDArray[np.float64] | None = None
    durations: NDArray[np.float64] | None = None  # on the scale of the onsets
    scale: Literal["samples", "acquisition", "seconds", "clock"] = "samples"
    others: tuple[list[str], ...] = ()  # what further columns call the same events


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
        _replace_events(recording, labels, labels.onsets)
        return
    waiting = [i for i, event in enumerate(recording.events) if event.label == UNLABELLED]
    if not waiting or len(labels.values) == len(recording.events):
        waiting = list(range(len(recording.events)))
    if len(labels.values) == len(waiting):
        for index, label in zip(waiting, labels.values, strict=True):
            recording.events[index] = replace(recording.events[index], label=label)
        if blank := labels.values.count(""):
            recording.notes.append(f"Left out {counted(blank, 'trial')} with no label.")
        recording.events = [event for event in recording.events if event.label]
    elif len(labels.values) == recording.samples and not recording.trial_span:
        markers = bool(re.search("marker|trig|stim|event", labels.name.lower()))
        set_events_from_samples(recording, np.array(labels.values), markers=markers)
    else:
        held = counted(len(waiting), "trial" if recording.trial_span else "cue")
        raise DataError(
            f"It has {held} in {recording.samples:,} samples, but {labels.name} has "
            f"{counted(len(labels.values), 'label')}. Give the matching file with --labels, or an "
            "array's --axes."
        )


def place_events(recording: Recording, labels: Labels, samples: Floats) -> None:
    """Add the events at these samples, and note those that lie outside the signal."""
    inside = (samples > -0.5) & (samples < recording.samples)
    if not inside.all():
        outside = counted(int((~inside).sum()), "marker" if labels.scale == "clock" else "event")
        recording.notes.append(
            f"Left out {outside} of {labels.name} from times when no signal was recorded."
        )
    durations = np.zeros(len(samples)) if labels.durations is None else labels.durations
    durations = durations * (recording.sfreq if labels.scale in ("seconds", "clock") else 1)
    durations = np.nan_to_num(durations).clip(0, recording.samples)
    places = {row: (round(samples[row]), round(durations[row])) for row in np.flatnonzero(inside)}
    for row, (onset, duration) in places.items():
        add_annotation(recording, onset, duration, labels.values[row])
    recording.spare_events += [
        [
            Event(onset, values[row], length)
            for row, (onset, length) in places.items()
            if values[row]
        ]
        for values in labels.others
    ]


def _replace_events(recording: Recording, labels: Labels, onsets: Floats) -> None:
    if labels.scale in ("seconds", "clock"):
        samples, labels = _samples_of_times(recording, labels, onsets)
    elif (onsets % 1 > 0).any():
        raise DataError(f"The onsets of {labels.name} must be whole numbers of samples.")
    else:
        samples = onsets - recording.first_sample * (labels.scale == "acquisition")
    inside = (samples > -0.5) & (samples < recording.samples)
    # What is left of a recording that was cropped or cut short may hold few of its events.
    is_part = labels.scale == "acquisition" or any("cut short" in n for n in recording.notes)
    if inside.sum() < (min(len(samples), 1) if is_part else len(samples) / 2):
        raise DataError(
            f"Most events in {labels.name} lie outside its {recording.samples / recording.sfreq:g} "
            "s. Give `onset` in seconds from the first sample, or a column named `sample`."
        )
    own, recording.events, recording.stretches = recording.events, [], False
    place_events(recording, labels, samples)
    recording.spare_events.append(own)


def _samples_of_times(recording: Recording, labels: Labels, times: Floats) -> tuple[Floats, Labels]:
    """Times are on the recording's clock if they fit it, and else seconds from its start."""
    clock, known = recording.clock, times[np.isfinite(times)]
    middle = float(np.median(known)) if len(known) else 0.0
    units = [recording.clock_unit, 1.0] if labels.scale == "clock" else []
    for unit in [unix] if (unix := epoch_unit(middle)) else units:
        if clock is not None and clock[0] <= middle * unit <= clock[-1]:
            # Beside times in milliseconds, durations may be in those or in seconds.
            if labels.durations is not None and np.nan_to_num(labels.durations).max() >= 100:
                labels = replace(labels, durations=labels.durations * unit)
            return samples_at(recording, times * unit, on_clock=True), labels
    return samples_at(recording, times), labels
