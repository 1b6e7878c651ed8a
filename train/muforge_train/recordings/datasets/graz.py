"""The event codes and classes of the Graz motor imagery protocol, as GDF numbers them."""

from bisect import bisect
from dataclasses import replace

import numpy as np

from muforge_train.recordings.recording import UNLABELLED, Event, Recording

_CLASSES = ("left", "right", "feet", "tongue")
_LABELS = {
    str(code): name
    for number, name in enumerate(_CLASSES)
    for code in (number + 1, number + 769, f"{name} hand", f"both {name}", name)
}
_TRIAL_START, _WITHHELD_CUE, _REJECTED, _NEW_RUN = "768", "783", "1023", "32766"
_CUES = {*map(str, range(769, 781)), _WITHHELD_CUE}
_NAME = "a Graz-style recording"


def decode_events(recording: Recording) -> None:
    """Interpret GDF's event codes, if the recording uses them: cues, artefacts and new runs."""
    codes = {event.label for event in recording.events}
    all_gdf = all(code.isdecimal() and int(code) > 255 for code in codes)
    if not codes & _CUES or not (_TRIAL_START in codes or all_gdf):
        return

    def onsets(code: str) -> list[int]:
        return sorted(event.onset for event in recording.events if event.label == code)

    starts = onsets(_TRIAL_START) or sorted(e.onset for e in recording.events if e.label in _CUES)
    rejected = {bisect(starts, onset) for onset in onsets(_REJECTED)}
    recording.breaks += onsets(_NEW_RUN)
    others = [replace(event, duration=0) for event in recording.events if event.label not in _CUES]
    recording.spare_events.append(others)
    recording.events = [
        Event(
            event.onset,
            UNLABELLED if event.label == _WITHHELD_CUE else event.label,
            artefact=bisect(starts, event.onset) in rejected,
        )
        for event in sorted(recording.events, key=lambda event: event.onset)
        if event.label in _CUES
    ]
    # Between runs, every channel holds the lowest value that the file can store.
    lowest = (recording.signal == recording.signal.min(axis=1, keepdims=True)).all(axis=0)
    lowest &= np.r_[lowest[1:], False] | np.r_[False, lowest[:-1]]
    recording.signal[:, lowest] = np.nan
    recording.dataset = recording.dataset or _NAME


def complete(recording: Recording, _stem: str) -> None:
    """Name the classes of a recording in these codes that no data set has claimed."""
    if recording.dataset == _NAME:
        name_classes(recording)


def name_classes(recording: Recording) -> None:
    """Call the classes left, right, feet and tongue, whichever way the file numbers them."""
    labels = {event.label for event in recording.events} - {UNLABELLED}
    if labels <= set(_LABELS):  # a copy that counts from 0 keeps its numbers
        recording.classes = _CLASSES
        recording.events = [
            replace(e, label=_LABELS.get(e.label, e.label), code=e.code or e.label)
            for e in recording.events
        ]
