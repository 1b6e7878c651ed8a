"""Generated C, and what it costs."""

from pathlib import Path
from typing import Literal

import msgspec

Role = Literal["input", "output", "state"]


class Layer(msgspec.Struct, frozen=True):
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


class Schedule(msgspec.Struct, frozen=True):
    """When a stream decides, as the header's macros of the same names say. Samples are raw ones."""

    window_samples: int
    hop_samples: int
    incremental: bool
    state_bytes: int


class End(msgspec.Struct, frozen=True):
    """An input, an output or a part of the state. `member` is its name in a struct of the C."""

    role: Role
    name: str
    member: str
    shape: tuple[int, ...]
    dtype: str


class ProgramSummary(msgspec.Struct, frozen=True, kw_only=True):
    """What a run's program.json holds: the memory and the layers of generated C.

    `schedule` is that of its stream, and `no_stream` says why it has none.
    """

    input_bytes: int
    output_bytes: int
    arena_bytes: int
    constant_bytes: int
    layers: tuple[Layer, ...]
    no_stream: str | None = None
    schedule: Schedule | None = None
    state_bytes: int = 0
    ends: tuple[End, ...] = ()


class Program(ProgramSummary, frozen=True, kw_only=True):
    """The files of a flat `c/` folder by name, and the memory that they need."""

    files: dict[str, str]

    def summary(self, no_stream: str | None = None) -> ProgramSummary:
        """Return all but the files."""
        values = {name: getattr(self, name) for name in ProgramSummary.__struct_fields__}
        return msgspec.structs.replace(ProgramSummary(**values), no_stream=no_stream)

    def write(self, folder: Path) -> None:
        """Write every file into `folder`, which is made if need be."""
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in self.files.items():
            (folder / name).write_text(text, encoding="utf-8")
