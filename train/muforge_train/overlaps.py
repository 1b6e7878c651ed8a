"""Trials that share signal, found from the signal itself, as the user may have shuffled them."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from muforge_train.errors import DataError
from muforge_train.landmarks import Landmarks, find_landmarks, hashes_of, mix, places_s
from muforge_train.trials import Trials

Fingerprint = NDArray[np.uint64]
Link = tuple[int, int, float]  # two trials, and the seconds by which the second starts later

_LEAST_SHARED = 2  # landmarks; among millions, one may be equal by chance
_HEAD = 4  # the samples by which a window's start is looked for in the others
_MOST_TRIES = 8
_BLOCKS = (4, 8)  # the fewest and the most that a long group is cut into


def fingerprint(trials: Trials, inherited: Fingerprint | None = None) -> Fingerprint:
    """Return sorted hashes of the trials' signal, at most 1 kB a trial, joined to `inherited`."""
    hashes = hashes_of(_landmarks(trials)).ravel()
    return np.unique(
        np.concatenate([hashes[hashes > 0], *([] if inherited is None else [inherited])])
    )


def seen_in(known: Fingerprint, trials: Trials) -> NDArray[np.bool_]:
    """Mark the trials that share signal with those of a fingerprint."""
    return np.asarray(np.isin(hashes_of(_landmarks(trials)), known).sum(axis=1) >= _LEAST_SHARED)


def group_overlapping(trials: Trials, may_cut: bool) -> Trials:
    """Join the groups of trials that share signal.

    If `may_cut`, a group that no split could leave whole is cut into blocks of time instead, and
    the windows that bridge two blocks are left out.
    """
    links = [*_within_groups(trials), *_by_landmarks(trials), *_by_samples(trials)]
    groups, starts_s = _lay_out(len(trials), links)
    trials = replace(trials, groups=groups)
    return _cut_long_groups(trials, starts_s) if may_cut else trials


def refuse_shared_between_subjects(trials: Trials) -> None:
    """Refuse signal that is filed under two subjects, since leaving one out would part it."""
    first: dict[int, int] = {}
    for index, group in enumerate(trials.groups.tolist()):
        other = first.setdefault(group, index)
        if trials.subjects[other] != trials.subjects[index]:
            raise DataError(
                f"The same signal is in {trials.files[other]} and {trials.files[index]}, which "
                "are of different subjects. Leave one out, or put both in one subject's folder."
            )


def _landmarks(trials: Trials) -> Landmarks:
    if trials.landmarks is not None:
        return trials.landmarks
    return find_landmarks(trials.signals[..., trials.lead_samples :], trials.sfreq)


def _within_groups(trials: Trials) -> Iterator[Link]:
    starts_s = np.zeros(len(trials)) if trials.starts_s is None else trials.starts_s
    first: dict[int, int] = {}
    for index, group in enumerate(trials.groups.tolist()):
        if (other := first.setdefault(group, index)) != index:
            yield other, index, starts_s[index] - starts_s[other]


def _by_landmarks(trials: Trials) -> Iterator[Link]:
    """Link each window to the next one that has the same landmarks, which keeps the links few."""
    landmarks = _landmarks(trials)
    trial = np.nonzero(landmarks)[0]
    found = landmarks[landmarks > 0]
    order = np.argsort(found, kind="stable")
    trial, found = trial[order], found[order]
    same = np.flatnonzero(hashes_of(found[1:]) == hashes_of(found[:-1]))
    pairs = trial[same + 1] * len(trials) + trial[same]
    _, where, counts = np.unique(pairs, return_index=True, return_counts=True)
    same = same[where[counts >= _LEAST_SHARED]]
    later_s = places_s(found[same + 1]) - places_s(found[same])
    return zip(trial[same + 1].tolist(), trial[same].tolist(), later_s.tolist(), strict=True)


def _by_samples(trials: Trials) -> Iterator[Link]:
    """Link each window to the next that starts within it, sample for sample.

    This finds what landmarks miss: a brief overlap, and signal that is mostly hum or few counts.
    """
    windows = trials.signals[..., trials.lead_samples :]
    if windows.shape[-1] < 2 * _HEAD:
        return
    weights = mix(np.arange(1, windows.shape[1] + 1, dtype=np.uint64)[None]) | np.uint64(1)

    def runs(window: NDArray[np.float32]) -> NDArray[np.uint64]:
        """Hash every run of `_HEAD` samples."""
        samples = np.einsum("c,cs->s", weights, window.view(np.uint32))
        return mix(np.lib.stride_tricks.sliding_window_view(samples, _HEAD).T)

    heads = np.array([runs(window[:, :_HEAD])[0] for window in windows])
    order = np.argsort(heads, kind="stable")
    heads = heads[order]
    for index, window in enumerate(windows):
        own = runs(window)
        ranks = np.searchsorted(heads, own).clip(max=len(heads) - 1)
        for shift in np.flatnonzero(heads[ranks] == own)[:_MOST_TRIES].tolist():
            other = int(order[ranks[shift]])
            shared = window[:, shift:]
            if other == index or not np.array_equal(
                shared, windows[other, :, : shared.shape[1]], equal_nan=True
            ):
                continue
            if not _is_periodic(own) and _is_telling(shared):
                yield index, other, shift / trials.sfreq
                if shift:
                    break


def _is_periodic(runs: NDArray[np.uint64]) -> bool:
    """Say whether the window's last third is a repeat of something earlier in it."""
    tail = runs[-max(len(runs) // 3, 1) :]
    starts = np.flatnonzero(runs[: len(runs) - len(tail)] == tail[0])
    return any(np.array_equal(runs[start : start + len(tail)], tail) for start in starts)


def _is_telling(shared: NDArray[np.float32]) -> bool:
    """Say whether equal samples are more than chance, as flat and railed ones are not."""
    changes = np.nan_to_num(np.diff(shared[:, :256], axis=1))
    counts = np.unique(mix(changes.view(np.uint32).astype(np.uint64)), return_counts=True)[1]
    bits = -(counts * np.log2(counts / counts.sum())).sum()
    return bool(bits >= 100 or (len(counts) >= 8 and len(np.unique(changes)) >= 24))


def _lay_out(count: int, links: list[Link]) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Return each trial's connected component, and its start on that component's own clock."""
    neighbours = defaultdict(list)
    for one, other, later_s in links:
        neighbours[one].append((other, later_s))
        neighbours[other].append((one, -later_s))
    groups, starts_s, number = np.full(count, -1, dtype=np.int64), np.zeros(count), -1
    for first in range(count):
        if groups[first] < 0:
            groups[first] = number = number + 1
            reached = [first]
            for one in reached:
                for other, later_s in neighbours[one]:
                    if groups[other] < 0:
                        groups[other], starts_s[other] = number, starts_s[one] + later_s
                        reached.append(other)
    return groups, starts_s


def _long_groups(trials: Trials) -> Iterator[int]:
    """Yield the groups that hold all of a class, or all of a subject who has several classes."""
    wholes = [trials.labels == label for label in np.unique(trials.labels)]
    subjects = (trials.subjects == subject for subject in np.unique(trials.subjects))
    wholes += [own for own in subjects if np.ptp(trials.labels[own])]
    return iter({int(trials.groups[own][0]) for own in wholes if not np.ptp(trials.groups[own])})


def _cut_long_groups(trials: Trials, starts_s: NDArray[np.float64]) -> Trials:
    window_s = (trials.window_samples - 0.5) / trials.sfreq
    groups, order, kept = trials.groups.copy(), np.arange(len(trials)), np.ones(len(trials), bool)
    for group in _long_groups(trials):
        members = np.flatnonzero(trials.groups == group)
        in_time = members[np.argsort(starts_s[members], kind="stable")]
        count = min(int((np.ptp(starts_s[members]) / window_s + 1) / 2), _BLOCKS[1])
        if min(count, len(members)) < _BLOCKS[0]:
            continue
        order[members], free_s = in_time, -np.inf
        for block in np.array_split(in_time, count):
            kept[block] = starts_s[block] >= free_s
            groups[block] = groups.max() + 1
            free_s = max(free_s, (starts_s[block[kept[block]]] + window_s).max(initial=-np.inf))
    if (groups == trials.groups).all():
        return trials
    note = "A whole class or subject is one unbroken run of windows: cut it into blocks of time"
    note += "." if kept.all() else f", and left out {(~kept).sum():,} windows that bridge two."
    return replace(trials, groups=groups, notes=(*trials.notes, note)).take(order[kept[order]])
