"""When a stream decides, as the user asks for it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class StreamOptions:
    """`hop_s` is the time between decisions, and None leaves it to the model's cost.

    `smoothing_s` is the time constant over which probabilities are averaged. Below the
    probability `threshold` there is no decision.
    """

    hop_s: float | None = None
    smoothing_s: float = 0.0
    threshold: float = 0.0
