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
    warnings: tuple[str, ...] = ()  # why the test's accuracy may mislead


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
    _refuse_parted_groups(trials, held)
    return Split(train, test, description, tuple(_confounds(trials, held)))


def has_official_split(trials: Trials) -> bool:
    """Say whether a data set or a file has put each trial in training or in the test."""
    return set(trials.parts.tolist()) == {"train", "test"}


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
    if has_official_split(trials):
        yield trials.parts == "test", _official(trials)
    sessions = np.char.add(np.char.add(trials.subjects, " "), trials.sessions)
    levels = {"subject": trials.subjects, "session": sessions, "file": trials.files}
    if len(set(sessions)) == len(set(trials.files)):
        del levels["session"]
    for noun, names in levels.items():
        held = _last_share(names)
        if _parted(trials, held).any():
            continue
        last = list(dict.fromkeys(names[held].tolist()))
        shown = ", ".join(last) if len(last) <= 6 else f"{last[0]} to {last[-1]}"
        yield held, f"Held out {len(last)} of {len(set(names))} {noun}s for the test: {shown}."
    firsts = np.sort(np.unique(trials.groups, return_index=True)[1])
    for within, text in (
        (trials.files, "the last quarter in time of each file"),
        (trials.labels, "the last quarter in time of each class"),
    ):
        # A group that spans files counts in the first. One of several classes counts in each.
        rows = firsts if within is trials.files else np.arange(len(trials))
        owns = (trials.groups[rows][within[rows] == value] for value in np.unique(within[rows]))
        last_groups = np.concatenate([own[_last_share(own)] for own in owns])
        yield np.isin(trials.groups, last_groups), f"Held out {text} for the test."


def _parted(trials: Trials, held: Mask) -> Mask:
    """Mark the test trials whose group has training trials too."""
    return held & np.isin(trials.groups, trials.groups[~held])


def _refuse_parted_groups(trials: Trials, held: Mask) -> None:
    parted = np.flatnonzero(_parted(trials, held))
    if len(parted):
        twin = np.flatnonzero(~held & (trials.groups == trials.groups[parted[0]]))[0]
        raise DataError(
            f"The same signal is in both training ({trials.files[twin]}) and test "
            f"({trials.files[parted[0]]}): {len(parted):,} of {held.sum():,} test windows overlap "
            "training windows, directly or through others. Split the recording before cutting "
            "it, or give all windows as one set, which muforge splits without parting them."
        )


def _confounds(trials: Trials, held: Mask) -> Iterator[str]:
    """Warn where whatever differs between blocks or files would pass for the class."""
    starts = np.r_[True, (np.diff(trials.labels) != 0) | (trials.files[1:] != trials.files[:-1])]
    blocks = np.cumsum(starts)
    kinds = list(zip(trials.files[starts].tolist(), trials.labels[starts].tolist(), strict=True))
    whole_files = len(kinds) == len(set(trials.files.tolist()))
    cause = (
        "so the test cannot tell the class from the recording: drift or an electrode's contact "
        "would score as well. Alternate the classes within a recording"
    )
    if len(set(kinds)) == len(kinds) and np.isin(blocks[held], blocks[~held]).any():
        yield (
            f"Each class is one file, or a few, that the test shares with training, {cause}."
            if whole_files
            else f"Each class is one block of trials, {cause}. If the trials were only sorted by "
            "class, give them in the order of recording."
        )
    elif whole_files and len(set(blocks[~held])) == len(set(trials.labels[~held])):
        yield f"Each class is one file in training, {cause}, or record several of each."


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
