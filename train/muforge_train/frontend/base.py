"""What every stage states about itself, and a front end as a row of fitted stages."""

import json
from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import takewhile
from math import ceil, prod
from typing import Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

LOOKS_PER_SECOND = 32  # at which the chip watches the signal
_NO_LIMIT_UV = 1e30


class Stage(ABC):
    """A fitted stage. A subclass is a dataclass, whose name and fields are in frontend.json."""

    # A "sample" stage runs along all the signal there is, so it cannot follow a "window" stage.
    scope: ClassVar[Literal["sample", "window", "either"]] = "either"
    makes_image: ClassVar[bool] = False
    keeps_channels: ClassVar[bool] = False  # whether a row stays one channel, in microvolts
    follows: ClassVar[bool] = False  # whether it goes on learning from the signal, on the chip
    host_only: ClassVar[str] = ""  # why this type of stage has no C, as a clause

    @abstractmethod
    def apply(self, values: Array) -> Array:
        """Run on (trials, rows, samples) in double precision: the reference for the C."""

    @property
    def host_only_reason(self) -> str:
        """Why this stage, as it is set, cannot run on the chip; empty if it can."""
        return self.host_only

    @property
    def decimation(self) -> int:
        return 1

    @property
    def commutes_with_difference(self) -> bool:
        """Whether it may run on the signal's first difference, which the chip starts from."""
        return False

    @property
    def removes_offset(self) -> bool:
        """Whether it has a zero at 0 Hz, from which that first difference can be divided out."""
        return False

    @property
    def adapts(self) -> bool:
        """Whether each session or new user gets a stage of their own, from `adapted`."""
        return False

    def adapted(self, windows: Array) -> Self:
        """Return the stage fitted anew to the windows that reach it."""
        return self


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
    dead_channels: tuple[int, ...] = ()  # flat in training, and so given no weight
    # For each channel, the mean magnitudes after `channel_stages` outside which its signal is bad.
    weakest_uv: tuple[float, ...] = ()
    strongest_uv: tuple[float, ...] = ()

    @property
    def channel_stages(self) -> tuple[Stage, ...]:
        """The first stages, after which a row is still one channel's signal in microvolts."""
        return tuple(takewhile(lambda stage: stage.keeps_channels, self.stages))

    @property
    def channel_decimation(self) -> int:
        return prod(stage.decimation for stage in self.channel_stages)

    @property
    def steps_per_look(self) -> int:
        return max(1, round(self.sfreq / self.channel_decimation / LOOKS_PER_SECOND))

    @property
    def looks_held(self) -> int:
        """How long the alarm of a stuck channel outlasts its cause: one window."""
        return ceil(self.window_samples / self.channel_decimation / self.steps_per_look)

    @property
    def amplitude_limits(self) -> Array:
        """Each channel's weakest and strongest good amplitude; both are 0 for a dead one."""
        limits = np.tile([0, _NO_LIMIT_UV], (len(self.channels), 1))
        if self.weakest_uv:
            limits[:] = np.transpose([self.weakest_uv, self.strongest_uv])
        limits[list(self.dead_channels)] = 0
        return limits

    @property
    def follows(self) -> bool:
        return any(stage.follows for stage in self.stages)

    @property
    def sample_stages(self) -> tuple[Stage, ...]:
        return tuple(takewhile(lambda stage: stage.scope != "window", self.stages))

    @property
    def window_stages(self) -> tuple[Stage, ...]:
        return self.stages[len(self.sample_stages) :]

    @property
    def decimation(self) -> int:
        """The number of raw samples to one of the output, in a causal front end."""
        return prod(stage.decimation for stage in self.stages)

    @property
    def causal(self) -> bool:
        """Whether the front end can run on the chip, a sample at a time."""
        return not self.host_only_reason

    @property
    def host_only_reason(self) -> str:
        """Why the front end cannot run on the chip, as a clause; empty if it can."""
        for stage in self.stages:
            if stage.host_only_reason:
                return stage.host_only_reason
        linear = takewhile(lambda stage: stage.commutes_with_difference, self.stages)
        if not any(stage.removes_offset for stage in linear):
            return "it does not start with a high-pass that removes the amplifier's offset"
        return ""

    def to_json(self) -> str:
        """Return JSON text that `from_json` reads back without loss."""
        stages = [{"type": type(stage).__name__, **_fields(stage)} for stage in self.stages]
        return json.dumps({**_fields(self), "stages": stages})

    @classmethod
    def from_json(cls, text: str) -> Self:
        """Read what `to_json` wrote; raise ValueError for anything else."""
        try:
            values = json.loads(text)
            values["stages"] = [_read_stage(**stage) for stage in values["stages"]]
            return cls(**{k: tuple(v) if isinstance(v, list) else v for k, v in values.items()})  # type: ignore[arg-type]
        except (KeyError, TypeError) as error:
            raise ValueError(f"not a description of a front end ({error!r})") from error


def _fields(record: Stage | FrontEnd) -> dict[str, Any]:
    return {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in vars(record).items()}


def _read_stage(type: str, **values: Any) -> Any:
    kinds = {kind.__name__: kind for kind in Stage.__subclasses__()}
    arrays = {k: np.array(v, np.float64) for k, v in values.items() if isinstance(v, list)}
    return kinds[type](**values | arrays)
