"""The rule that turns a stream of probabilities into commands, and the choice of its settings.

firmware/signal/mf_decision.h has the same rule for the chip.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from msgspec import Struct
from msgspec.structs import replace as changed
from numpy.typing import NDArray

from muforge_train.continuous import (
    FEWEST_IDLE_S,
    NO_COMMAND,
    CommandScores,
    Decisions,
    idle_seconds,
    score_commands,
    task_accuracy,
)
from muforge_train.errors import DataError

RELEASE = 0.75
_EVIDENCE_S = (0.5, 1.0, 2.0)
_REFRACTORY_S = (2.0, 3.0, 4.0)
_THRESHOLDS = 1 / (1 + np.exp(-np.arange(5.0, -1.0, -0.075)))  # from 0.993 down to 0.28
_NEGLIGIBLE_MERIT = 0.02
_COST_OF_WRONG, _COST_OF_A_SECOND = 2.0, 0.1  # in hits


class CommandRule(Struct, frozen=True, kw_only=True):
    """Evidence is a class's probability, averaged with the time constant `evidence_s`.

    A command fires when a task's evidence reaches `threshold`. No other fires for `refractory_s`,
    and the same one not before its evidence has fallen below `release` times the threshold.
    `idle` is the class that never fires; past the last class, it is an unseen logit of zero.
    """

    idle: int
    evidence_s: float
    threshold: float
    refractory_s: float
    release: float = RELEASE

    def newest_weight(self, hop_s: float) -> float:
        return -math.expm1(-hop_s / self.evidence_s)

    def refractory_hops(self, hop_s: float) -> int:
        return max(1, round(self.refractory_s / hop_s))


class Calibration(Struct, frozen=True):
    """A rule, the rate that it was chosen for, and how it did on the signal that chose it."""

    rule: CommandRule
    false_per_minute: float
    idle_minutes: float
    held_out: CommandScores
    held_out_accuracy: float | None


def class_probabilities(logits: NDArray[Any], idle: int) -> NDArray[np.float64]:
    """Return the softmax of each row, in which an `idle` past the last class has a logit of 0."""
    classes = logits.shape[1]
    every = np.pad(logits.astype(np.float64), [(0, 0), (0, int(idle == classes))])
    powers = np.exp(every - every.max(axis=1, keepdims=True))
    return np.asarray(powers / powers.sum(axis=1, keepdims=True))[:, :classes]


def commands(
    rule: CommandRule, probabilities: NDArray[Any], good: NDArray[np.bool_], hop_s: float
) -> NDArray[np.int64]:
    """Return the command of each decision. A decision that is not `good` wipes the evidence."""
    return _fire(rule, _evidence(rule, probabilities, good, hop_s), hop_s)


def _evidence(
    rule: CommandRule, probabilities: NDArray[Any], good: NDArray[np.bool_], hop_s: float
) -> NDArray[np.float64]:
    evidence, weight = np.zeros((len(good) + 1, probabilities.shape[1])), rule.newest_weight(hop_s)
    for index in np.flatnonzero(good):
        evidence[index + 1] = evidence[index] + weight * (probabilities[index] - evidence[index])
    evidence[:, rule.idle : rule.idle + 1] = 0
    return evidence[1:]


def _fire(rule: CommandRule, evidence: NDArray[np.float64], hop_s: float) -> NDArray[np.int64]:
    fired, hops = np.full(len(evidence), NO_COMMAND), rule.refractory_hops(hop_s)
    releases = np.cumsum(evidence < rule.release * rule.threshold, axis=0)
    best, last = evidence.argmax(axis=1), -hops
    for index in np.flatnonzero(evidence.max(axis=1) >= rule.threshold).tolist():
        task = best[index]
        held = last >= 0 and fired[last] == task and releases[index, task] == releases[last, task]
        if index >= last + hops and not held:
            fired[index], last = task, index
    return fired


def choose_rule(
    held_out: Sequence[Decisions], idle: int, hop_s: float, false_per_minute: float
) -> Calibration:
    """Return the rule that answers tasks best, of those that keep to the rate with a margin.

    The margin is one standard deviation of the count of false commands, which is Poisson's. And
    the threshold goes no lower than it pays to.
    """
    minutes = idle_seconds(held_out) / 60
    if 60 * minutes < FEWEST_IDLE_S:
        raise DataError(
            f"--self-paced sets its threshold on idle time, and the training recordings have "
            f"{60 * minutes:.0f} s of it. Record pauses of 6 s or more between tasks."
        )
    most = (math.sqrt(false_per_minute * minutes + 0.25) - 0.5) ** 2  # n + sqrt(n) is the budget
    ladders = []
    for evidence_s, refractory_s in product(_EVIDENCE_S, _REFRACTORY_S):
        rule = CommandRule(idle=idle, evidence_s=evidence_s, threshold=1, refractory_s=refractory_s)
        ladders.append(_lower_threshold(rule, held_out, hop_s, most / minutes))
    # The mean over a ladder's last rungs is steadier than the last alone.
    best = max(ladders, key=lambda rungs: np.mean([_merit(scores) for _, scores in rungs[-4:]]))
    enough = max(_merit(scores) for _, scores in best) - _NEGLIGIBLE_MERIT
    rule, scores = next(rung for rung in best if _merit(rung[1]) >= enough)
    return Calibration(rule, false_per_minute, minutes, scores, task_accuracy(held_out, idle))


def _lower_threshold(
    start: CommandRule, held_out: Sequence[Decisions], hop_s: float, most_per_minute: float
) -> list[tuple[CommandRule, CommandScores]]:
    """Try ever lower thresholds, and stop before the first with too many false commands."""
    evidence = [
        _evidence(start, each.probabilities, np.ones(len(each.times_s), bool), hop_s)
        for each in held_out
    ]
    rungs: list[tuple[CommandRule, CommandScores]] = []
    for threshold in _THRESHOLDS.tolist():
        rule = changed(start, threshold=round(threshold, 4))
        fired = [_fire(rule, own, hop_s) for own in evidence]
        scores = score_commands(
            [replace(d, commands=c) for d, c in zip(held_out, fired, strict=True)]
        )
        if rungs and (scores.false_per_minute or 0) > most_per_minute:
            break
        rungs.append((rule, scores))
    return rungs


def _merit(scores: CommandScores) -> float:
    worth = 1 - _COST_OF_A_SECOND * (scores.latency_s or 0)
    return worth * (scores.hits or 0) - _COST_OF_WRONG * (scores.wrong or 0)
