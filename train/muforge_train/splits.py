"""Dividing trials into training, validation and test parts. A group is never divided."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from muforge_train.errors import DataError
from muforge_train.trials import Trials, sha256_of

TEST_SHARE = 0.25

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Split:
    """Training and test trials, and a sentence that says how they were divided."""

    train: Trials
    test: Trials
    description: str


def split_trials(trials: Trials) -> Split:
    """Hold out the most independent part that leaves every class on both sides.

    In order: a known data set's official test part, the last subjects, the last sessions, the
    last files, the end of each file, and the last trials of each class.
    """
    classes = set(trials.labels.tolist())
    for held, description in _ways_to_hold_out(trials):
        if set(trials.labels[held].tolist()) == set(trials.labels[~held].tolist()) == classes:
            return split_by_mask(trials, held, description)
    groups = {
        name: len(set(trials.groups[trials.labels == i])) for i, name in enumerate(trials.classes)
    }
    scarcest = min((name for name in groups if groups[name]), key=lambda name: groups[name])
    raise DataError(
        f"Cannot hold out test trials of every class: class {scarcest!r} has {groups[scarcest]} "
        "independent trial(s), as windows that overlap or share a stretch count as one. Name "
        "other data with --test, choose --classes, or give a shorter --window."
    )


def split_by_mask(trials: Trials, held: Mask, description: str) -> Split:
    """Test on the trials that `held` marks. Refuse a split that would make the test meaningless."""
    train, test = _part(trials, ~held), _part(trials, held)
    if absent := sorted(set(test.labels.tolist()) - set(train.labels.tolist())):
        names = ", ".join(trials.classes[label] for label in absent)
        known = ",".join(trials.classes[label] for label in np.unique(train.labels))
        raise DataError(
            f"Class {names} is in the test data but absent from training, which has {known}. "
            "Add training data for it, or choose and rename the events with --classes."
        )
    seen = {sha256_of(window): file for window, file in _live_windows(train)}
    for window, file in _live_windows(test):
        if duplicate := seen.get(sha256_of(window)):
            raise DataError(
                f"The same trial is in both training ({duplicate}) and test ({file}). Test on data "
                "that training does not see."
            )
    return Split(train, test, description)


def hold_out_validation(trials: Trials, share: float, seed: int) -> Mask:
    """Mark about `share` of each class, in whole groups drawn at random.

    Every class keeps a training trial, so the mask is empty when there are too few groups.
    """
    totals = np.bincount(trials.labels, minlength=len(trials.classes))
    wanted = np.ceil(share * totals - 0.5).clip(min=share > 0)
    held, taken = np.zeros(len(trials), dtype=np.bool_), np.zeros_like(totals)
    for group in np.random.default_rng(seed).permutation(np.unique(trials.groups)):
        members = trials.groups == group
        counts = np.bincount(trials.labels[members], minlength=len(totals))
        if ((taken < wanted) & (taken + counts < totals))[counts > 0].all():
            held |= members
            taken += counts
    return held


def _ways_to_hold_out(trials: Trials) -> Iterator[tuple[Mask, str]]:
    if set(trials.parts.tolist()) == {"train", "test"}:
        yield trials.parts == "test", _official(trials)
    sessions = np.char.add(np.char.add(trials.subjects, " "), trials.sessions)
    levels = {"subject": trials.subjects, "session": sessions, "file": trials.files}
    if len(set(sessions)) == len(set(trials.files)):
        del levels["session"]
    for noun, names in levels.items():
        held = _last_share(names)
        last = list(dict.fromkeys(names[held].tolist()))
        shown = ", ".join(last) if len(last) <= 6 else f"{last[0]} to {last[-1]}"
        yield held, f"Held out {len(last)} of {len(set(names))} {noun}s for the test: {shown}."
    for within, text in (
        (trials.files, "the last quarter in time of each file"),
        (trials.labels, "the last quarter in time of each class"),
    ):
        held = np.zeros(len(trials), dtype=np.bool_)
        for value in np.unique(within):
            held[within == value] = _last_share(trials.groups[within == value])
        yield np.isin(trials.groups, trials.groups[held]), f"Held out {text} for the test."


def _official(trials: Trials) -> str:
    if trials.simulated:
        return "Trained on one simulated session and tested on another."
    return f"Used the official split of {trials.dataset or 'the file'}."


def _last_share(values: NDArray[Any]) -> Mask:
    """Mark the last quarter of the distinct values, in order of appearance, but never all."""
    distinct = list(dict.fromkeys(values.tolist()))
    count = min(max(round(TEST_SHARE * len(distinct)), 1), len(distinct) - 1)
    return np.isin(values, distinct[len(distinct) - count :])


def _part(trials: Trials, chosen: Mask) -> Trials:
    names = set(trials.files[chosen].tolist())
    sources = tuple(source for source in trials.sources if source.name in names)
    rows = np.flatnonzero(chosen)
    is_block = len(rows) > 0 and rows[-1] - rows[0] < len(rows)  # then it needs no copy
    part = trials.take(slice(rows[0], rows[-1] + 1) if is_block else rows)
    return replace(part, sources=sources)


def _live_windows(trials: Trials) -> Iterator[tuple[NDArray[np.float32], str]]:
    """Yield each window that is not flat, with its file. Flat ones are alike by accident."""
    for signal, file in zip(trials.signals, trials.files.tolist(), strict=True):
        window = signal[:, trials.lead_samples :]
        if (window != window[:, :1]).any():
            yield window, file
