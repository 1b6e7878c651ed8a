"""Faults that show only when all files' trials are seen together."""

from collections import Counter
from collections.abc import Iterable
from itertools import combinations

from muforge_train.errors import DataError
from muforge_train.recordings.events import class_names
from muforge_train.recordings.limits import MAX_CLASSES, MIN_WINDOW_SAMPLES
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.units import amplitude_without_hum
from muforge_train.recordings.words import counted, key, listing, natural_order
from muforge_train.trials import Trials


def check_codes_agree(pieces: list[Trials], options: ReadOptions) -> None:
    """Refuse to take 1 and 2 in one file and 769 and 770 in another for four classes."""
    if options.classes or all(piece.dataset for piece in pieces):
        return
    kinds = {frozenset(map(key, piece.classes)): piece for piece in pieces}
    everything = frozenset[str]().union(*kinds)
    for (a, one), (b, other) in combinations(kinds.items(), 2):
        if everything not in kinds and min(len(a), len(b)) > 1 and a - b and b - a:
            raise DataError(
                f"Event codes differ between files: {one.sources[0].name} has "
                f"{listing(one.classes)}, and {other.sources[0].name} has {listing(other.classes)}"
                ". Say what each means with --classes EVENT=NAME,...; events may share a name."
            )


def check_scales_agree(pieces: list[Trials]) -> None:
    """A unit that was guessed wrongly for one file shows beside the others."""
    sizes = {
        size: piece.sources[0].name
        for piece in pieces
        if (size := amplitude_without_hum(piece.signals[len(piece) // 2], piece.sfreq))
    }
    if sizes and max(sizes) > 300 * min(sizes):
        raise DataError(
            f"The amplitude is {min(sizes):.3g} uV in {sizes[min(sizes)]} and {max(sizes):.3g} uV "
            f"in {sizes[max(sizes)]}, so their units must differ. Give --unit, or leave one out."
        )


def check_classes(trials: Trials, options: ReadOptions, labels: Iterable[str]) -> None:
    """Refuse classes that cannot be learnt or are unlikely to be meant. `labels` are all events."""
    events = listing(sorted(labels, key=natural_order), 20)
    found = {key(name) for name in trials.classes}
    if absent := [name for name in class_names(options).values() if key(name) not in found]:
        raise DataError(f"No trial is of class {absent[0]}. Choose --classes from {events}.")
    if len(trials.classes) == 1:
        raise DataError(
            f"All trials are of one class, {trials.classes[0]}, and a decoder needs two. Add "
            f"recordings of another, or --rest for the pauses. The events are {events}."
        )
    if len(trials.classes) > MAX_CLASSES:
        raise DataError(
            f"There are {len(trials.classes)} classes, and the limit is {MAX_CLASSES}. Choose "
            f"--classes from {events}, or another --label-column."
        )
    counts = Counter(trials.classes[label] for label in trials.labels)
    rare = [name for name, count in counts.items() if count * 20 < max(counts.values())]
    if rare and not options.classes:
        shown = listing(f"{name} ({counts[name]})" for name in trials.classes)
        raise DataError(
            f"Event {listing(rare)} is so rare that it may not be a class. Choose --classes from "
            f"these, with their trials: {shown}."
        )


def check_one_class_each(piece: Trials, options: ReadOptions) -> None:
    """Refuse to learn from windows that mostly stand under two classes, unless they were named."""
    starts = piece.starts_s
    if not options.classes and starts is not None and len(set(starts)) < 0.75 * len(piece):
        raise DataError(
            "Most of its events coincide, so a window would have several classes. Choose "
            f"--classes from {listing(piece.classes)}."
        )


def check_window(trials: Trials) -> None:
    """Refuse trials so short that their events or axes must have been misunderstood."""
    if trials.window_samples < MIN_WINDOW_SAMPLES:
        raise DataError(
            f"The trials are only {counted(trials.window_samples, 'sample')} long. Check --window, "
            "--sfreq and --axes, and that --classes names only the cues."
        )
