"""Ways to hold out training data in turn, and to score a decoder on what it did not see."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from muforge_train.command_rule import choose_rule, commands
from muforge_train.continuous import (
    FEWEST_IDLE_S,
    NO_COMMAND,
    Decisions,
    Stretch,
    idle_class,
    idle_seconds,
    score_commands,
    session_names,
    task_accuracy,
)
from muforge_train.errors import DataError
from muforge_train.fitting import Trained
from muforge_train.fitting.self_paced import HOP_S, follow, held_out_parts, sliding_trials
from muforge_train.recipes import Recipe
from muforge_train.reliance import reads_slow_signal, right_without_slow_signal
from muforge_train.trials import Trials

Outcome = dict[str, NDArray[Any]]  # what a decoder made of one fold, as arrays that can be stored
_MOST_FOLDS = 4


@dataclass(frozen=True)
class Verdict:
    """A score from 0 to 1 for each held-out trial or task, and the accuracy on them."""

    scores: NDArray[np.float64]
    accuracy: float
    distrusted: bool = False


class Folds(Protocol):
    @property
    def count(self) -> int: ...
    @property
    def description(self) -> str:
        """What is held out, as a plural noun."""

    def training(self, fold: int, recipe: Recipe) -> Trials: ...
    def outcome(self, fold: int, trained: Trained) -> Outcome: ...
    def verdict(self, outcomes: Sequence[Outcome]) -> Verdict:
        """Judge a decoder by its outcomes on the first folds."""


@dataclass(frozen=True)
class TrialFolds:
    """Trials at the cue. A decoder that reads slow signal is scored with that taken away."""

    trials: Trials
    numbers: NDArray[np.int64]  # each trial's fold
    description: str

    @property
    def count(self) -> int:
        return int(self.numbers.max()) + 1

    def training(self, fold: int, recipe: Recipe) -> Trials:
        return narrowed(self.trials.take(self.numbers != fold), recipe.default_window)

    def outcome(self, fold: int, trained: Trained) -> Outcome:
        held = narrowed(self.trials.take(self.numbers == fold), trained.recipe.default_window)
        right = trained.predict(held).argmax(axis=1) == held.labels
        return {"right": right, "unslowed": right_without_slow_signal(trained, held)}

    def verdict(self, outcomes: Sequence[Outcome]) -> Verdict:
        right, unslowed = (np.concatenate([o[k] for o in outcomes]) for k in ("right", "unslowed"))
        chance = np.bincount(self.trials.labels).max() / len(self.trials)
        distrusted = reads_slow_signal(right.mean(), unslowed.mean(), chance, len(right))
        scores = np.asarray(unslowed if distrusted else right, np.float64)
        return Verdict(scores, float(right.mean()), distrusted)


def trial_folds(trials: Trials) -> TrialFolds:
    """Hold out the most independent parts that always leave every class to train on."""
    for description, numbers in _ways_to_fold(trials):
        counts = [
            np.bincount(trials.labels[numbers != f], minlength=len(trials.classes))
            for f in set(numbers)
        ]
        if len(counts) > 1 and np.min(counts) >= 2:
            return TrialFolds(trials, np.unique(numbers, return_inverse=True)[1], description)
    raise DataError(
        "There are too few independent training trials to hold some out and choose by. Record "
        "more of each class, or name a --model and --channels."
    )


def _ways_to_fold(trials: Trials) -> Iterator[tuple[str, NDArray[np.int64]]]:
    levels = {
        "subjects": trials.subjects,
        "sessions": session_names(trials),
        "recordings": trials.files,
    }
    for description, names in levels.items():
        numbers = _in_runs(names)
        if len(set(zip(trials.groups, numbers, strict=True))) == len(set(trials.groups)):
            yield description, numbers
    yield "stretches of time", _in_runs(trials.groups)
    numbers = np.zeros(len(trials), np.int64)
    for label in np.unique(trials.labels):
        numbers[trials.labels == label] = _in_runs(trials.groups[trials.labels == label])
    _, first, group = np.unique(trials.groups, return_index=True, return_inverse=True)
    yield "stretches of each class", numbers[first][group]


def _in_runs(names: NDArray[Any]) -> NDArray[np.int64]:
    """Give each fold a run of the names, in their order of appearance."""
    places = {name: place for place, name in enumerate(dict.fromkeys(names.tolist()))}
    folds = min(len(places), _MOST_FOLDS)
    return np.array([places[name] * folds // len(places) for name in names.tolist()])


def narrowed(trials: Trials, window: tuple[float, float]) -> Trials:
    """Return the part of each trial that lies in a window. What comes before it joins the lead."""
    first = max(round((window[0] - trials.start_s) * trials.sfreq), 0)
    end = min(round((window[1] - trials.start_s) * trials.sfreq), trials.window_samples)
    if 2 * (end - first) < min(trials.window_samples, (window[1] - window[0]) * trials.sfreq):
        return trials
    return replace(
        trials,
        signals=trials.signals[..., : trials.lead_samples + end],
        lead_samples=trials.lead_samples + first,
        start_s=trials.start_s + first / trials.sfreq,
    )


class StreamFolds:
    """Continuous signal. A task scores by its first command, and its share of right decisions."""

    description = "recordings"

    def __init__(self, stretches: Sequence[Stretch], cued: Trials, false_per_minute: float) -> None:
        self.parts, self.cued = held_out_parts(stretches, cued.sfreq), cued
        self.count, self.false_per_minute = len(self.parts), false_per_minute

    def training(self, fold: int, recipe: Recipe) -> Trials:
        rest = [piece for f, part in enumerate(self.parts) if f != fold for piece in part]
        return sliding_trials(rest, self.cued)

    def outcome(self, fold: int, trained: Trained) -> Outcome:
        followed = [follow(trained, piece, self.cued) for piece in self.parts[fold]]
        return {str(i): np.c_[each.times_s, each.probabilities] for i, each in enumerate(followed)}

    def verdict(self, outcomes: Sequence[Outcome]) -> Verdict:
        followed = [
            Decisions(piece.tasks, rows[:, 0], rows[:, 1:], np.full(len(rows), NO_COMMAND))
            for part, outcome in zip(self.parts, outcomes, strict=False)
            for piece, rows in zip(part, outcome.values(), strict=True)
        ]
        idle, scores = idle_class(self.cued.classes), []
        rule = None
        if idle_seconds(followed) >= FEWEST_IDLE_S:
            rule = choose_rule(followed, idle, HOP_S, self.false_per_minute).rule
        for each in followed:
            fired = (
                commands(rule, each.probabilities, each.times_s >= 0, HOP_S)
                if rule
                else each.commands
            )
            for task in each.tasks:
                alone = [replace(each, tasks=[task], commands=fired)]
                answer = score_commands(alone)
                commanded = (1 + (answer.hits or 0) - (answer.wrong or 0)) / 2
                scores.append((2 * commanded + (task_accuracy(alone, idle) or 0)) / 3)
        return Verdict(np.array(scores), task_accuracy(followed, idle) or 0)
