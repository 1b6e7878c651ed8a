"""The records of `device.json`: what `verify` measured. The report repeats most of them."""

from typing import Any

from msgspec import Struct

from muforge.records import Variant
from muforge_train.continuous import CommandScores, Task


class BoardFacts(Struct, frozen=True):
    """`clock_hz` is what the chip ran at, and `full_clock_hz` what it should have.

    The core and memory of a board that ran a sketch are unknown.
    """

    name: str
    core: str | None
    emulated: bool
    ram_bytes: int | None
    flash_bytes: int | None
    clock_hz: int | None
    full_clock_hz: int | None


class DeviceCost(Struct, frozen=True):
    """Of one inference: instructions on QEMU; cycles and milliseconds on a chip that tells them."""

    instructions: int | None = None
    cycles: int | None = None
    estimated_cycles: int | None = None
    milliseconds: float | None = None
    ram_bytes: int | None = None
    stack_bytes: int | None = None
    flash_bytes: int | None = None

    @property
    def unit(self) -> str | None:
        """What the device counted, for layers and the stream too."""
        if self.instructions is not None:
            return "instructions"
        if self.cycles is not None:
            return "cycles"
        return None if self.milliseconds is None else "microseconds"

    @property
    def count(self) -> int | None:
        if self.unit == "microseconds":
            return round(1000 * (self.milliseconds or 0))
        return self.cycles if self.instructions is None else self.instructions


class LinkFacts(Struct, frozen=True):
    resends: int
    resets: int


class StreamOutcome(Variant):
    """What came of verifying the way from raw samples to decisions."""

    __slots__ = ()
    failure: str | None

    @staticmethod
    def kind_of(values: dict[str, Any]) -> type:
        return StreamSkipped if "skipped" in values else StreamResult


class StreamSkipped(Struct, StreamOutcome, frozen=True, omit_defaults=True):
    skipped: str
    failure: str | None = None


class StreamCost(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """Counts are in the unit of the network's `DeviceCost`, and None if that has none."""

    decisions_per_second: float
    instructions_per_second: int | None = None
    cycles_per_second: int | None = None
    estimated_cycles_per_second: int | None = None
    front_end_per_second: int | None
    worst_push: int | None
    worst_sample_push: int | None
    clock_share: float | None
    ram_bytes: int
    flash_bytes: int | None

    @property
    def count_per_second(self) -> int | None:
        microseconds = self.clock_share and round(1e6 * self.clock_share)
        return self.instructions_per_second or self.cycles_per_second or microseconds or None


class StreamResult(StreamCost, StreamOutcome, frozen=True, kw_only=True):
    method: str
    trials: int
    accuracy: float
    agreement: float
    decisions: int
    mismatched_decisions: int
    input_error_steps: int
    failure: str | None


class Continuous(CommandScores, frozen=True, kw_only=True):
    """The C's scores over whole recordings. docs/live.md defines each."""

    accuracy: float | None
    chance: float | None
    tasks: int
    decisions: int
    minutes: float
    idle_minutes: float
    good_signal: float
    times_from_cue_s: list[float]
    accuracy_from_cue: list[float]


class Trace(Struct, frozen=True):
    """The beginning of one recording. `commands` (with their classes) and `bad` index `times_s`."""

    file: str
    times_s: list[float]
    probabilities: list[list[float]]  # (classes, decisions)
    tasks: list[Task]
    commands: list[tuple[int, int]]
    bad: list[int]


class Live(Struct, frozen=True, omit_defaults=True):
    """The scores on continuous signal, or else why there are none."""

    scores: Continuous | None = None
    trace: Trace | None = None
    skipped: str | None = None


class Measurements(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """`mismatched` lists test trials by index, and `layer_counts` the cost of each layer."""

    board: BoardFacts
    partial: bool
    mismatched: list[int]
    cost: DeviceCost
    link: LinkFacts
    layer_counts: list[int]
    stream: StreamOutcome | None = None
    live: Live | None = None
    failures: list[str]
