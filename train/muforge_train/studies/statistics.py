"""Paired tests across subjects, and the analysis of variance of a grid."""

import math
from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray
from scipy import stats

from muforge_train.studies.records import Effect, PairedTest

_NEGLIGIBLE = 1e-20  # a sum of squares of accuracies that is only rounding


def compare_pairs(
    accuracies: Mapping[str, Mapping[str, float]], within: str = ""
) -> list[PairedTest]:
    """Run a two-sided Wilcoxon signed-rank test on every pair of {name: {subject: accuracy}}.

    A pair is compared on the subjects that both have, and left out if they are fewer than two.
    `within` names what they all have in common.
    """
    tests = []
    for (first, a), (second, b) in combinations(accuracies.items(), 2):
        # Rounded, so that equal differences tie in the ranking.
        differences = np.round([a[subject] - b[subject] for subject in a if subject in b], 10)
        if len(differences) < 2:
            continue
        mean = float(differences.mean())
        wins, losses = int((differences > 0).sum()), int((differences < 0).sum())
        p = float(stats.wilcoxon(differences).pvalue) if differences.any() else 1.0
        tests.append(PairedTest(within, first, second, len(differences), mean, wins, losses, p, p))
    corrected = holm([test.p for test in tests])
    return [replace(test, p_holm=p) for test, p in zip(tests, corrected, strict=True)]


def holm(p_values: Sequence[float]) -> list[float]:
    """Correct p-values for their number by Holm's step-down method."""
    order = np.argsort(p_values)
    scaled = np.asarray(p_values)[order] * np.arange(len(order), 0, -1)
    corrected = np.empty(len(order))
    corrected[order] = np.minimum(np.maximum.accumulate(scaled), 1)
    return [float(p) for p in corrected]


def repeated_anova(values: NDArray[np.float64], factors: Sequence[str]) -> list[Effect]:
    """Test each factor, and each pair of them, in `values` of shape (units, *levels).

    Every unit (a subject) is measured at every point, so an effect is judged against how much it
    varies from unit to unit. F and p are None where it does not vary.
    """
    axes = [axis for axis in range(1, values.ndim) if values.shape[axis] > 1]
    effects = []
    for effect in [*combinations(axes, 1), *combinations(axes, 2)] if len(values) > 1 else []:
        df = math.prod(values.shape[axis] - 1 for axis in effect)
        error_df = df * (len(values) - 1)
        error = _sum_of_squares(values, (0, *effect)) / error_df
        f = _sum_of_squares(values, effect) / df / error if error > _NEGLIGIBLE else None
        p = None if f is None else float(stats.f.sf(f, df, error_df))
        effects.append(Effect(" x ".join(factors[axis - 1] for axis in effect), df, error_df, f, p))
    return effects


def _sum_of_squares(values: NDArray[np.float64], axes: Sequence[int]) -> float:
    """Return the part of the variation that belongs to these axes together, and to no fewer."""
    rest = tuple(axis for axis in range(values.ndim) if axis not in axes)
    effect = values.mean(axis=rest, keepdims=True)
    for axis in axes:
        effect = effect - effect.mean(axis=axis, keepdims=True)
    return float((effect**2).sum() * values.size / effect.size)
