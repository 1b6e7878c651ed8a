"""A fitted front end as plain data. Training applies it, and export turns it into C."""

import json
from dataclasses import dataclass, fields
from itertools import takewhile
from math import prod
from typing import Any, Literal, Self, get_args

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Repair:
    """Hold the last value over missing samples, and take out jumps that no EEG makes."""

    max_jump_uv: float


@dataclass(frozen=True, eq=False)
class MedianFill:
    """Replace each missing sample by the median of the `taps` samples around it."""

    taps: int


@dataclass(frozen=True, eq=False)
class Filter:
    """Second-order sections, (sections, 6) in SciPy's layout, started in steady state."""

    sos: Array
    zero_phase: bool = False

    @property
    def zero_at_dc(self) -> NDArray[np.bool_]:
        """Which sections pass nothing at 0 Hz."""
        numerators = self.sos[:, :3]
        return np.asarray(abs(numerators.sum(1)) <= 1e-12 * abs(numerators).sum(1))


@dataclass(frozen=True, eq=False)
class Decimate:
    """Keep one sample in `factor`, the newest of the window among them."""

    factor: int


@dataclass(frozen=True, eq=False)
class Resample:
    """Polyphase resampling by up / down, which looks ahead."""

    up: int
    down: int


@dataclass(frozen=True, eq=False)
class Reference:
    """Subtract the mean of all rows from each."""


@dataclass(frozen=True, eq=False)
class Spatial:
    """Mix rows by a matrix of (rows out, rows in). `aligns` marks Euclidean alignment."""

    matrix: Array
    aligns: bool = False


@dataclass(frozen=True, eq=False)
class Scale:
    """gain * value + offset, with one of each per row."""

    gain: Array
    offset: Array


@dataclass(frozen=True, eq=False)
class Clip:
    """Saturate at plus and minus `limit`."""

    limit: float


@dataclass(frozen=True, eq=False)
class Normalize:
    """Scale a window by its own statistics, row by row or as a whole. A flat one gives zeros."""

    method: Literal["zscore", "peak", "minmax"]
    per_row: bool = False


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Magnitudes of complex FIR filters, which is what both STFT and CWT are.

    out[row * frequencies + f, j] = |sum over k of kernel[f, k] * in[row, j * step + k - pad]|,
    with zeros outside the window. `real` and `imaginary` are (frequencies, taps).
    """

    real: Array
    imaginary: Array
    step: int
    pad: int
    columns: int


@dataclass(frozen=True, eq=False)
class Log:
    """log(|value| + floor)."""

    floor: float


@dataclass(frozen=True, eq=False)
class Resize:
    """Shrink an image to (rows, columns) by averaging over areas."""

    rows: int
    columns: int


TemporalStage = Repair | MedianFill | Filter | Decimate | Resample
WindowStage = Normalize | Spectrum | Log | Resize
Stage = TemporalStage | Reference | Spatial | Scale | Clip | WindowStage

_STAGE_TYPES = {kind.__name__: kind for kind in get_args(Stage)}
_HOST_ONLY = {
    MedianFill: "its median fill looks ahead",
    Resample: "its exact resampling looks ahead",
    Resize: "it resizes images, which only the host does",
}


@dataclass(frozen=True, eq=False)
class FrontEnd:
    """Stages that turn `window_samples` of `channels` at `sfreq` into one `input_shape`.

    The sample stages come first and run over all the signal there is. The newest
    `output_samples` of their result, at `output_sfreq`, go through the window stages.
    """

    channels: tuple[str, ...]
    sfreq: float
    window_samples: int
    stages: tuple[Stage, ...]
    output_sfreq: float
    output_samples: int
    input_shape: tuple[int, ...]

    @property
    def sample_stages(self) -> tuple[Stage, ...]:
        return tuple(takewhile(lambda stage: not isinstance(stage, WindowStage), self.stages))

    @property
    def window_stages(self) -> tuple[Stage, ...]:
        return self.stages[len(self.sample_stages) :]

    @property
    def decimation(self) -> int:
        """The number of raw samples to one of the output, in a causal front end."""
        return prod(stage.factor for stage in self.stages if isinstance(stage, Decimate))

    @property
    def causal(self) -> bool:
        """Whether the front end can run on the chip, a sample at a time."""
        return not self.host_only_reason

    @property
    def host_only_reason(self) -> str:
        """Why the front end cannot run on the chip, as a clause; empty if it can."""
        for stage in self.stages:
            if type(stage) in _HOST_ONLY:
                return _HOST_ONLY[type(stage)]
            if isinstance(stage, Filter) and stage.zero_phase:
                return "its zero-phase filter looks ahead"
        linear = takewhile(_commutes_with_differences, self.stages)
        if not any(isinstance(stage, Filter) and stage.zero_at_dc.any() for stage in linear):
            return "it does not start with a high-pass that removes the amplifier's offset"
        return ""

    def to_json(self) -> str:
        """Return JSON text that `from_json` reads back without loss."""
        stages = [{"type": type(stage).__name__, **_plain(stage)} for stage in self.stages]
        return json.dumps({**_plain(self), "stages": stages})

    @classmethod
    def from_json(cls, text: str) -> Self:
        """Read what `to_json` wrote; raise ValueError for anything else."""
        try:
            values = json.loads(text)
            values["stages"] = [_read_stage(**stage) for stage in values["stages"]]
            return cls(**{k: tuple(v) if isinstance(v, list) else v for k, v in values.items()})  # type: ignore[arg-type]
        except (KeyError, TypeError) as error:
            raise ValueError(f"not a description of a front end ({error!r})") from error


def _commutes_with_differences(stage: Stage) -> bool:
    if isinstance(stage, Scale):
        return not stage.offset.any()
    return isinstance(stage, Repair | Filter | Reference | Spatial)


def _plain(record: Any) -> dict[str, Any]:
    values = {field.name: getattr(record, field.name) for field in fields(record)}
    return {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in values.items()}


def _read_stage(type: str, **values: Any) -> Any:
    arrays = {k: np.array(v, np.float64) for k, v in values.items() if isinstance(v, list)}
    return _STAGE_TYPES[type](**values | arrays)
