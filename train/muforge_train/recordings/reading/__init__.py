"""From what the user named to trials: files are read and cut one at a time, then joined."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from muforge_train.errors import DataError
from muforge_train.overlaps import group_overlapping
from muforge_train.recordings import checks
from muforge_train.recordings.cutting import cut_trials
from muforge_train.recordings.events import class_names
from muforge_train.recordings.joining import commonest_rate, join_trials, resample
from muforge_train.recordings.limits import check_trials_size
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.reading.finding import Item, find_items, passed_over
from muforge_train.recordings.reading.loading import load_recordings, naming
from muforge_train.recordings.recording import UNLABELLED, NotARecordingError, Recording
from muforge_train.recordings.simulated import SESSIONS, simulate
from muforge_train.recordings.words import counted, key, listing, natural_order
from muforge_train.splits import Mask, Split, has_official_split, split_by_mask, split_trials
from muforge_train.trials import Trials

__all__ = [
    "items_to_read",
    "load_recordings",
    "missing_labels",
    "naming",
    "not_used",
    "passed_over",
]
__all__ += ["read_continuous", "read_split", "read_trials"]

_DEFAULTS = ReadOptions()


def read_trials(data: Any, options: ReadOptions = _DEFAULTS) -> Trials:
    """Return the labelled trials of all of `data`, or of the simulated recording if it is empty.

    `data` is one or a list of: a file or folder, "moabb:NAME", an MNE Raw or Epochs, or a pair
    (array, labels).
    """
    return _read(data, None, options)[0]


def read_split(data: Any, test: Any, options: ReadOptions = _DEFAULTS) -> Split:
    """Return training trials from `data` and test trials from `test`, or held out of `data`."""
    trials, is_test = _read(data, test, options)
    if not is_test.any():
        return split_trials(trials)
    names = list(dict.fromkeys(trials.files[is_test].tolist()))
    return split_by_mask(trials, is_test, f"Tested on the data named for it: {listing(names, 6)}.")


def read_continuous(data: Any, options: ReadOptions = _DEFAULTS) -> Recording:
    """Return one whole recording in microvolts; with no `data`, the simulated test session.

    `events.choose_events` gives those of its events that are trials.
    """
    items = [Item(simulate("test"))] if data is None else find_items(data, None, options)
    if len(items) != 1:
        raise DataError(f"{data} holds {len(items)} recordings. Name one file.")
    return next(load_recordings(items[0], options))


def items_to_read(data: Any, test: Any, options: ReadOptions) -> list[Item]:
    """Return the recordings that `data` and `test` name, or else the simulated sessions."""
    given = [not (d is None or (isinstance(d, list | tuple) and not d)) for d in (data, test)]
    if given == [False, False]:
        return [Item(simulate(session), f"simulated-{session}") for session in SESSIONS]
    if not given[0]:
        raise DataError("--test was given without training data. Name the recordings to train on.")
    items = find_items(data, test, options)
    for is_test, side in enumerate(("training", "test")):
        if given[is_test] and not any(item.test == is_test for item in items):
            raise DataError(f"No {side} recording is left. Check --subjects and --labels.")
    return items


def missing_labels(recording: Recording) -> str:
    """Return a sentence about the cues that lack a label, or "" if none do."""
    count = sum(event.label == UNLABELLED for event in recording.events)
    if not count:
        return ""
    trials = counted(count, "trial")
    return f"The classes of {trials} are missing. Name {recording.label_file}, with --labels."


def not_used(reasons: Iterable[tuple[str, str]], most: int) -> list[str]:
    """Return a note for each reason among (name, reason), with up to `most` of its files."""
    names: dict[str, list[str]] = {}
    for name, reason in reasons:
        names.setdefault(reason, []).append(name)
    return [f"Not used: {listing(own, most)}. {reason}" for reason, own in names.items()]


def _read(data: Any, test: Any, options: ReadOptions) -> tuple[Trials, Mask]:
    """Return all trials, and a mask of those from test items."""
    items = items_to_read(data, test, options)
    reader = _Reader(options)
    for item in items:
        reader.add(item)
    for side in dict.fromkeys(item.test for item in items):
        if side not in reader.is_test:
            raise DataError(reader.why_no_trials(side))
    pieces = reader.pieces
    checks.check_codes_agree(pieces, options)
    checks.check_scales_agree(pieces)
    is_test = np.repeat(reader.is_test, [len(piece) for piece in pieces])
    sfreq = commonest_rate(pieces[: reader.is_test.count(False)])  # training's
    trials = join_trials(pieces, sfreq)
    unused = [entry[1:] for entry in reader.empty] + [
        *passed_over(data, test, items, options).items()
    ]
    trials = _order_classes(replace(trials, notes=(*trials.notes, *not_used(unused, 6))), options)
    checks.check_classes(trials, options, reader.labels)
    checks.check_window(trials)
    # Where the user or a data set has made the split, it is checked and not mended.
    is_split = is_test.any() or has_official_split(trials)
    trials = group_overlapping(trials, may_cut=not is_split)
    return trials, is_test if is_split else np.zeros(len(trials), dtype=np.bool_)


class _Reader:
    """Gathers the trials of one item after another, and keeps no recording."""

    def __init__(self, options: ReadOptions) -> None:
        self.options = options
        self.pieces: list[Trials] = []
        self.is_test: list[bool] = []
        self.labels: dict[str, None] = {}  # of all events, chosen or not
        self.empty: list[tuple[Item, str, str]] = []  # with the source's name, and the reason
        self.seen: dict[str, Item] = {}  # by fingerprint
        self.values = 0

    def add(self, item: Item) -> None:
        try:
            for recording in load_recordings(item, self.options):
                with naming(recording.source.name):
                    self._add_recording(item, recording)
        except NotARecordingError as error:
            if not item.searched:
                raise
            self.empty.append((item, item.name, str(error).removeprefix(f"{item.name}: ")))

    def _add_recording(self, item: Item, recording: Recording) -> None:
        name = recording.source.name
        original = self.seen.setdefault(recording.source.sha256, item)
        if original.test != item.test:
            raise DataError(
                f"The same file is in both training ({original.name}) and test. Test on data that "
                "training does not see."
            )
        if original is not item:
            self.empty.append((item, name, f"It is a copy of {original.name}."))
            return
        if missing := missing_labels(recording):
            if all(event.label == UNLABELLED for event in recording.events):
                raise DataError(missing)
            recording.notes.append(missing)
        labels = dict.fromkeys(e.label for e in recording.events if e.label != UNLABELLED)
        self.labels |= labels
        piece = cut_trials(recording, self.options)
        if not len(piece):
            self.empty.append((item, name, _why_empty(piece, list(labels))))
            return
        checks.check_one_class_each(piece, self.options)
        self.pieces.append(resample(piece, self.options.resample or piece.sfreq))
        self.is_test.append(item.test)
        self.values += self.pieces[-1].signals.size
        check_trials_size(self.values)

    def why_no_trials(self, test: bool) -> str:
        _, name, reason = next(entry for entry in self.empty if entry[0].test == test)
        return f"There are no {'test ' * test}trials. {name}: {reason}"


def _why_empty(piece: Trials, labels: list[str]) -> str:
    if dropped := [
        note for note in piece.notes if note.startswith("Left out") and " trial" in note
    ]:
        return " ".join(dropped) + " Check --window."
    if cut_short := [note for note in piece.notes if "cut short" in note]:
        return f"{cut_short[0]} No trial is whole in this truncated file."
    if labels:
        return f"Its events are {listing(sorted(labels, key=natural_order))}; see --classes."
    return (
        "It has no events. Name its marks with --label-column, an events table with --labels, or "
        "the class that its file name holds with --classes."
    )


def _order_classes(trials: Trials, options: ReadOptions) -> Trials:
    """Put the classes in the user's order, a known data set's, or else the natural one."""
    wanted = [key(name) for name in class_names(options).values()]
    if not wanted and trials.dataset:
        return trials

    def rank(name: str) -> tuple[int, list[str | int]]:
        return wanted.index(key(name)) if key(name) in wanted else len(wanted), natural_order(name)

    classes = tuple(sorted(trials.classes, key=rank))
    new_label = np.array([classes.index(name) for name in trials.classes], dtype=np.int64)
    return replace(trials, classes=classes, labels=new_label[trials.labels])
