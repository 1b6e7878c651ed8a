"""The options of export and verify, checked before any work starts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from muforge.bundles import KINDS
from muforge.errors import InputError
from muforge_export.codegen.generate import check_prefix
from muforge_export.stream import StreamOptions

DEFAULT_BOARD = "qemu-m4"
_ACTIVATIONS = ("auto", "int8", "int16")


@dataclass(frozen=True)
class ExportOptions:
    """How to quantize, what to call the C, and what to write beside it."""

    name: str = "model"
    activations: str = "auto"
    bundle: str | Sequence[str] = ()
    decide_every: float | None = None
    smoothing: float = 0.0
    threshold: float = 0.0

    def __post_init__(self) -> None:
        check_prefix(self.name)
        _check_choice("--activations", self.activations, _ACTIVATIONS)
        for kind in self.bundles:
            _check_choice("--bundle", kind, tuple(KINDS))
        _ = self.stream  # checks its own values

    @property
    def bundles(self) -> list[str]:
        return [self.bundle] if isinstance(self.bundle, str) else list(dict.fromkeys(self.bundle))

    @property
    def stream(self) -> StreamOptions:
        return StreamOptions(self.decide_every, self.smoothing, self.threshold)


@dataclass(frozen=True)
class VerifyOptions:
    """How much to verify, how to reach a board, and how much accuracy may be lost."""

    max_drop: float | None = None
    trials: int | None = None
    port: str | None = None
    probe: str | None = None
    flash: bool = True
    stream: bool = True

    def __post_init__(self) -> None:
        if self.trials is not None and self.trials < 1:
            raise InputError(f"--trials must be at least 1, not {self.trials}.")
        if self.max_drop is not None and not math.isfinite(self.max_drop):
            raise InputError(f"--max-drop must be a number of points, not {self.max_drop}.")


def _check_choice(flag: str, value: str, choices: Sequence[str]) -> None:
    if value not in choices:
        raise InputError(f"{flag} cannot be {value!r}. Choose one of {', '.join(choices)}.")
