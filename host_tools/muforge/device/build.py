"""Cross-compile a model's C and the harness into a firmware image."""

import hashlib
import os
import re
import shutil
import struct
import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from muforge.device.boards import Board
from muforge.device.chips import FAMILIES
from muforge.device.image import Image, read_image
from muforge.errors import InputError
from muforge_export.firmware_files import firmware_dir

GCC, OBJCOPY = "arm-none-eabi-gcc", "arm-none-eabi-objcopy"

_SECTIONS = ["-ffunction-sections", "-fdata-sections"]
# The harness calls no library routine, so every one in the image counts as the model's.
HARNESS_FLAGS = ["-std=c99", "-O1", "-ffreestanding"]
_HARNESS_FILES = ["startup.c", "meter.c", "frame.c", "trial.c", "server.c"]


@dataclass(frozen=True)
class _Sources:
    """The files of one image."""

    c_dir: Path
    model: list[Path]
    harness: list[Path]


def build_images(c_dir: Path, prefix: str, board: Board, out: Path, layers: int = 0) -> list[Path]:
    """Write `<board>.elf`, `.hex` and `.bin` into the folder `out`, and return their paths."""
    paths = [out.resolve() / f"{board.name}{suffix}" for suffix in (".elf", ".hex", ".bin")]
    with tempfile.TemporaryDirectory(prefix="muforge-") as folder:
        elf = build_image(c_dir, prefix, board, Path(folder), layers=layers).elf
        out.mkdir(parents=True, exist_ok=True)
        for path, form in zip(paths, ("elf32-littlearm", "ihex", "binary"), strict=True):
            _run([OBJCOPY, "-O", form, elf, path], elf.parent)
    return paths


def build_image(
    c_dir: Path,
    prefix: str,
    board: Board,
    folder: Path,
    cflags: Sequence[str] = (),
    layers: int = 0,
) -> Image:
    """Build in the empty `folder`. `cflags` follow `-O2` for the model's files.

    The harness gets room to trace this many `layers`.
    """
    sources = _find_sources(Path(c_dir).resolve(), prefix, board)
    folder = folder.resolve()
    harness = firmware_dir() / "harness"
    (folder / "memory.ld").write_text(_memory_script(board))
    config = _configuration(prefix, board, layers)
    digest = _digest(sources, [config, board.core, _memory_script(board), *cflags])
    (folder / "image_config.h").write_text(f"{config}#define IMAGE_HASH {digest:#x}ull\n")

    gcc = [GCC, *board.cpu_flags, *_SECTIONS]
    includes = ["-I.", *sorted({f"-I{path.parent}" for path in sources.harness})]
    model_flags = ["-O2", *cflags, "-include", str(harness / "layer_hook.h")]
    (folder / "model").mkdir()
    _run([*gcc, *model_flags, "-c", *sources.model], folder / "model")
    # As one translation unit, the harness compiles in a third of the time.
    (folder / "harness.c").write_text("".join(f'#include "{c.name}"\n' for c in sources.harness))
    header = ["-include", str(sources.c_dir / f"{prefix}.h")]
    _run([*gcc, *HARNESS_FLAGS, *includes, *header, "-c", "harness.c"], folder)
    objects = sorted((folder / "model").glob("*.o"))
    link = ["-nostartfiles", "-Wl,--gc-sections", "-L.", "-T", str(harness / "image.ld")]
    _run([*gcc, *link, "-o", "image.elf", "harness.o", *objects, "-lm"], folder, board)
    return read_image(folder / "image.elf", digest)


def macro_values(header: Path, names: Sequence[str]) -> list[int]:
    """Return the values of a header's integer macros, as the compiler sees them."""
    with tempfile.TemporaryDirectory(prefix="muforge-") as name:
        folder = Path(name)
        (folder / "values.c").write_text(f"const long values[] = {{{', '.join(names)}}};\n")
        _run([GCC, "-include", header.resolve(), "-c", "values.c"], folder)
        _run([OBJCOPY, "-O", "binary", "values.o", "values.bin"], folder)
        return list(struct.unpack(f"<{len(names)}i", (folder / "values.bin").read_bytes()))


def _find_sources(c_dir: Path, prefix: str, board: Board) -> _Sources:
    model = sorted(c_dir.glob("*.c"))
    if not model or not (c_dir / f"{prefix}.h").is_file():
        raise InputError(f"{c_dir} lacks {prefix}.h or its C files. Run `muforge export` again.")
    harness, boards = firmware_dir() / "harness", firmware_dir() / "boards"
    driver = FAMILIES[board.family].uart
    link = boards / driver.source if board.uart and driver else harness / f"link_{board.link}.c"
    port = [boards / board.family / "board.c", link]
    return _Sources(c_dir, model, [harness / name for name in _HARNESS_FILES] + port)


def _memory_script(board: Board) -> str:
    return (
        "MEMORY {\n"
        f"    FLASH (rx) : ORIGIN = {board.flash_origin:#x}, LENGTH = {board.flash_bytes}\n"
        f"    RAM (rw) : ORIGIN = {board.ram_origin:#x}, LENGTH = {board.ram_bytes}\n"
        "}\n"
    )


def board_macros(board: Board) -> dict[str, int]:
    """Return the macros that tell a port about its board."""
    uart = board.uart._asdict() if board.uart else {}
    return {
        "BOARD_CLOCK_HZ": board.clock_hz or 0,
        "LINK_CHUNK_BYTES": board.chunk_bytes,
        f"LINK_IS_{board.link.upper()}": 1,
        **{f"UART_{name.upper()}": value for name, value in uart.items()},
    }


def _configuration(prefix: str, board: Board, layers: int) -> str:
    """The text of image_config.h, through which the harness knows the model and the board."""
    macros = {
        "INVOKE_MODEL": f"{prefix}_invoke",
        "SIZE_OF_INPUT": f"{prefix.upper()}_INPUT_BYTES",
        "SIZE_OF_OUTPUT": f"{prefix.upper()}_OUTPUT_BYTES",
        "LAYER_COUNT": layers,
        **board_macros(board),
    }
    lines = [f"#define {name} {value}\n" for name, value in macros.items()]
    # The harness aligns its arena. Not every header says how much that saves.
    aligned, unaligned = (f"{prefix.upper()}_{name}ARENA_BYTES" for name in ("ALIGNED_", ""))
    return "".join(lines) + (
        f"#ifdef {aligned}\n#define SIZE_OF_ARENA {aligned}\n"
        f"#else\n#define SIZE_OF_ARENA {unaligned}\n#endif\n"
    )


def _digest(sources: _Sources, settings: list[str]) -> int:
    """Hash all that goes into the image, to tell it from stale firmware."""
    files = [*sources.model, *sorted(sources.c_dir.glob("*.h")), *sources.harness]
    parts = [path.read_bytes() for path in files] + [text.encode() for text in settings]
    return int.from_bytes(hashlib.sha256(b"\0".join(parts)).digest()[:8])


def _run(command: Sequence[str | Path], folder: Path, board: Board | None = None) -> None:
    """Run a tool. `board` is given for the linker, which finds out whether the image fits."""
    if shutil.which(command[0]) is None:
        raise InputError(f"{command[0]} is not installed. `muforge doctor` says how to get it.")
    environment = {**os.environ, "LC_ALL": "C", "TMPDIR": str(folder)}
    done = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, errors="replace"
    )
    if done.returncode == 0:
        return
    overflows = re.findall(r"region `(\w+)' overflowed by (\d+) bytes", done.stderr)
    if board and overflows:
        excess = " and ".join(
            f"{int(count):,} bytes more {region.replace('FLASH', 'flash')}"
            for region, count in overflows
        )
        raise InputError(
            f"The firmware needs {excess} than {board.name} has. "
            "Choose a smaller model, or a larger board from `muforge boards`."
        )
    excerpt = "\n".join(done.stderr.strip().splitlines()[:20])
    raise InputError(
        "The firmware does not build. If its C was edited, mend it or run `muforge export` "
        f"again; otherwise run `muforge doctor`.\n{excerpt}"
    )
