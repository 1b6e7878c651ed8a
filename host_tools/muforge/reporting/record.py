"""The records of `report.json`. docs/report.md explains each key."""

from typing import Literal

from msgspec import Struct

from muforge.measurements import BoardFacts, Continuous, DeviceCost, LinkFacts, StreamOutcome
from muforge_export.codegen.program import End
from muforge_export.fidelity import Task
from muforge_export.quantization_record import QuantizationRecord
from muforge_train.records import Adaptation, ChannelChoice, Search

FORMAT = 1
Share = float  # so that a field may be called `float`


class Accuracy(Struct, frozen=True):
    float: Share | None
    quantized: Share | None
    device: Share | None


class Score(Struct, frozen=True):
    """One form of the model, against the labels and against the float model."""

    accuracy: float | None
    interval: tuple[float, float] | None
    agreement: float | None
    snr_db: float | None
    recall: dict[str, float] | None = None  # of each class that has trials
    balanced_accuracy: float | None = None


class OutputScore(Struct, frozen=True):
    """One output, in its own unit. Errors are the deployed model's against float.

    `rmse` and `r2` are against real-valued labels, by model.
    """

    index: int
    mean: float
    deviation: float
    rms_error: float | None
    largest_error: float | None
    snr_db: float | None
    rmse: dict[str, float] | None
    r2: dict[str, float | None] | None
    name: str = ""


class Difference(Struct, frozen=True):
    """The deployed model's accuracy less float's, trial by trial."""

    accuracy: float
    interval: tuple[float, float]
    gained: int
    lost: int


class Cost(DeviceCost, frozen=True):
    macs: int = 0


class ChangedTrial(Struct, frozen=True):
    trial: int
    label: str | None
    float: str
    deployed: str


class LayerCost(Struct, frozen=True):
    """A layer of the C. `count` is its instructions or cycles."""

    name: str
    op: str
    output: str
    macs: int
    constant_bytes: int
    live_bytes: int
    count: int | None


class Report(Struct, frozen=True, kw_only=True):
    """Whatever was not measured is None."""

    format: int = FORMAT
    model: str
    board: str
    verdict: Literal["passed", "failed", "not verified"]
    failures: list[str]
    partial: bool
    simulated: bool
    measured_on: str
    trials: int
    classes: tuple[str, ...]
    accuracy: Accuracy
    chance: float | None
    agreement: float | None
    mismatched_trials: int | None
    difference: Difference | None
    cost: Cost
    device: BoardFacts | None
    link: LinkFacts | None
    stream: StreamOutcome | None
    continuous: Continuous | None
    continuous_skipped: str | None
    scores: dict[str, Score]
    changed_trials: list[ChangedTrial]
    layers: list[LayerCost]
    quantization: QuantizationRecord | None
    warnings: list[str] = []
    caveats: list[str] = []
    task: Task = "classification"
    outputs: list[OutputScore] = []
    ends: tuple[End, ...] = ()
    search: Search | None = None
    channel_choice: ChannelChoice | None = None
    adaptation: Adaptation | None = None

    @property
    def shows_each_output(self) -> bool:
        """Tell whether there is more to the outputs than which class they pick."""
        return self.task != "classification" or sum(end.role == "output" for end in self.ends) > 1
