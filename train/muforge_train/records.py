"""What training leaves for the report: training.json and insights.json. No torch is imported."""

from msgspec import Struct, field

from muforge_train.command_rule import Calibration


class Epoch(Struct, frozen=True):
    """One pass over the training trials. Its loss and accuracy are those of the batches as they
    were trained on, with dropout and augmentation.
    """

    phase: str = field(name="stage")
    number: int  # from 1, and running on over the phases
    total: int  # what the last number will be, unless a later epoch stops early
    loss: float
    accuracy: float
    validation_loss: float | None = None
    validation_accuracy: float | None = None


class TrainingLog(Struct, frozen=True):
    """training.json."""

    classes: tuple[str, ...]
    seed: int
    notes: tuple[str, ...]
    history: list[Epoch]
    calibration: Calibration | None = None  # of a self-paced decoder's commands


class FilterGains(Struct, frozen=True):
    hz: list[float]
    gains: list[list[float]]  # (filters, frequencies), each filter's peak being 1


class GateWeights(Struct, frozen=True):
    weights: list[list[float]]  # (windows, bands), averaged over trials
    bands_hz: list[list[float]] | None  # (bands, 2); None for freely learned filters


class Embedding(Struct, frozen=True):
    points: list[list[float]]  # (trials, 2): a t-SNE of what the last layer sees
    labels: list[int]


class Ablation(Struct, frozen=True):
    """The accuracy with one band, or one region's `channels`, taken away."""

    name: str
    accuracy: float
    channels: list[str] = []


class Electrode(Struct, frozen=True):
    """`shift` is how far the probabilities move when the channel is taken away, from 0 to 1."""

    name: str
    position_m: tuple[float, ...]  # in MNE's head coordinates
    shift: float


class Reliance(Struct, frozen=True):
    """What the float decoder reads, on a sample of the test trials."""

    trials: int
    accuracy: float
    chance: float
    bands: list[Ablation]
    regions: list[Ablation]
    electrodes: list[Electrode]  # those with standard names


class SessionScore(Struct, frozen=True):
    session: str
    trials: int
    adapting: float
    fixed: float


class Adaptation(Struct, frozen=True):
    """The float decoder's accuracy on test trials in time order, and with its front end fixed."""

    adapting: float
    fixed: float
    sessions: list[SessionScore]


class CandidateScore(Struct, frozen=True):
    """`score` decided, and `accuracy` is the plain one. Both are on the `folds` that it ran."""

    name: str
    model: str
    status: str  # "chosen", "finished", or why it left the race
    folds: int
    accuracy: float | None
    score: float | None
    reads_slow_signal: bool
    cycles_per_second: int | None
    ram_bytes: int | None


class Search(Struct, frozen=True):
    """How `--model auto` chose. `held_out` says what the folds were made of."""

    held_out: str
    folds: int
    timed_out: bool
    candidates: list[CandidateScore]


class ChannelCount(Struct, frozen=True):
    channels: int
    accuracy: float


class ChannelChoice(Struct, frozen=True):
    """How `--max-channels` chose. `ranking` has every channel, the best first."""

    kept: list[str]
    ranking: list[str]
    accuracies: list[ChannelCount]
    positions_m: dict[str, tuple[float, ...]]


class Insights(Struct, frozen=True):
    """insights.json. A part is None where the decoder has no such thing."""

    classes: tuple[str, ...]
    filters: FilterGains | None
    gates: GateWeights | None
    embedding: Embedding | None
    reliance: Reliance | None = None
    adaptation: Adaptation | None = None
    search: Search | None = None
    channel_choice: ChannelChoice | None = None
