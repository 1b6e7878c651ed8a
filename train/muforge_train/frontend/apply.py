"""Run a front end on trials, in double precision: the reference for the generated C."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import signal

from muforge_train.errors import DataError
from muforge_train.frontend import description as d
from muforge_train.frontend.description import Array, FrontEnd
from muforge_train.frontend.spatial import whitening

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
    if sessions is not None and any(map(_aligns, front_end.stages)):
        for session in np.unique(sessions):
            own = signals[sessions == session]
            windows[sessions == session] = apply_front_end(
                realign(front_end, own), own, lead_samples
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


def realign(front_end: FrontEnd, signals: NDArray[Any]) -> FrontEnd:
    """Return the front end with its alignment, if it has one, fitted to these signals."""
    stages = list(front_end.stages)
    for index in np.flatnonzero([_aligns(stage) for stage in stages]):
        before = run_stages(replace(front_end, stages=tuple(stages[:index])), signals)
        stages[index] = d.Spatial(whitening(before), aligns=True)
    return replace(front_end, stages=tuple(stages))


def run_in_turn(stages: Sequence[d.Stage], values: Array) -> Array:
    """Run stages on (trials, rows, samples)."""
    for stage in stages:
        values = _RUNNERS[type(stage)](stage, values)
    return values


def _aligns(stage: d.Stage) -> bool:
    return isinstance(stage, d.Spatial) and stage.aligns


def _hold(values: Array) -> Array:
    """Fill each gap with the value before it; a gap at the start takes the value after it."""
    present = np.isfinite(values)
    if present.all():
        return values
    first = present.argmax(-1, keepdims=True)
    newest = np.maximum.accumulate(np.where(present, np.arange(values.shape[-1]), first), axis=-1)
    return np.take_along_axis(np.where(present, values, 0.0), newest, axis=-1)


def _repair(stage: d.Repair, values: Array) -> Array:
    values = _hold(values)
    steps = np.diff(values, prepend=values[..., :1])
    jumps = abs(steps) > stage.max_jump_uv
    if not jumps.any():
        return values
    # A first sample such as 1e30 would swallow every step that is added to it.
    level = np.where(abs(values[..., :1]) < 1e9, values[..., :1], 0.0)
    return np.asarray(level + np.where(jumps, 0.0, steps).cumsum(-1))


def _median_fill(stage: d.MedianFill, values: Array) -> Array:
    filled = values.copy()
    half = stage.taps // 2
    for *row, sample in np.argwhere(~np.isfinite(values)):
        around = values[tuple(row)][max(0, sample - half) : sample + half + 1]
        if (present := around[np.isfinite(around)]).size:
            filled[(*row, sample)] = np.median(present)
    return _hold(filled)


def _filter(stage: d.Filter, values: Array) -> Array:
    sos = stage.sos
    if stage.zero_phase:
        pad = min(values.shape[-1] - 1, 3 * (2 * len(sos) + 1))
        return np.asarray(signal.sosfiltfilt(sos, values, padlen=pad))
    # By linearity, this is the filter started as if the first sample had always stood.
    dc_gain = np.prod(sos[:, :3].sum(1) / sos[:, 3:].sum(1))
    return np.asarray(signal.sosfilt(sos, values - values[..., :1]) + dc_gain * values[..., :1])


def _decimate(stage: d.Decimate, values: Array) -> Array:
    # The first sample is kept too, so that a later filter starts from the same steady state.
    kept = np.arange(values.shape[-1] - 1, -stage.factor, -stage.factor)[::-1]
    return values[..., kept.clip(0)]


def _resample(stage: d.Resample, values: Array) -> Array:
    # The phases of a polyphase filter differ slightly in gain, which would turn offset into ripple.
    level = values.mean(-1, keepdims=True)
    resampled = signal.resample_poly(values - level, stage.up, stage.down, axis=-1, padtype="edge")
    return np.asarray(resampled + level)


def _normalize(stage: d.Normalize, values: Array) -> Array:
    axes = (-1,) if stage.per_row else (-2, -1)
    if stage.method == "zscore":
        values = values - values.mean(axes, keepdims=True)
        spread = values.std(axes, keepdims=True)
    else:
        if stage.method == "minmax":
            values = values - values.min(axes, keepdims=True)
        spread = abs(values).max(axes, keepdims=True)
    return np.asarray(values / np.maximum(spread, 1e-6))


def _spectrum(stage: d.Spectrum, values: Array) -> Array:
    taps = stage.real.shape[1]
    padded = np.pad(values, [(0, 0), (0, 0), (stage.pad, taps)])
    kernels = np.concatenate([stage.real, stage.imaginary]).T
    images = []
    for trial in padded:  # one at a time: the frames of a trial are `taps` times its size
        frames = sliding_window_view(trial, taps, axis=-1)[:, :: stage.step][:, : stage.columns]
        real, imaginary = np.split(np.ascontiguousarray(frames) @ kernels, 2, axis=-1)
        images.append(np.sqrt(real**2 + imaginary**2).swapaxes(1, 2).reshape(-1, stage.columns))
    return np.stack(images)


def _area_weights(before: int, after: int) -> Array:
    """Return (after, before): the share of each output cell that each input cell covers."""
    edges = np.linspace(0, before, after + 1)[:, None]
    covered = np.diff(np.clip(edges - np.arange(before), 0, 1), axis=0)
    return np.asarray(covered * after / before)


def _resize(stage: d.Resize, values: Array) -> Array:
    rows, columns = values.shape[-2:]
    return _area_weights(rows, stage.rows) @ values @ _area_weights(columns, stage.columns).T


_RUNNERS: dict[type, Callable[[Any, Array], Array]] = {
    d.Repair: _repair,
    d.MedianFill: _median_fill,
    d.Filter: _filter,
    d.Decimate: _decimate,
    d.Resample: _resample,
    d.Reference: lambda _, x: x - x.mean(-2, keepdims=True),
    d.Spatial: lambda s, x: s.matrix @ x,
    d.Scale: lambda s, x: x * s.gain[:, None] + s.offset[:, None],
    d.Clip: lambda s, x: x.clip(-s.limit, s.limit),
    d.Normalize: _normalize,
    d.Spectrum: _spectrum,
    d.Log: lambda s, x: np.log(abs(x) + s.floor),
    d.Resize: _resize,
}
