"""The front end as the chip runs it over a session: watching the signal, and adapting to it."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from muforge_train.frontend.apply import BATCH_VALUES, run_in_turn
from muforge_train.frontend.base import Array, FrontEnd
from muforge_train.frontend.stages.adaptation import Adapt

# As in firmware/signal/mf_watch.h, where the causes of an alarm rank in this order.
_WEAK, _STRONG, _FLAT, _RAILED, _MISSING = range(1, 6)
_LOOKS_UNTIL_STUCK, _LOOKS_IN_A_LEVEL, _RAILED_UV = 8, 64, 1000
_LOOKS_UNJUDGED, _LOOKS_AMPLITUDE_HOLDS = 16, 32


class Follower:
    """Runs the sample stages. The filters restart for each signal; the adaptation carries on."""

    def __init__(self, front_end: FrontEnd) -> None:
        self.front_end = front_end
        self.stage = next((s for s in front_end.stages if isinstance(s, Adapt)), None)
        self.restart()

    def restart(self) -> None:
        """Forget what was learned, as for a new session."""
        self.estimate = self.stage.start if self.stage else None

    def run(self, signals: NDArray[np.float32], unread_samples: int = 0) -> Array:
        """Take (signals, channels, samples) in turn. The chip never gets the last, unread ones."""
        front_end, first = self.front_end, self.front_end.channel_stages
        values = run_in_turn(first, signals.astype(np.float64))
        if self.stage is None:
            return run_in_turn(front_end.sample_stages[len(first) :], values)
        factor = front_end.channel_decimation
        raw = signals[..., ::-factor][..., ::-1]
        values = values[..., -raw.shape[-1] :]
        alarms = bad_steps(front_end, raw, values)
        read = raw.shape[-1] - unread_samples // factor
        for own, bad in zip(values, alarms, strict=True):
            self._whiten(self.stage, own, bad, read)
        return run_in_turn(front_end.sample_stages[len(first) + 1 :], values)

    def _whiten(self, stage: Adapt, values: Array, bad: NDArray[np.bool_], read: int) -> None:
        """Whiten in place, each block by what came before it."""
        for start in range(0, values.shape[1], stage.block):
            assert self.estimate is not None
            end, whitening = start + stage.block, stage.whitening(self.estimate.covariance)
            if end <= read and not bad[start:end].any():
                self.estimate = stage.updated(self.estimate, values[:, start:end])
            values[:, start:end] = whitening @ values[:, start:end]


def windows_in_turn(
    front_end: FrontEnd, signals: NDArray[np.float32], sessions: NDArray[np.str_]
) -> NDArray[np.float32]:
    """Return the network's inputs for trials in time order, adapting anew in each session."""
    windows = np.empty((len(signals), *front_end.input_shape), np.float32)
    batch = max(1, BATCH_VALUES // max(signals[:1].size, windows[:1].size, 1))
    changes = np.flatnonzero(sessions[1:] != sessions[:-1]) + 1
    for first, end in pairwise([0, *changes.tolist(), len(signals)]):
        follower = Follower(front_end)
        for start in range(first, end, batch):
            part = slice(start, min(start + batch, end))
            values = follower.run(signals[part])[..., -front_end.output_samples :]
            windows[part] = run_in_turn(front_end.window_stages, values)
    return windows


def bad_steps(front_end: FrontEnd, raw: NDArray[np.float32], filtered: Array) -> NDArray[np.bool_]:
    """Return (signals, steps): where the chip's watch, given these values, has an alarm."""
    every, (weakest, strongest) = front_end.steps_per_look, front_end.amplitude_limits.T
    looks = np.where(np.isfinite(raw[..., ::every]), raw[..., ::every], np.inf)
    level, last = np.zeros((2, *raw.shape[:2]))
    repeats, (alarm, left) = np.zeros(raw.shape[:2]), np.zeros((2, len(raw)))
    stuck_causes = np.select(
        [np.isinf(looks), abs(looks) >= _RAILED_UV], [_MISSING, _RAILED], _FLAT
    )
    bad = np.zeros((len(raw), looks.shape[-1]), np.bool_)
    for look in range(looks.shape[-1]):
        repeats, last = (repeats + 1) * (looks[..., look] == last), looks[..., look]
        magnitude = np.minimum(abs(filtered[..., look * every]), 2 * strongest)
        level = level + (magnitude - level) / min(look + 1, _LOOKS_IN_A_LEVEL)
        causes = _STRONG * (level > strongest) + _WEAK * (level < weakest)
        causes *= look >= _LOOKS_UNJUDGED
        causes = np.where(repeats > _LOOKS_UNTIL_STUCK, stuck_causes[..., look], causes)
        cause = (causes * (strongest > 0)).max(axis=1)
        left = np.maximum(left - 1, 0)
        alarm = alarm * (left > 0)
        raised = (cause > 0) & (cause >= alarm)
        holds = np.where(cause > _STRONG, front_end.looks_held, _LOOKS_AMPLITUDE_HOLDS)
        alarm, left = np.where(raised, cause, alarm), np.where(raised, holds, left)
        bad[:, look] = alarm > 0
    return bad.repeat(every, axis=1)[:, : raw.shape[-1]]
