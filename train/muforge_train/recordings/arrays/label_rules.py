"""Which of the arrays beside a signal holds its labels: named rules, tried in order."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from muforge_train.errors import DataError
from muforge_train.recordings.arrays.variables import Arrays, named
from muforge_train.recordings.labels import Labels, labels_from_array
from muforge_train.recordings.limits import MAX_CLASSES
from muforge_train.recordings.words import listing

LABEL_NAMES = (
    r"(train(ing)?|test(ing)?|eval|true|class)?"
    r"(y|labels?|class(es)?|targets?|conditions?|events?|markers?|trig(gers?)?|stim|trialinfo)"
    r"(train(ing)?|test(ing)?|eval|true)?"
)
_ONSETS = r"pos|(event|cue|trial)?(onset|position|latency|sample)s?"
_NOT_LABELS = r".*(sub|sess|run|group|fold|split|art[ei]fact|reject|bad|valid|chan|unit).*"

Shape = tuple[int, ...]  # of the signal


def find_labels(
    arrays: Arrays, shape: Shape, wanted: str | None, ignored: set[str]
) -> Labels | None:
    """Return the labels in the array `wanted`, or else the ones that the rules find."""
    if wanted and wanted not in arrays:
        raise DataError(f"Choose --label-column from its variables: {listing(arrays)}.")
    guesses = (rule(arrays, shape) for rule in (_named_like_labels, _vectors_of_few_values))
    found = {wanted: arrays[wanted]} if wanted else next(filter(None, guesses), {})
    candidates = [labels_from_array(name, a) for name, a in found.items() if name not in ignored]
    rules = (_beside_onsets, _with_own_onsets) if len(shape) == 2 else ()
    fits = (rule(candidates, arrays, shape) for rule in (*rules, _as_long_as_an_axis))
    fitting = next(filter(None, fits), candidates[:1])  # a misfit is refused when it is applied
    if len({tuple(each.values) for each in fitting}) > 1:
        names = listing(each.name for each in fitting)
        raise DataError(f"Several arrays could be the labels: {names}. Choose with --label-column.")
    return next(iter(fitting), None)


def are_channel_names(array: NDArray[Any], lengths: Shape) -> bool:
    """Say whether these are distinct words, as many as one of `lengths`."""
    return (
        array.dtype.kind in "US" and len(np.unique(array)) == array.size and array.size in lengths
    )


def _named_like_labels(arrays: Arrays, shape: Shape) -> Arrays:
    found = named(arrays, LABEL_NAMES).items()
    return {name: a for name, a in found if a.size > 1 and not are_channel_names(a, shape)}


def _vectors_of_few_values(arrays: Arrays, shape: Shape) -> Arrays:
    return {
        name: array
        for name, array in arrays.items()
        if array.size in array.shape  # a vector
        and array.size in shape
        and 1 < len(np.unique(array)) <= min(array.size / 2, MAX_CLASSES)
        and name not in named(arrays, _NOT_LABELS)
    }


def _beside_onsets(candidates: list[Labels], arrays: Arrays, _shape: Shape) -> list[Labels]:
    return [
        replace(each, onsets=onsets.ravel().astype(np.float64))
        for onsets in named(arrays, _ONSETS).values()
        for each in candidates
        if len(each.values) == onsets.size
    ]


def _with_own_onsets(candidates: list[Labels], _arrays: Arrays, _shape: Shape) -> list[Labels]:
    return [each for each in candidates if each.onsets is not None]


def _as_long_as_an_axis(candidates: list[Labels], _arrays: Arrays, shape: Shape) -> list[Labels]:
    return [each for each in candidates if len(each.values) in shape and each.onsets is None]
