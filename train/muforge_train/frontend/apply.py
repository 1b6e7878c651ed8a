"""Run a front end on trials, in double precision: the reference for the generated C."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from muforge_train.errors import DataError
from muforge_train.frontend.base import Array, FrontEnd, Stage

BATCH_VALUES = 2_000_000  # bounds the double-precision copies, whatever the number of trials


def apply_front_end(
    front_end: FrontEnd,
    signals: NDArray[Any],
    lead_samples: int = 0,
    sessions: NDArray[Any] | None = None,
) -> NDArray[np.float32]:
    """Turn (trials, channels, lead + window) in microvolts into (trials, *input_shape).

    `sessions` has a label per trial and is for training trials only: Euclidean alignment then
    whitens each session by its own covariance, where it otherwise uses the stored matrix.
    """
    expected = (len(front_end.channels), lead_samples + front_end.window_samples)
    if signals.shape[1:] != expected:
        raise DataError(
            f"The front end takes trials of {expected[0]} channels x {expected[1]} samples, not "
            f"{' x '.join(map(str, signals.shape[1:]))}. Use the channels, rate and window that "
            "it was trained with."
        )
    windows = np.empty((len(signals), *front_end.input_shape), np.float32)
    if sessions is not None and any(stage.adapts for stage in front_end.stages):
        for session in np.unique(sessions):
            own = signals[sessions == session]
            windows[sessions == session] = apply_front_end(
                adapt_front_end(front_end, own), own, lead_samples
            )
        return windows
    batch = max(1, BATCH_VALUES // max(signals[:1].size, windows[:1].size, 1))
    for start in range(0, len(signals), batch):
        windows[start : start + batch] = run_stages(front_end, signals[start : start + batch])
    return windows


def run_stages(front_end: FrontEnd, signals: NDArray[Any]) -> Array:
    """Run every stage on (trials, channels, samples) whose windows end at the last sample."""
    values = run_in_turn(front_end.sample_stages, signals.astype(np.float64))
    return run_in_turn(front_end.window_stages, values[..., -front_end.output_samples :])


def adapt_front_end(front_end: FrontEnd, signals: NDArray[Any]) -> FrontEnd:
    """Refit the alignment, if any, to these signals. What the network has learned on stays."""
    stages = list(front_end.stages)
    for index in np.flatnonzero([stage.adapts for stage in stages]):
        before = run_stages(replace(front_end, stages=tuple(stages[:index])), signals)
        stages[index] = stages[index].adapted(before)
    return replace(front_end, stages=tuple(stages))


def run_in_turn(stages: Sequence[Stage], values: Array) -> Array:
    """Run stages on (trials, rows, samples)."""
    for stage in stages:
        values = stage.apply(values)
    return values
