"""Events from marker channels and label columns, and the classes that they stand for."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from muforge_train.errors import DataError
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.recording import UNLABELLED, Event, Recording
from muforge_train.recordings.words import key, listing, natural_order

REST = "rest"
_NO_LABEL = {"", "nan", "n/a", "na", "#n/a", "null", "#div/0!", "#ref!", "#value!"}
_PULSE_S = 0.5  # a value held for less than this marks a moment, not a stretch
_BREAK = re.compile(r"((bad|edge) )?boundary|new segment/.*", re.IGNORECASE)
_ARTEFACT = re.compile(r"(bad|edge|art[ei]fact)([\W_].*)?", re.IGNORECASE)
_BOOKKEEPING = re.compile(
    r"(trial|run|block|session|experiment|recording)(start|begin|end|stop)s?(ed)?"
    r"|(start|begin|end)(of)?(trial|run|block|session|experiment|recording)?"
    r"|fixation(cross)?|cross|beep|comment/.*|syncstatus/.*|/muse/elements/.*"
    r"|32769|3277[0-689]|32780|33282"  # OpenViBE's starts and stops, and its beep
)


def label_text(value: Any) -> str:
    """Write a label plainly: 1.0 as "1", "Stimulus/S  1" as "S1", and a missing one as ""."""
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    text = " ".join(unicodedata.normalize("NFKC", text).split())
    text = re.sub(r"^([SR]) (\d+)$", r"\1\2", re.sub("^(Stimulus|Response)/", "", text))
    text = re.sub(r"^\+?(-?\d+)[.,]0*$", r"\1", text)
    return "" if text.casefold() in _NO_LABEL else text


def set_events_from_samples(
    recording: Recording, values: NDArray[Any], *, markers: bool, edges: Iterable[int] = ()
) -> None:
    """Make an event of each run of equal values, ending a run at each of `edges` as well.

    In a channel of `markers`, 0 means that nothing happened. In a column of labels it is a class
    like any other, unless the other values are too brief to be more than cues.
    """
    runs, idle = _runs(values, edges)
    marked = [run for run in runs if run.label not in ("", "0")]
    # A value such as "none" or -1 that fills all the time between brief cues is no class either.
    cues = [run for run in runs if run.label and not idle[run.onset]]
    if idle.mean() > 0.5 and cues and not _are_stretches(cues, recording.sfreq):
        recording.events, recording.stretches = cues, False
    elif markers or not _are_stretches(marked or runs, recording.sfreq):
        recording.events, recording.stretches = marked, False
        if marked and _are_stretches(marked, recording.sfreq):
            pauses = [replace(run, is_stretch=True) for run in runs if run.label == "0"]
            recording.spare_events.append(pauses)
    else:
        recording.events, recording.stretches = [run for run in runs if run.label], True


def _runs(values: NDArray[Any], edges: Iterable[int]) -> tuple[list[Event], NDArray[np.bool_]]:
    """Return the runs of equal labels, and a mask of the samples that have the commonest."""
    distinct, indices = np.unique(values, return_inverse=True)
    labels = [label_text(value) for value in distinct]
    keys = np.unique([key(label) for label in labels], return_inverse=True)[1][indices]
    changes = sorted({0, *(np.flatnonzero(np.diff(keys)) + 1).tolist(), *edges, len(values)})
    if len(changes) > max(len(values) / 4, 20):
        raise DataError(
            "Its labels change every few samples, so they do not mark trials in a signal. Each row "
            "must be one moment in time; name the right column or channel with --label-column."
        )
    runs = [Event(a, labels[indices[a]], b - a) for a, b in pairwise(changes)]
    return runs, keys == np.bincount(keys).argmax()


def _are_stretches(runs: list[Event], sfreq: float) -> bool:
    return bool(np.median([run.duration for run in runs]) >= _PULSE_S * sfreq)


def add_annotation(recording: Recording, onset: int, duration: int, text: str) -> None:
    """Take in an annotation: a break in the recording, an artefact mark, or an event."""
    label = label_text(text)
    if _BREAK.fullmatch(label) or _ARTEFACT.fullmatch(label):
        recording.spare_events = recording.spare_events or [[]]
        recording.spare_events[0].append(Event(onset, label, duration, is_mark=True))
    if _BREAK.fullmatch(label):
        recording.breaks.append(min(max(onset, 0), recording.samples))
    elif _ARTEFACT.fullmatch(label):
        recording.artefacts.append((onset, onset + max(duration, 1)))
        if label.casefold() == "bad_acq_skip":  # MNE fills such a gap with zeros
            recording.signal[:, max(onset, 0) : onset + duration] = np.nan
    elif label:
        code = label[1:] if re.fullmatch(r"S\d+", label) else ""  # BrainVision's stimulus number
        recording.events.append(Event(onset, label, duration, code))


def class_names(options: ReadOptions) -> dict[str, str]:
    """Return the user's classes as {key of an event: class name}, in the user's order."""
    names: dict[str, str] = {}
    for word in options.classes:
        event, _, name = (part.strip() for part in word.partition("="))
        if not event or key(label_text(event)) in names:
            raise DataError(
                f"--classes has {word!r}, whose event is missing or repeated. Write each event "
                "once, as EVENT or EVENT=NAME."
            )
        names[key(label_text(event))] = name or event
    return names


def choose_events(recording: Recording, options: ReadOptions) -> tuple[list[Event], list[str]]:
    """Return the events that are trials, labelled with their class, and the classes in order."""
    spelling = _spellings(event.label for event in recording.events if event.label != UNLABELLED)
    names = class_names(options)
    if names:  # a class may be met under its own name as well, unless that is just another code
        names |= {key(n): n for n in names.values() if key(n) not in names and not n.isdecimal()}
    else:
        names = {key(name): name for name in _default_classes(recording, spelling.values())}
    if options.rest and REST in spelling:
        names.setdefault(REST, spelling[REST])
    wanted = {
        event for event, name in class_names(options).items() if name not in recording.reserved
    }
    events = recording.events + _named_spare_events(recording, wanted)
    chosen = [
        replace(event, label=name)
        for event in sorted(events, key=lambda event: event.onset)
        if (name := names.get(key(event.code)) or names.get(key(event.label)))
    ]
    found = {event.label for event in chosen}
    once = {(event.onset, event.label): event for event in chosen}
    return list(once.values()), [name for name in dict.fromkeys(names.values()) if name in found]


def _named_spare_events(recording: Recording, wanted: set[str]) -> list[Event]:
    """Return the events that the user named and only another source has: the fullest first."""

    def keys(events: list[Event]) -> set[str]:
        return {key(text) for text in {t for event in events for t in (event.label, event.code)}}

    found: list[Event] = []
    wanted = wanted - keys(recording.events)
    sources = recording.spare_events if wanted else []
    for events in sorted(sources, key=lambda events: -len(wanted & keys(events))):
        found += [event for event in events if wanted & {key(event.label), key(event.code)}]
        wanted = wanted - keys(events)
    return found


def is_bookkeeping(label: str) -> bool:
    """Say whether an event only marks the course of an experiment, as "trial start" does."""
    return bool(_BOOKKEEPING.fullmatch(key(label)))


def without_umbrellas(events: list[Event]) -> list[Event]:
    """Leave out a label such as "trial" that only ever comes together with one of the classes."""
    together = defaultdict(set)
    for event in events:
        together[event.onset].add(event.label)
    company = defaultdict(set)
    for labels in together.values():
        for label in labels:
            company[label].add(frozenset(labels - {label}))
    umbrellas = {label for label, sets in company.items() if len(sets) > 1 and all(sets)}
    if any(labels <= umbrellas for labels in together.values()):
        return events
    return [event for event in events if event.label not in umbrellas]


def _spellings(labels: Iterable[str]) -> dict[str, str]:
    """Return {key: its commonest spelling}."""
    return {key(label): label for label, _ in reversed(Counter(labels).most_common())}


def _default_classes(recording: Recording, labels: Iterable[str]) -> list[str]:
    if recording.classes:
        return list(recording.classes)
    ordered = sorted(labels, key=natural_order)
    cued = not recording.stretches and not recording.trial_span
    other = [label for label in ordered if cued and is_bookkeeping(label)]
    in_turn = [event.label for event in recording.events]
    if recording.stretches and len(ordered) > 2 and all("0" in p for p in pairwise(in_turn)):
        other.append("0")  # it fills every pause between the others
    if other:
        recording.notes.append(f"Not taken for classes: {listing(other)} (--classes chooses).")
    return [label for label in ordered if label not in other]
