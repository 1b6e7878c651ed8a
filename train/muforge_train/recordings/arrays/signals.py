"""Recordings kept as arrays: which one is the signal, and what its axes are."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from muforge_train.errors import DataError
from muforge_train.recordings.arrays.label_rules import LABEL_NAMES, are_channel_names, find_labels
from muforge_train.recordings.arrays.variables import Arrays, named
from muforge_train.recordings.events import label_text
from muforge_train.recordings.labels import Labels, apply_labels
from muforge_train.recordings.limits import check_file_size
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
    if not (large := _largest_matrices(arrays)):
        raise NotARecordingError(
            f"It holds no signal, only {shapes}. If these are labels, give the recording that "
            "they belong to, with this file beside it or named by --labels."
        )
    if len(large) == 1:
        return {"": large[0]}
    parts = {_part_of(name): name for name in large}
    if len(large) == 2 and set(parts) == set(_PARTS):
        return parts
    raise DataError(f"Several arrays could be the EEG: {shapes}. Name one with --variable.")


def _largest_matrices(arrays: Arrays) -> list[str]:
    """Return those within a twentieth of the largest that are not labels, nor if possible times."""
    # g.tec and Simulink call the signal y. Labels have no fractions.
    labels = [name for name, a in named(arrays, LABEL_NAMES).items() if not _has_fractions(a)]
    sizes = {
        name: array.size
        for name, array in arrays.items()
        if array.dtype.kind in "iuf" and array.squeeze().ndim > 1 and name not in labels
    }
    large = [name for name, size in sizes.items() if size * 20 > max(sizes.values())]
    return [name for name in large if name not in named(arrays, "times?")] or large


def _has_fractions(array: NDArray[Any]) -> bool:
    """Say whether it has many values that are not whole, and are not probabilities either."""
    some = array.ravel()[:: max(array.size // 1000, 1)] if array.dtype.kind == "f" else np.empty(0)
    return bool(
        len(some) > 100 and (some % 1 > 0).mean() > 0.5 and not 0 <= some.min() <= some.max() <= 1
    )


def _part_of(name: str) -> str:
    return next((part for part, word in _PARTS.items() if re.search(word, name.lower())), "")


def _of_part(arrays: Arrays, part: str) -> Arrays:
    return {name: a for name, a in arrays.items() if not part or _part_of(name) in ("", part)}


def _read_signal(
    name: str, arrays: Arrays, sfreq: float, options: ReadOptions, outside: Labels | None
) -> Recording:
    array = _checked_signal(name, arrays[name], options)
    others = {other: a for other, a in arrays.items() if other != name}
    other_part = set(others) - set(_of_part(others, _part_of(name)))
    own = None if outside else find_labels(others, array.shape, options.label_column, other_part)
    axes, notes = _find_axes(array.shape, own or outside, options)
    recording = _arrange(array, axes, others, sfreq)
    recording.notes += notes
    for names in named(others, _CHANNEL_NAMES).values():
        if are_channel_names(names, (len(recording.signal),)):
            recording.channels = [label_text(channel) for channel in names.ravel()]
    if own:
        apply_labels(recording, own)
        if not options.label_column and own.name not in named(others, LABEL_NAMES):
            recording.notes.append(f"Took the labels from {own.name} (--label-column sets it).")
    return recording


def _checked_signal(name: str, array: NDArray[Any], options: ReadOptions) -> NDArray[Any]:
    check_file_size(array.size)
    if array.ndim > 3 and len(options.axes) != array.ndim:
        array = array.squeeze()
    if array.ndim not in (2, 3) or array.dtype.kind not in "iuf" or not array.size:
        raise DataError(
            f"Array {name} has shape {array.shape} and type {array.dtype}. Give real numbers, as "
            "channels x samples or trials x channels x samples in any order."
        )
    return array


def _arrange(array: NDArray[Any], axes: list[str], others: Arrays, sfreq: float) -> Recording:
    if "channels" not in axes:
        array, axes = array[None], ["channels", *axes]
    if "trials" not in axes:
        signal = array if axes[0] == "channels" else array.T
        return Recording(np.array(signal, dtype=np.float32, order="C"), sfreq)
    trials = array.transpose([axes.index(axis) for axis in ("trials", "channels", "samples")])
    return from_trials(
        trials, [UNLABELLED] * len(trials), sfreq, _start_s(others, trials.shape[2], sfreq)
    )


def _find_axes(
    shape: tuple[int, ...], labels: Labels | None, options: ReadOptions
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
        fitting = _trial_axes(shape, labels)
        axes[fitting[0]] = "trials" if len(fitting) == 1 else ""
        rest.remove(fitting[0])
    axes[rest[0]], axes[rest[1]] = "channels", "samples"
    if "" in axes or shape[rest[0]] == shape[rest[1]]:
        raise DataError(
            f"Two axes of its array {shape} are equally long, so their order is unclear. Give it, "
            f"such as --axes {','.join(names)}."
        )
    return axes, [f"Took the array's axes for {', '.join(axes)} (--axes sets them)."]


def _trial_axes(shape: tuple[int, ...], labels: Labels | None) -> list[int]:
    """Return the axes as long as the labels; or else the first, or the last as in MATLAB."""
    count = len(labels.values) if labels and labels.onsets is None else None
    shortest, _, longest = sorted(range(3), key=lambda axis: shape[axis])
    is_last = longest == 0 or (longest == 1 and shortest == 0)
    return [axis for axis in range(3) if shape[axis] == count] or [2 if is_last else 0]


def _start_s(arrays: Arrays, samples: int, sfreq: float) -> float:
    """Return the time of a trial's first sample, where `times` or a `tmin` says, in s or ms."""
    found = named(arrays, "[tx]min|times?(ms|s|vec(tor)?)?|t").values()
    for array in sorted(found, key=lambda array: array.size == 1):
        if (
            array.dtype.kind in "iuf"
            and array.size
            and (array.size in (1, samples) or array.shape[-1] == samples)
        ):
            first = float(array.flat[0])
            span_s = (samples - 1) / sfreq
            in_ms = first <= -30 if array.size == 1 else np.ptp(array.flat[:samples]) > 500 * span_s
            first /= 1000 if in_ms else 1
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
