"""When a stream decides, as the user asks for it."""

from dataclasses import dataclass
from typing import Protocol


class CommandRule(Protocol):
    """What mf_decision.h needs to know of the rule that training chose."""

    @property
    def idle(self) -> int: ...
    @property
    def threshold(self) -> float: ...
    @property
    def release(self) -> float: ...
    def newest_weight(self, hop_s: float) -> float: ...
    def refractory_hops(self, hop_s: float) -> int: ...


@dataclass(frozen=True)
class StreamOptions:
    """`hop_s` is the time between decisions, and None leaves it to the model's cost.

    `smoothing_s` is the time constant over which probabilities are averaged. Below the
    probability `threshold` there is no decision. Without `commands`, the stream makes none.
    """

    hop_s: float | None = None
    smoothing_s: float = 0.0
    threshold: float = 0.0
    commands: CommandRule | None = None
