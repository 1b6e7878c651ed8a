"""A study's findings, as study.json and each fit's result.json hold them."""

from typing import Any

from msgspec import Struct, to_builtins

from muforge_train.records import Epoch
from muforge_train.settings import Value
from muforge_train.trials import Source

Confusion = list[list[int]]  # trials, by true class and then by predicted class


class Metrics(Struct, frozen=True):
    """Kappa and ROC AUC are None where the labels hold one class only."""

    accuracy: float
    kappa: float | None
    roc_auc: float | None


class Scores(Metrics, frozen=True):
    loss: float  # the mean cross-entropy
    confusion: Confusion


class FitResult(Struct, frozen=True):
    overall: Scores
    subjects: dict[str, Scores]
    history: list[Epoch]
    cpu_s: float


class Place(Struct, frozen=True):
    """Where a row lies in the study."""

    model: str
    scheme: str
    share: float | None
    subject: str | None
    seed: int
    fold: int | None


class Row(Place, frozen=True, kw_only=True):
    """One subject's test in one cell. A cell that failed has an `error` and no scores."""

    accuracy: float | None
    kappa: float | None
    roc_auc: float | None
    confusion: Confusion | None
    test_trials: int
    train_trials: int
    epochs: int | None
    epochs_to_90: int | None
    cpu_s: float | None
    chosen: str
    simulated: bool
    fit: str
    error: str


class Entry(Struct, frozen=True, kw_only=True):
    """The means of one model, scheme and share. Subjects weigh equally in them."""

    model: str
    scheme: str
    share: float | None
    condition: str
    failed: int
    accuracy: float
    kappa: float | None
    roc_auc: float | None
    accuracy_sd: float | None
    subjects: dict[str, Metrics]
    confusion: Confusion
    results: int
    reached_90: int
    epochs_to_90: float | None


class PublishedFigure(Struct, frozen=True, kw_only=True):
    """A paper's accuracy beside an entry's."""

    model: str
    condition: str
    ours: float
    accuracy: float
    subjects: dict[str, float]
    same_subjects: float | None  # their mean on our subjects, where we have only some
    source: str
    differences: list[str]


class PairedTest(Struct, frozen=True):
    within: str
    first: str
    second: str
    subjects: int
    difference: float
    wins: int
    losses: int
    p: float
    p_holm: float  # corrected for the number of pairs


class Effect(Struct, frozen=True):
    """A row of an analysis of variance."""

    effect: str
    df: int
    error_df: int
    f: float | None
    p: float | None


class GridSummary(Struct, frozen=True, kw_only=True):
    model: str
    condition: str
    accuracy: list[float | None]  # on validation trials, per point
    chosen: dict[str, int]  # how often each point was
    unit: str
    units: int
    anova: list[Effect]


class Failure(Struct, frozen=True):
    cell: str
    error: str


class DataSummary(Struct, frozen=True, kw_only=True):
    name: str
    simulated: bool
    subjects: list[str]
    classes: list[str]
    channels: list[str]
    sfreq: float
    split: str
    notes: list[str]
    sources: list[Source]


class DesignSummary(Struct, frozen=True):
    schemes: list[str]
    seeds: int
    shares: list[float]
    folds: int
    others: str
    grid: dict[str, list[Value]]


class Study(Struct, frozen=True, kw_only=True):
    """study.json."""

    format: int = 1
    version: str
    data: DataSummary
    design: DesignSummary
    recipes: dict[str, str]
    cells: int
    failures: list[Failure]
    summary: list[Entry]
    published: list[PublishedFigure]
    model_tests: list[PairedTest]
    scheme_tests: list[PairedTest]
    grids: list[GridSummary]
    grid_failures: list[Failure]
    results: list[Row]
    grid_results: list[dict[str, Value | None]]  # the grid's own keys are among the columns

    def to_dict(self) -> dict[str, Any]:
        return dict(to_builtins(self))
