"""What the harness is told of the C that it runs: the text of image_config.h."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from muforge.errors import InputError


class Program(NamedTuple):
    """A folder of C with `<prefix>_invoke`, and the number of its layers that can be traced."""

    c_dir: Path
    prefix: str
    layers: int = 0

    def files(self) -> list[Path]:
        files = sorted(self.c_dir.glob("*.[ch]"))
        if self.c_dir / f"{self.prefix}.h" not in files or all(f.suffix == ".h" for f in files):
            raise InputError(
                f"{self.c_dir} lacks {self.prefix}.h or its C files. Run `muforge export` again."
            )
        return files

    def digest(self, harness: Iterable[Path], settings: object) -> int:
        """Hash all that goes into the firmware, to tell it from stale firmware."""
        parts = [path.read_bytes() for path in (*self.files(), *harness)]
        parts.append(repr((self.prefix, self.layers, settings)).encode())
        return int.from_bytes(hashlib.sha256(b"\0".join(parts)).digest()[:8])


def configuration(programs: Sequence[tuple[Program, int]], macros: Mapping[str, int]) -> str:
    """Take programs with their hashes. Their headers must be included before this text."""
    lines = [f"#define {name} {value}" for name, value in macros.items()]
    rows = []
    for program, digest in programs:
        name = program.prefix.upper()
        # The harness aligns its arena. Not every header says how much that saves.
        lines += [f"#ifndef {name}_ALIGNED_ARENA_BYTES"]
        lines += [f"#define {name}_ALIGNED_ARENA_BYTES {name}_ARENA_BYTES", "#endif"]
        sizes = [f"{name}_{region}_BYTES" for region in ("INPUT", "OUTPUT", "ALIGNED_ARENA")]
        rows.append([f"{digest:#x}ull", f"{program.prefix}_invoke", *sizes, str(program.layers)])
    lines.append("#define PROGRAMS " + " ".join(f"PROGRAM({', '.join(row)})" for row in rows))
    lines.append("#define GREATER(a, b) ((a) > (b) ? (a) : (b))")
    for column, name in enumerate(("INPUT_BYTES", "OUTPUT_BYTES", "ARENA_BYTES", "LAYERS"), 2):
        most, *others = (row[column] for row in rows)
        for other in others:
            most = f"GREATER({most}, {other})"
        lines.append(f"#define MOST_{name} {most}")
    return "\n".join(lines) + "\n"
