"""How well a model's outputs, as (windows, outputs), keep those of its float form.

Each output is judged in its own unit, and each window by itself. So a large output cannot hide the
loss of a small one, nor one large window the loss of all others.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from muforge_export.arrays import Array, flattened
from muforge_export.graph import TfliteGraph
from muforge_export.operators import Trait

# What the outputs are. Without labels or class names that cannot always be told.
Task = Literal["classification", "regression", "unknown"]

# A relative error above this is a wrong answer, and no longer a noisy one.
SPOILT = 0.5
_FEWEST_FOR_A_SPREAD = 8
_SURE, _HARMLESS = 0.9, 0.04
_TRIMMED = 0.05
_FLOAT_NOISE = 1e-5
_SAME_FUNCTION = 0.02
_UNLIKE_SIZES = 30
# That another output is the largest in this share of the windows does not make it a class.
_STRAY = 0.02
_ON_GRID, _STEPS_OF_NOISE = 1e-3, 8


@dataclass(frozen=True)
class Meaning:
    """What outputs stand for. Probabilities share one unit.

    A reference that is itself quantized has a `step`, and cannot be matched closer than a few.
    """

    task: Task = "unknown"
    probabilities: bool = False
    step: float = 0.0

    @property
    def by_output(self) -> "tuple[tuple[slice, Meaning], ...]":
        """The columns and the meaning of each output tensor."""
        return ((slice(None), self),)

    @property
    def scores(self) -> slice:
        """The columns that pick a class."""
        return slice(None)

    def picks(self, outputs: Array, reference: Array) -> Array:
        """The class of each window. A lone output is the second class's probability or logit."""
        if outputs.shape[1] > 1:
            return np.asarray(outputs.argmax(axis=1))
        return (outputs[:, 0] > _threshold(reference)).astype(np.int64)

    def are_scores(self, reference: Array) -> bool:
        """Tell whether the outputs are known to be, or behave as, the scores of classes."""
        if self.task != "unknown":
            return self.task == "classification"
        others = len(reference) - np.bincount(reference.argmax(axis=1)).max()
        return bool(others > max(_STRAY * len(reference), 1)) and not _unlike(reference)

    def yardstick(self, reference: Array) -> Array:
        """Return the size of error that would leave nothing of each value.

        That is its output's usual spread, or more for a value that is far from usual, and for
        scores whose best class is far ahead.
        """
        reference = reference.astype(np.float64)
        size = np.maximum(_spread(reference), np.abs(reference - np.median(reference, axis=0)))
        if self.probabilities:
            size = np.maximum(size, reference.std(axis=0).max())
        is_scores = self.are_scores(reference)
        if is_scores and reference.shape[1] > 1:
            second, first = np.partition(reference, -2, axis=1)[:, -2:].T
            size = np.maximum(size, (first - second)[:, None])
        elif is_scores:
            size = np.maximum(size, np.abs(reference - _threshold(reference)))
        return np.asarray(np.maximum(size, _STEPS_OF_NOISE * self.step))

    def relative_errors(self, reference: Array, found: Array) -> Array:
        """Return each value's error over its yardstick, up to 1."""
        errors = np.fmin(np.abs(found - reference) / self.yardstick(reference), 1)
        if self.task == "classification":
            # A score that saturates does no harm where both models are sure of the same class.
            sure = [self._class_probabilities(x, reference) > _SURE for x in (reference, found)]
            harmless = (sure[0] & sure[1]).any(axis=1)
            errors[harmless] = np.minimum(errors[harmless], _HARMLESS)
        return np.asarray(errors)

    def _class_probabilities(self, outputs: Array, reference: Array) -> Array:
        if outputs.shape[1] == 1:
            is_probability = bool(_threshold(reference))
            outputs = np.hstack([is_probability - outputs * is_probability, outputs])
        else:
            is_probability = self.probabilities
        if is_probability:
            return outputs
        weights = np.exp(outputs - outputs.max(axis=1, keepdims=True))
        return np.asarray(weights / weights.sum(axis=1, keepdims=True))


@dataclass(frozen=True, kw_only=True)
class Meanings(Meaning):
    """Several outputs side by side, each judged as what it is. The `main` one has classes."""

    parts: tuple[tuple[slice, Meaning], ...]
    main: int

    @property
    def by_output(self) -> tuple[tuple[slice, Meaning], ...]:
        return self.parts

    @property
    def scores(self) -> slice:
        return self.parts[self.main][0]

    def picks(self, outputs: Array, reference: Array) -> Array:
        columns, meaning = self.parts[self.main]
        return meaning.picks(outputs[:, columns], reference[:, columns])

    def yardstick(self, reference: Array) -> Array:
        return np.hstack([each.yardstick(reference[:, columns]) for columns, each in self.parts])

    def relative_errors(self, reference: Array, found: Array) -> Array:
        return np.hstack([m.relative_errors(reference[:, c], found[:, c]) for c, m in self.parts])


def guess_task(outputs: Array) -> Task:
    """Tell from float outputs alone what they are, where that is plain."""
    if _sum_to_one(outputs):
        return "classification"
    if len(outputs) < _FEWEST_FOR_A_SPREAD:
        return "unknown"
    if outputs.shape[1] > 1:
        return "regression" if _unlike(outputs) else "unknown"
    may_be_a_score = _threshold(outputs) or outputs.min() < 0 < outputs.max()
    return "unknown" if may_be_a_score else "regression"


def meaning_of(graph: TfliteGraph, reference: Array, task: Task, labelled: int = 0) -> Meaning:
    """Tell what a graph's outputs are, given its float form's and the task of the labelled one."""
    parts, start = [], 0
    for index, tensor in enumerate(graph.output_port.tensors):
        columns = slice(start, start + tensor.size)
        values, start = reference[:, columns], columns.stop
        own = task if index == labelled or task == "regression" else guess_task(values)
        off_grid = np.abs(tensor.dequantize(tensor.quantize(values)) - values).max() / tensor.scale
        is_rounded = tensor.dtype == "int8" and off_grid < _ON_GRID
        probabilities = _ends_in_probabilities(graph, tensor.name) or _sum_to_one(values)
        parts.append((columns, Meaning(own, probabilities, is_rounded * tensor.scale)))
    return parts[0][1] if len(parts) == 1 else Meanings(task, parts=tuple(parts), main=labelled)


def _ends_in_probabilities(graph: TfliteGraph, name: str) -> bool:
    makers = {node.output: node for node in graph.nodes}
    while (node := makers.get(name)) and (node.has(Trait.DATA_MOVEMENT) or "QUANTIZE" in node.op):
        name = node.inputs[0]
    return bool(node and node.op in ("SOFTMAX", "LOGISTIC"))


def differing_windows(expected: Array, found: Array, usual: Array | None = None) -> int:
    """Count the windows on which two float forms of a model differ by more than rounding.

    `usual` has more outputs of the model, to tell their sizes by.
    """
    found = flattened(found)
    if found.shape != expected.shape:
        return len(expected)
    usual = expected if usual is None else np.concatenate([expected, usual])
    usual = np.nan_to_num(usual, posinf=0, neginf=0).astype(np.float64)
    size = Meaning("regression").yardstick(usual)[: len(expected)]
    rounding = _FLOAT_NOISE * (np.abs(usual) + 0.1 * np.abs(usual).max(axis=1, keepdims=True))
    with np.errstate(invalid="ignore"):
        same = np.abs(found - expected) <= _SAME_FUNCTION * size + rounding[: len(expected)]
    return int((~same & np.isfinite(expected)).any(axis=1).sum())


def _threshold(reference: Array) -> float:
    return 0.5 if reference.min() >= 0 and reference.max() <= 1 else 0.0


def _unlike(outputs: Array) -> bool:
    """Tell whether outputs are of such different sizes that they cannot be scores of classes."""
    sizes = np.abs(outputs).mean(axis=0)
    is_unlike = sizes.max() > _UNLIKE_SIZES * sizes[sizes > 0].min(initial=np.inf)
    may_be_probabilities = _threshold(outputs) or outputs.max() <= 0  # or their logarithms
    return bool(is_unlike and not may_be_probabilities)


def _sum_to_one(outputs: Array) -> bool:
    total = outputs.sum(axis=1)
    return bool(outputs.shape[1] > 1 and outputs.min() >= 0 and np.abs(total - 1).max() < 1e-3)


def _spread(reference: Array) -> Array:
    """Return each output's deviation with its tails pulled in. A constant one has only its size."""
    size = np.sqrt(np.square(reference).mean(axis=0))
    spread = np.where(size > 0, size, size.max() or 1.0)
    if len(reference) >= _FEWEST_FOR_A_SPREAD:
        low = np.quantile(reference, _TRIMMED, axis=0, method="higher")
        high = np.quantile(reference, 1 - _TRIMMED, axis=0, method="lower")
        for values in (reference, np.clip(reference, low, high)):
            deviation = values.std(axis=0)
            varies = deviation > _FLOAT_NOISE / 10 * np.abs(values).max(axis=0)
            spread = np.where(varies, deviation, spread)
    return np.asarray(spread)
