"""Training for commands with no cue: sliding windows over tasks and idle time, and a rule."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress, pairwise
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from muforge_train.command_rule import Calibration, choose_rule, class_probabilities
from muforge_train.continuous import (
    ADDED_IDLE,
    LATE_S,
    NO_COMMAND,
    SETTLING_S,
    Decisions,
    Stretch,
    Task,
    idle_class,
)
from muforge_train.errors import DataError
from muforge_train.fitting.trained import Fit, Trained
from muforge_train.frontend.apply import run_in_turn
from muforge_train.frontend.following import Follower
from muforge_train.recipes import Recipe
from muforge_train.recipes.variations import high_passed
from muforge_train.trials import Trials

HOP_S = 0.25  # between the decisions on held-out signal
_FEWEST_FOLDS, _MOST_FOLDS = 3, 4
_WINDOW = (1.0, 3.0)
_LOW_HZ = 6.0
_TRAINING_HOP_S = 0.5
_LEAD_S = 1.0
_OVERLAP_S = 0.25  # by which a window may reach past a task's end, or into a task while idle
_MOST_VALUES = 40_000_000  # of the training windows
_FEWEST_FALSE = 3  # the false commands that the idle time should have room for
_SPEED_UP = 5  # in epochs, as sliding windows show each moment several times


def self_paced_recipe(recipe: Recipe) -> Recipe:
    """Adapt a device recipe: a short window, and no slow signal, which mostly follows the cue.

    Early stopping goes, since every recording is held out in turn instead.
    """
    changes = {
        "default_window": list(_WINDOW),
        "training.epochs": math.ceil(recipe.training.epochs / _SPEED_UP),
        "training.validation_share": 0.0,
        "training.shift_s": 0.0,
    }
    return high_passed(recipe.changed(changes), _LOW_HZ)


def train_self_paced(
    stretches: Sequence[Stretch], cued: Trials, fit: Fit, false_per_minute: float
) -> Trained:
    """Fit a decoder to all the stretches, with a rule chosen on signal that its fits held out.

    `cued` are the trials of the same recordings, which give the classes and the window's length.
    """
    parts, held_out = held_out_parts(stretches, cued.sfreq), []
    for fold, part in enumerate(parts, start=1):
        rest = [piece for other in parts if other is not part for piece in other]
        trained = fit(sliding_trials(rest, cued), f"Held-out fit {fold} of {len(parts)}")
        held_out += [follow(trained, piece, cued) for piece in part]
    calibration = choose_rule(held_out, idle_class(cued.classes), HOP_S, false_per_minute)
    trained = fit(sliding_trials(stretches, cued), "")
    notes = (*trained.notes, *_notes(calibration))
    return replace(trained, calibration=calibration, notes=notes)


def _notes(calibration: Calibration) -> Iterator[str]:
    scores, minutes = calibration.held_out, calibration.idle_minutes
    yield (
        f"Commands fire at a threshold of {calibration.rule.threshold:.2f}. On held-out training "
        f"signal, {scores.hits or 0:.0%} of the tasks got theirs, with "
        f"{scores.false_per_minute or 0:.2f} false a minute in {minutes:.1f} idle minutes."
    )
    if (needed := _FEWEST_FALSE / calibration.false_per_minute) > minutes:
        yield f"That rate is a rough one. For a surer one, record {needed:.0f} idle minutes."


def sliding_trials(stretches: Sequence[Stretch], cued: Trials) -> Trials:
    """Return windows that lie in a task or in idle time. Those that straddle both are left out."""
    idle, sfreq = idle_class(cued.classes), cued.sfreq
    classes = (*cued.classes, ADDED_IDLE) if idle == len(cued.classes) else cued.classes
    lead = round(_LEAD_S * sfreq)
    length = lead + cued.window_samples
    values = sum(each.signal.size for each in stretches) * length
    hop = max(round(_TRAINING_HOP_S * sfreq), -(-values // _MOST_VALUES))
    signals, labels, firsts = [], [], []
    for each in stretches:
        ends = np.arange(length, each.signal.shape[1] + 1, hop)
        own = _labels(ends / sfreq, cued.window_samples / sfreq, each.tasks, idle)
        signals += [each.signal[:, end - length : end] for end in ends[own >= 0]]
        labels += own[own >= 0].tolist()
        firsts += [int(np.argmax(cued.files == each.file))] * int((own >= 0).sum())
    if lacking := [name for label, name in enumerate(classes) if labels.count(label) < 2]:
        raise DataError(
            f"--self-paced holds out each part of the training signal in turn, and "
            f"the rest then has no {', '.join(lacking)}. Record every task several times, in "
            "mixed order, with pauses of 6 s or more between them."
        )
    return replace(
        _described_as(cued, firsts),
        signals=np.stack(signals),
        labels=np.array(labels),
        classes=classes,
        lead_samples=lead,
    )


def follow(trained: Trained, stretch: Stretch, cued: Trials) -> Decisions:
    """Return the float decoder's probabilities along a stretch, filtered as a stream would be."""
    front_end = trained.front_end
    values = Follower(front_end).run(stretch.signal[None])[0]
    hop = max(1, round(HOP_S * front_end.output_sfreq))
    windows = sliding_window_view(values, front_end.output_samples, axis=1)[:, ::hop].swapaxes(0, 1)
    logits = [
        trained.logits(run_in_turn(front_end.window_stages, part).astype(np.float32))
        for part in np.array_split(windows, -(-len(windows) // 128))
    ]
    times_s = (front_end.output_samples + hop * np.arange(len(windows))) / front_end.output_sfreq
    probabilities = class_probabilities(np.concatenate(logits), len(cued.classes) + 1)
    no_commands = np.full(len(times_s), NO_COMMAND)
    return Decisions(stretch.tasks, times_s, probabilities[:, : len(cued.classes)], no_commands)


def _described_as(cued: Trials, rows: list[int]) -> Trials:
    """Return trials with the subjects, sessions and files of these rows, and no signal yet."""
    described = replace(cued, signals=cued.signals[:, :0]).take(np.array(rows))
    groups = np.unique(described.files, return_inverse=True)[1]
    return replace(described, groups=groups, starts_s=None, landmarks=None)


def _labels(ends_s: NDArray[Any], window_s: float, tasks: list[Task], idle: int) -> NDArray[Any]:
    """Return the class of the window that ends at each time, or -1 if it has none."""
    labels = np.full(len(ends_s), idle)
    for task in tasks:
        labels[(ends_s > task.start_s + _OVERLAP_S) & (ends_s < task.end_s + window_s)] = -1
    for task in tasks:
        first_s = task.start_s + min(max(SETTLING_S, window_s / 2), task.end_s - task.start_s)
        labels[(ends_s >= first_s) & (ends_s <= task.end_s + _OVERLAP_S)] = task.label
    return labels


def held_out_parts(stretches: Sequence[Stretch], sfreq: float) -> list[list[Stretch]]:
    """Part the signal into folds of neighbouring stretches, so that sessions mostly stay whole.

    Where there are too few stretches, each is cut between its tasks.
    """
    pieces = list(stretches)
    if sum(bool(each.tasks) for each in pieces) < _FEWEST_FOLDS:
        pieces = [piece for each in stretches for piece in _quarters(each, sfreq)]
    with_tasks = np.cumsum([bool(piece.tasks) for piece in pieces])
    total = max(int(with_tasks[-1]), 1)
    folds = np.maximum(with_tasks - 1, 0) * min(total, _MOST_FOLDS) // total
    return [list(compress(pieces, folds == fold)) for fold in np.unique(folds)]


def _quarters(stretch: Stretch, sfreq: float) -> Iterator[Stretch]:
    tasks = stretch.tasks
    parts = min(_MOST_FOLDS, len(tasks) // 2)
    firsts = [len(tasks) * part // parts for part in range(1, parts)]
    cuts_s = [min(tasks[first - 1].end_s + LATE_S, tasks[first].start_s) for first in firsts]
    for start_s, end_s in pairwise([0, *cuts_s, stretch.signal.shape[1] / sfreq]):
        yield stretch.between(start_s, end_s, sfreq)
