"""The records of `run.json`."""

from typing import Literal, get_args

from msgspec import Struct, field

from muforge_train.command_rule import Calibration
from muforge_train.recipes import Recipe
from muforge_train.trials import Source

FORMAT = 1
Stage = Literal["train", "export", "verify", "report"]
STAGES: tuple[Stage, ...] = get_args(Stage)


class Export(Struct, frozen=True):
    """How the C was made. `board_source` loads the board again: a name, or a file in the run."""

    board: str
    board_source: str
    isa: str
    prefix: str
    activations: str
    calibration_windows: int
    test_windows_in_calibration: int
    optimize: str = "speed"


class Versioned(Struct, frozen=True):
    """The one key that every format has."""

    format: int


class Manifest(Versioned, frozen=True, kw_only=True, omit_defaults=True):
    """What every run says. `files` has the SHA-256 of each finished stage's files."""

    model: str
    origin: str  # "trained", or the kind of file that a user's model came in
    simulated: bool
    classes: tuple[str, ...]
    versions: dict[str, str | None]
    export: Export | None = None
    files: dict[Stage, dict[str, str]] = {}


class ImportedManifest(Manifest, frozen=True, kw_only=True):
    """A run of a user's own model."""

    measured_on: str


class SplitSizes(Struct, frozen=True):
    description: str
    train: int
    test: int


class DataFiles(Struct, frozen=True):
    train: tuple[Source, ...]
    test: tuple[Source, ...]


class TrainedManifest(Manifest, frozen=True, kw_only=True):
    """A run of a decoder. `parent` is the SHA-256 of the weights that it was fine-tuned from."""

    channels: tuple[str, ...]
    sfreq: float
    window_s: tuple[float, float]
    parameters: int
    recipe: Recipe
    seed: int
    split: SplitSizes
    data: DataFiles
    notes: tuple[str, ...]
    ancestors_files: tuple[Source, ...] = ()  # trained on whole, by the runs that led to this one
    warnings: tuple[str, ...] = ()
    commands: Calibration | None = None  # of a self-paced decoder
    parent: str | None = field(name="from", default=None)

    @property
    def measured_on(self) -> str:
        return "simulated test trials" if self.simulated else "test trials"
