"""g.tec's stroke rehabilitation recordings for BR41N.IO, named like P1_pre_training.mat."""

import re
from dataclasses import replace
from pathlib import Path

from muforge_train.recordings.recording import Recording

_STEM = re.compile(r"(P\d+)_(pre|post)_(training|test)$")


def subject_and_session(path: Path) -> tuple[str, str] | None:
    """Each patient has a training and a test run, before and after the therapy."""
    match = _STEM.search(path.stem)
    return (match[1], f"{match[2]}_{match[3]}") if match else None


def complete(recording: Recording, stem: str) -> None:
    """`trig` is held for the whole of a trial, which is thus one trial and no stretch."""
    match = _STEM.search(stem)
    if match and {event.label for event in recording.events} == {"1", "-1"}:
        part = match[3].removesuffix("ing")
        recording.events = [replace(event, duration=0, part=part) for event in recording.events]
        recording.dataset = "g.tec's stroke rehabilitation set"
        recording.notes.append(
            "1 is left and -1 right. Times count from a trial's start, and its cue comes 2 s "
            "later: try --window 2.5 6.5."
        )
