"""When a stream decides, as the user asks for it."""

from dataclasses import dataclass

from muforge_export.errors import ModelError

LONGEST_S = 60.0


@dataclass(frozen=True)
class StreamOptions:
    """`hop_s` is the time between decisions, and None leaves it to the model's cost.

    `smoothing_s` is the time constant over which probabilities are averaged. Below the
    probability `threshold` there is no decision.
    """

    hop_s: float | None = None
    smoothing_s: float = 0.0
    threshold: float = 0.0

    def __post_init__(self) -> None:
        if self.hop_s is not None and not 0 < self.hop_s <= LONGEST_S:
            raise ModelError(
                f"The time between decisions must be above 0 and at most {LONGEST_S:g} seconds, "
                f"not {self.hop_s:g}."
            )
        if not 0 <= self.smoothing_s <= LONGEST_S:
            raise ModelError(
                f"The smoothing must be from 0 to {LONGEST_S:g} seconds, not {self.smoothing_s:g}."
            )
        if not 0 <= self.threshold <= 1:
            raise ModelError(
                f"The threshold is a probability from 0 to 1, such as 0.7, not {self.threshold:g}."
            )
