"""Generated C, and what it costs."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Layer:
    """One step of the generated code, in the order of `MUFORGE_AFTER_LAYER`'s index.

    `op` joins fused operators with "+", and `output` is the .tflite tensor whose bytes the step
    leaves. A constant that several layers share counts for the first of them.
    """

    name: str
    op: str
    output: str
    macs: int
    constant_bytes: int
    live_bytes: int


@dataclass(frozen=True)
class Program:
    """The files of a flat `c/` folder by name, and the memory that they need."""

    files: dict[str, str]
    input_bytes: int
    output_bytes: int
    arena_bytes: int
    constant_bytes: int
    layers: tuple[Layer, ...]

    def write(self, folder: Path) -> None:
        """Write every file into `folder`, which is made if need be."""
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in self.files.items():
            (folder / name).write_text(text, encoding="utf-8")
