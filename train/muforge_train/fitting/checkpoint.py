"""The file from which an interrupted training goes on."""

import json
import time
from pathlib import Path

from msgspec import Struct, convert, field, to_builtins
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from muforge_train.records import Epoch

_LARGEST_SHARE_OF_TIME = 0.03


class Progress(Struct):
    """The next epoch to run, and the best so far in this phase."""

    phase: int = field(default=0, name="stage")
    epoch: int = 0  # the place in the phase's schedule, which early stopping moves forward
    best_epoch: int = 0
    best_loss: float = float("inf")
    history: list[Epoch] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class Checkpoint:
    """Belongs to the training with this fingerprint; any other's file is ignored."""

    def __init__(self, path: Path, fingerprint: str) -> None:
        self.path, self.fingerprint = path, fingerprint
        self._next_write = 0.0

    @property
    def due(self) -> bool:
        """Whether to write now. A large network is written less often than every epoch."""
        return time.monotonic() >= self._next_write

    def write(self, progress: Progress, tensors: dict[str, Tensor]) -> None:
        """Replace the file in one step, so that an interruption leaves the last one whole."""
        began = time.monotonic()
        metadata = {"fingerprint": self.fingerprint, "progress": json.dumps(to_builtins(progress))}
        partial = self.path.with_name(f"{self.path.name}.partial")
        self.path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(save({k: v.cpu().contiguous() for k, v in tensors.items()}, metadata))
        partial.replace(self.path)
        self._next_write = began + (time.monotonic() - began) / _LARGEST_SHARE_OF_TIME

    def read(self) -> tuple[Progress, dict[str, Tensor]] | None:
        """Return what was written, or None if the file is missing, damaged or another's."""
        try:
            with safe_open(self.path, "pt") as file:
                metadata = file.metadata() or {}
                if metadata.get("fingerprint") != self.fingerprint:
                    return None
                progress = convert(json.loads(metadata["progress"]), Progress)
                return progress, {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        except (OSError, SafetensorError, ValueError, KeyError):
            return None
