"""Recordings kept as arrays: which one is the signal, and what its axes are."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from muforge_train.errors import DataError
from muforge_train.recordings.events import label_text
from muforge_train.recordings.formats.variables import Arrays, named
from muforge_train.recordings.labels import LABEL_NAMES, Labels, apply_labels, labels_from_array
from muforge_train.recordings.limits import MAX_CLASSES, check_file_size
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.recording import (
    UNLABELLED,
    NotARecordingError,
    Recording,
    from_trials,
)
from muforge_train.recordings.units import settle_rate, unit_named
from muforge_train.recordings.words import listing

_RATE = r"fs|sfreq|srate|sr|fsample|rate|sampl(e|ing)(rate|freq|frequency)(hz)?"
_CHANNEL_NAMES = r"(ch|chan|channel|electrode)(s|names?|labels?)|clab|labels?"
_ONSETS = r"pos|(event|cue|trial)?(onset|position|latency|sample)s?"
_NOT_LABELS = r".*(sub|sess|run|group|fold|split|art[ei]fact|reject|bad|valid|chan|unit).*"
_PARTS = {"train": r"train(ing)?", "test": r"test(ing)?|eval(uation)?"}


def read_arrays(arrays: Arrays, options: ReadOptions, labels: Labels | None = None) -> Recording:
    """Read the signal among `arrays`. `labels`, from another file, only help to tell its axes."""
    names = _signal_names(arrays, options)
    rates = {float(rate.item()) for rate in named(arrays, _RATE).values() if _is_number(rate)}
    several = f"It states several rates: {listing(sorted(rates))}." if len(rates) > 1 else ""
    sfreq = settle_rate(rates.pop() if len(rates) == 1 else None, options, several)
    parts = {
        part: _read_signal(name, _of_part(arrays, part), sfreq, options, labels)
        for part, name in names.items()
    }
    recording = parts[""] if "" in parts else _join_parts(parts["train"], parts["test"])
    units = [unit_named(label_text(u.flat[0])) for u in named(arrays, "units?").values() if u.size]
    recording.unit = units[0] if units else None
    return recording


def _is_number(array: NDArray[Any]) -> bool:
    return array.size == 1 and array.dtype.kind in "iuf"


def _signal_names(arrays: Arrays, options: ReadOptions) -> dict[str, str]:
    """Return {"": name of the signal}, or the names of a training and a test signal."""
    shapes = listing(f"{name} {array.shape}" for name, array in arrays.items())
    if options.variable and len(arrays) > 1:
        if options.variable not in arrays:
            raise DataError(f"It has no variable {options.variable}. Choose from {shapes}.")
        return {"": options.variable}
    labels = named(arrays, LABEL_NAMES)
    sizes = {
        name: array.size
        for name, array in arrays.items()
        if array.dtype.kind in "iuf" and array.squeeze().ndim > 1 and name not in labels
    }
    if not sizes:
        raise NotARecordingError(
            f"It holds no signal, only {shapes}. If these are labels, give the recording that "
            "they belong to, with this file beside it or named by --labels."
        )
    large = [name for name, size in sizes.items() if size * 20 > max(sizes.values())]
    large = [name for name in large if name not in named(arrays, "times?")] or large
    if len(large) == 1:
        return {"": large[0]}
    parts = {_part_of(name): name for name in large}
    if len(large) == 2 and set(parts) == set(_PARTS):
        return parts
    raise DataError(f"Several arrays could be the EEG: {shapes}. Name one with --variable.")


def _part_of(name: str) -> str:
    return next((part for part, word in _PARTS.items() if re.search(word, name.lower())), "")


def _of_part(arrays: Arrays, part: str) -> Arrays:
    return {name: a for name, a in arrays.items() if not part or _part_of(name) in ("", part)}


def _read_signal(
    name: str, arrays: Arrays, sfreq: float, options: ReadOptions, outside: Labels | None
) -> Recording:
    array = arrays[name]
    check_file_size(array.size)
    if array.ndim > 3 and len(options.axes) != array.ndim:
        array = array.squeeze()
    if array.ndim not in (2, 3) or array.dtype.kind not in "iuf" or not array.size:
        raise DataError(
            f"Array {name} has shape {array.shape} and type {array.dtype}. Give real numbers, as "
            "channels x samples or trials x channels x samples in any order."
        )
    others = {other: a for other, a in arrays.items() if other != name}
    labels = None if outside else _own_labels(others, name, array.shape, options)
    counted = labels or outside
    count = len(counted.values) if counted and counted.onsets is None else None
    axes, notes = _find_axes(array.shape, count, options)
    if "channels" not in axes:
        array, axes = array[None], ["channels", *axes]
    if "trials" in axes:
        trials = array.transpose([axes.index(axis) for axis in ("trials", "channels", "samples")])
        start_s = _start_s(others, trials.shape[2])
        recording = from_trials(trials, [UNLABELLED] * len(trials), sfreq, start_s)
    else:
        signal = array if axes[0] == "channels" else array.T
        recording = Recording(np.array(signal, dtype=np.float32, order="C"), sfreq)
    recording.notes += notes
    for names in named(others, _CHANNEL_NAMES).values():
        if _are_channel_names(names, (len(recording.signal),)):
            recording.channels = [label_text(channel) for channel in names.ravel()]
    if labels:
        apply_labels(recording, labels)
        if not options.label_column and labels.name not in named(others, LABEL_NAMES):
            recording.notes.append(f"Took the labels from {labels.name} (--label-column sets it).")
    return recording


def _are_channel_names(array: NDArray[Any], lengths: tuple[int, ...]) -> bool:
    return (
        array.dtype.kind in "US" and len(np.unique(array)) == array.size and array.size in lengths
    )


def _own_labels(
    arrays: Arrays, signal: str, shape: tuple[int, ...], options: ReadOptions
) -> Labels | None:
    found = {
        name: array
        for name, array in named(arrays, LABEL_NAMES).items()
        if not _are_channel_names(array, shape) and array.size > 1
    }
    if options.label_column:
        if options.label_column not in arrays:
            raise DataError(f"Choose --label-column from its variables: {listing(arrays)}.")
        found = {options.label_column: arrays[options.label_column]}
    found = found or {
        name: array
        for name, array in arrays.items()
        if array.size in array.shape  # a vector
        and array.size in shape
        and 1 < len(np.unique(array)) <= min(array.size / 2, MAX_CLASSES)
        and name not in named(arrays, _NOT_LABELS)
    }
    labels = [
        labels_from_array(name, array) for name, array in _of_part(found, _part_of(signal)).items()
    ]
    fitting = [each for each in labels if len(each.values) in shape and each.onsets is None]
    if len(shape) == 2:
        placed = [
            replace(each, onsets=onsets.ravel().astype(np.float64))
            for onsets in named(arrays, _ONSETS).values()
            for each in labels
            if len(each.values) == onsets.size
        ]
        fitting = placed or [each for each in labels if each.onsets is not None] or fitting
    if len({tuple(each.values) for each in fitting}) > 1:
        names = listing(each.name for each in fitting)
        raise DataError(f"Several arrays could be the labels: {names}. Choose with --label-column.")
    return next(iter(fitting or labels), None)


def _find_axes(
    shape: tuple[int, ...], label_count: int | None, options: ReadOptions
) -> tuple[list[str], list[str]]:
    """Name the axes: trials are as many as the labels, and samples outnumber channels."""
    names = ["trials", "channels", "samples"][-len(shape) :]
    if options.axes:
        given = [axis.lower() for axis in options.axes]
        one_channel = len(shape) == 2 and sorted(given) == ["samples", "trials"]
        if sorted(given) != sorted(names) and not one_channel:
            raise DataError(f"Its array is {shape}, so --axes must put {','.join(names)} in order.")
        return given, []
    rest = sorted(range(len(shape)), key=lambda axis: shape[axis])
    axes = [""] * len(shape)
    if len(shape) == 3:
        fitting = [axis for axis in range(3) if shape[axis] == label_count]
        # Without labels, trials are taken to be the first axis, or the last as in MATLAB.
        fitting = fitting or [2 if rest[2] == 0 or (rest[2] == 1 and rest[0] == 0) else 0]
        axes[fitting[0]] = "trials" if len(fitting) == 1 else ""
        rest.remove(fitting[0])
    axes[rest[0]], axes[rest[1]] = "channels", "samples"
    if "" in axes or shape[rest[0]] == shape[rest[1]]:
        raise DataError(
            f"Two axes of its array {shape} are equally long, so their order is unclear. Give it, "
            f"such as --axes {','.join(names)}."
        )
    return axes, [f"Took the array's axes for {', '.join(axes)} (--axes sets them)."]


def _start_s(arrays: Arrays, samples: int) -> float:
    """Return the time of a trial's first sample, where a `tmin` or `times` in seconds says."""
    for array in named(arrays, "tmin|times?").values():
        if array.dtype.kind in "iuf" and (array.size == 1 or array.shape[-1] == samples):
            first = float(array.flat[0])
            return first if -30 < first < 0 else 0.0
    return 0.0


def _join_parts(train: Recording, test: Recording) -> Recording:
    """Lay a training and a test array end to end, as an official split."""
    if len(train.signal) != len(test.signal) or train.trial_span != test.trial_span:
        raise DataError("Its training and test arrays differ in shape. Choose one with --variable.")
    shift = train.samples
    return replace(
        train,
        signal=np.concatenate([train.signal, test.signal], axis=1),
        events=[replace(event, part="train", session="train") for event in train.events]
        + [replace(e, onset=e.onset + shift, part="test", session="test") for e in test.events],
        breaks=[*train.breaks, shift, *(sample + shift for sample in test.breaks)],
    )
