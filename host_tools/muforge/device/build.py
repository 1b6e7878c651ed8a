"""Cross-compile a model's C and the harness into a firmware image."""

import os
import re
import shutil
import struct
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

from muforge.device.boards import Board
from muforge.device.chips import FAMILIES
from muforge.device.image import Image, read_image
from muforge.device.program import Program, configuration
from muforge.device.sketch import Sketch, sketch_of, write_sketch
from muforge.errors import InputError
from muforge_export.firmware_files import firmware_dir

GCC, OBJCOPY = "arm-none-eabi-gcc", "arm-none-eabi-objcopy"

_SECTIONS = ["-ffunction-sections", "-fdata-sections"]
# The harness calls no library routine, so every one in the image counts as the model's.
HARNESS_FLAGS = ["-std=c99", "-O1", "-ffreestanding"]
_HARNESS_FILES = ["startup.c", "meter.c", "stack.c", "frame.c", "trial.c", "server.c"]


def build_images(c_dir: Path, prefix: str, board: Board, out: Path, layers: int = 0) -> list[Path]:
    """Write `<board>.elf`, `.hex` and `.bin`, or a sketch, into `out`. Return their paths."""
    if board.sketch:
        return [write_sketch([Program(Path(c_dir), prefix, layers)], board, out.resolve())]
    paths = [out.resolve() / f"{board.name}{suffix}" for suffix in (".elf", ".hex", ".bin")]
    with tempfile.TemporaryDirectory(prefix="muforge-") as folder:
        elf = build_image(c_dir, prefix, board, Path(folder), layers=layers).elf
        out.mkdir(parents=True, exist_ok=True)
        for path, form in zip(paths, ("elf32-littlearm", "ihex", "binary"), strict=True):
            _run([OBJCOPY, "-O", form, elf, path], elf.parent)
    return paths


def firmware_for(
    program: Program, board: Board, folder: Path, cflags: Sequence[str] = ()
) -> Image | Sketch:
    """Build an image in the empty `folder`, unless the board is to have a sketch already."""
    if board.sketch:
        return sketch_of(program, board)
    return build_image(program.c_dir, program.prefix, board, folder, cflags, program.layers)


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
    program, folder = Program(Path(c_dir).resolve(), prefix, layers), folder.resolve()
    harness, sources = firmware_dir() / "harness", _harness_sources(board)
    memory, macros = _memory_script(board), board_macros(board)
    digest = program.digest(sources, [macros, board.core, memory, *cflags])
    (folder / "memory.ld").write_text(memory)
    (folder / "image_config.h").write_text(configuration([(program, digest)], macros))

    gcc = [GCC, *board.cpu_flags, *_SECTIONS]
    includes = ["-I.", *sorted({f"-I{path.parent}" for path in sources})]
    model_flags = ["-O2", *cflags, "-include", str(harness / "layer_hook.h")]
    (folder / "model").mkdir()
    model = [path for path in program.files() if path.suffix == ".c"]
    _run([*gcc, *model_flags, "-c", *model], folder / "model")
    # As one translation unit, the harness compiles in a third of the time.
    (folder / "harness.c").write_text("".join(f'#include "{c.name}"\n' for c in sources))
    header = ["-include", str(program.c_dir / f"{prefix}.h")]
    _run([*gcc, *HARNESS_FLAGS, *includes, *header, "-c", "harness.c"], folder)
    objects = sorted((folder / "model").glob("*.o"))
    # Without -n, the first segment starts on a page's edge, which may lie in a boot loader.
    link = ["-nostartfiles", "-Wl,--gc-sections,-n", "-L.", "-T", str(harness / "image.ld")]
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


def _harness_sources(board: Board) -> list[Path]:
    harness, boards = firmware_dir() / "harness", firmware_dir() / "boards"
    driver = FAMILIES[board.family].uart
    link = boards / driver.source if board.uart and driver else harness / f"link_{board.link}.c"
    return [*(harness / name for name in _HARNESS_FILES), boards / board.family / "board.c", link]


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
