"""Unbroken signal with its tasks, and the scores of a decoder that follows it with no cue."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from muforge_train.trials import Trials

STRETCHES_FILE = "test_recordings.npz"
NO_COMMAND = -1
SETTLING_S = 1.0  # after a task's start, before its decisions count
LATE_S = 1.5  # after a task's end, in which a command still answers it
WARNING_S = 2.0  # before a task, when its cue may already be shown
LONGEST_BRIDGE_S = 0.25  # the front end holds the last value over a gap up to this long
FEWEST_IDLE_S = 10.0  # from which a rate of false commands is stated
ADDED_IDLE = "(idle)"  # the class that self-paced training adds, where the user has none for it
_IDLE_NAMES = ("rest", "idle")


class Task(NamedTuple):
    """`label` is an index into the classes."""

    start_s: float
    end_s: float
    label: int


@dataclass(frozen=True, eq=False)
class Stretch:
    """(channels, samples) in microvolts, with no break. Outside its tasks the user is idle."""

    file: str
    session: str
    signal: NDArray[np.float32]
    tasks: list[Task]  # timed from the stretch's first sample

    def between(self, start_s: float, end_s: float, sfreq: float) -> "Stretch":
        """Return a part, with what it holds of the tasks."""
        tasks = [
            Task(task.start_s - start_s, min(task.end_s, end_s) - start_s, task.label)
            for task in self.tasks
            if task.end_s > start_s and task.start_s < end_s
        ]
        signal = self.signal[:, round(start_s * sfreq) : round(end_s * sfreq)]
        return replace(self, signal=signal, tasks=tasks)


@dataclass(frozen=True, eq=False)
class Decisions:
    """What a decoder made of a stretch. Each array has a row for each decision."""

    tasks: list[Task]
    times_s: NDArray[np.float64]  # of the ends of their windows
    probabilities: NDArray[Any]
    commands: NDArray[Any]  # a class, or NO_COMMAND


class CommandScores(Struct, frozen=True):
    """`hits` and `wrong` are the shares of tasks whose first command is right and wrong."""

    hits: float | None = None
    wrong: float | None = None
    false_per_minute: float | None = None
    latency_s: float | None = None


def session_names(trials: Trials) -> NDArray[np.str_]:
    """Return a name for each trial's session that differs between subjects too."""
    return np.char.add(np.char.add(trials.subjects, "/"), trials.sessions)


def idle_class(classes: Sequence[str]) -> int:
    """Return the index of the class that stands for no task, or else the one after the last."""
    return next((i for i, name in enumerate(classes) if name.lower() in _IDLE_NAMES), len(classes))


def task_picks(probabilities: NDArray[Any], idle: int) -> NDArray[np.int64]:
    """Return the likeliest task of each decision. A lone task competes with idling instead."""
    classes = np.arange(probabilities.shape[1])
    rivals = classes[classes != idle] if len(classes) > 2 else classes
    return np.asarray(rivals[probabilities[:, rivals].argmax(axis=1)])


def task_accuracy(followed: Sequence[Decisions], idle: int) -> float | None:
    """Of the decisions during tasks, return the share whose likeliest task is the right one."""
    right: list[bool] = []
    for each in followed:
        picks = task_picks(each.probabilities, idle)
        for task in each.tasks:
            during = _within(each.times_s, task.start_s + SETTLING_S, task.end_s)
            right += (picks[during] == task.label).tolist()
    return float(np.mean(right)) if right else None


def score_commands(followed: Sequence[Decisions]) -> CommandScores:
    """Score the first command of each task, and the commands of idle time."""
    tasks, false, right, delays = 0, 0, [], []
    for each in followed:
        fired = each.commands != NO_COMMAND
        times_s, commands = each.times_s[fired], each.commands[fired]
        false += int(_is_idle(times_s, each.tasks).sum())
        for task in each.tasks:
            tasks += bool(_within(each.times_s, task.start_s, task.end_s).any())
            for first in np.flatnonzero(_within(times_s, task.start_s, task.end_s + LATE_S))[:1]:
                right.append(bool(commands[first] == task.label))
                delays.append(times_s[first] - task.start_s)
    tasks, idle_s = max(tasks, len(right)), idle_seconds(followed)
    return CommandScores(
        hits=sum(right) / tasks if tasks else None,
        wrong=(len(right) - sum(right)) / tasks if tasks else None,
        false_per_minute=60 * false / idle_s if idle_s >= FEWEST_IDLE_S else None,
        latency_s=float(np.median(delays)) if delays else None,
    )


def idle_seconds(followed: Sequence[Decisions]) -> float:
    """Return the time in which any command is a false one."""
    return sum(
        float(np.diff(each.times_s)[_is_idle(each.times_s[1:], each.tasks)].sum())
        for each in followed
    )


def _within(times_s: NDArray[np.float64], start_s: float, end_s: float) -> NDArray[np.bool_]:
    return (times_s >= start_s) & (times_s <= end_s)


def _is_idle(times_s: NDArray[np.float64], tasks: Sequence[Task]) -> NDArray[np.bool_]:
    starts = np.sort([task.start_s - WARNING_S for task in tasks])
    ends = np.sort([task.end_s + LATE_S for task in tasks])
    return np.asarray(np.searchsorted(starts, times_s, "right") == np.searchsorted(ends, times_s))


def save_stretches(path: Path, stretches: Sequence[Stretch]) -> None:
    arrays: dict[str, Any] = {
        "names": np.array([(s.file, s.session) for s in stretches], dtype=str)
    }
    for index, each in enumerate(stretches):
        arrays |= {f"signal{index}": each.signal, f"tasks{index}": np.array(each.tasks, float)}
    np.savez(path, **arrays)


def load_stretches(path: Path) -> list[Stretch]:
    with np.load(path, allow_pickle=False) as stored:
        return [
            Stretch(
                file,
                session,
                stored[f"signal{index}"],
                [Task(start, end, int(k)) for start, end, k in stored[f"tasks{index}"].tolist()],
            )
            for index, (file, session) in enumerate(stored["names"].tolist())
        ]
