"""The record of a training, which is also where it stands."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Epoch:
    """One pass over the training trials. Its loss and accuracy are those of the batches as they
    were trained on, with dropout and augmentation.
    """

    stage: str
    number: int  # from 1, and running on over the stages
    total: int  # what the last number will be, unless a later epoch stops early
    loss: float
    accuracy: float
    validation_loss: float | None = None
    validation_accuracy: float | None = None


@dataclass
class Progress:
    """The next epoch to run, and the best so far in this stage."""

    stage: int = 0
    epoch: int = 0  # the place in the stage's schedule, which early stopping moves forward
    best_epoch: int = 0
    best_loss: float = float("inf")
    history: list[Epoch] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
