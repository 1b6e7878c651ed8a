"""PhysioNet's EEG Motor Movement/Imagery data set, whose files are named like S001R04.edf."""

import re
from pathlib import Path

from muforge_train.recordings.events import REST
from muforge_train.recordings.recording import Event, Recording

_STEM = re.compile(r"(S[01]\d\d)R(0[1-9]|1[0-4])", re.IGNORECASE)
_IMAGERY_RUNS = {4, 6, 8, 10, 12, 14}
_TASKS = {  # runs: what T1 and T2 mean in them
    (4, 8, 12): ("left", "right"),
    (6, 10, 14): ("fists", "feet"),
    (3, 7, 11): ("left_moved", "right_moved"),
    (5, 9, 13): ("fists_moved", "feet_moved"),
}


def without_real_movement(files: list[Path]) -> list[Path] | None:
    """Leave out the other runs, if there are some of imagined movement."""
    runs = {file: int(match[2]) for file in files if (match := _STEM.fullmatch(file.stem))}
    kept = [file for file in files if file not in runs or runs[file] in _IMAGERY_RUNS]
    return kept if _IMAGERY_RUNS & set(runs.values()) else None


def subject_and_session(path: Path) -> tuple[str, str] | None:
    """Each run is a session."""
    match = _STEM.fullmatch(path.stem)
    return (match[1].upper(), f"R{match[2]}") if match else None


def complete(recording: Recording, stem: str) -> None:
    """Name the classes, which depend on the run."""
    match = _STEM.fullmatch(stem)
    if not match or not {event.label for event in recording.events} <= {"T0", "T1", "T2"}:
        return
    run = int(match[2])
    first, second = next((v for runs, v in _TASKS.items() if run in runs), ("T1", "T2"))
    names = {"T0": REST, "T1": first, "T2": second}
    # The marked durations only say when the next event comes, so each is one trial.
    recording.spare_events.append([Event(event.onset, event.label) for event in recording.events])
    recording.events = [Event(event.onset, names[event.label]) for event in recording.events]
    recording.reserved = tuple(name for pair in _TASKS.values() for name in pair)
    recording.classes, recording.dataset = (first, second), "eegmmidb"
