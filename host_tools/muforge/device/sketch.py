"""The harness as an Arduino sketch, for boards with no debug probe."""

import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from muforge.device.boards import Board
from muforge.device.program import Program, configuration
from muforge.errors import InputError
from muforge.system_tools import ARDUINO_CLI
from muforge_export.firmware_files import firmware_dir

SKETCH = "muforge_harness"  # Arduino wants the folder and its .ino to share a name
_SHARED = (
    "frame.[ch]",
    "server.[ch]",
    "trial.[ch]",
    "layer_hook.h",
    "link.h",
    "meter.h",
    "stack.h",
)
_MOST_LINES_QUOTED = 20


class Sketch(NamedTuple):
    """What the host knows of a program that someone else compiles and uploads: its hash."""

    digest: int


def sketch_of(program: Program, board: Board) -> Sketch:
    return Sketch(program.digest(_harness_files(), board.chunk_bytes))


def write_sketch(programs: Sequence[Program], board: Board, out: Path) -> Path:
    """Write a sketch that holds all the programs into a folder in `out`, and return that."""
    folder = out / SKETCH
    model, harness = (folder / "src" / name for name in ("model", "harness"))
    for part in (model, harness):
        part.mkdir(parents=True, exist_ok=True)
    for path in _harness_files():
        shutil.copyfile(path, (folder if path.suffix == ".ino" else harness) / path.name)
    for path in (path for program in programs for path in program.files()):
        hook = b'#include "../harness/layer_hook.h"\n' if path.suffix == ".c" else b""
        (model / path.name).write_bytes(hook + path.read_bytes())
    includes = "".join(f'#include "../model/{program.prefix}.h"\n' for program in programs)
    hashed = [(program, sketch_of(program, board).digest) for program in programs]
    config = configuration(hashed, {"LINK_CHUNK_BYTES": board.chunk_bytes})
    (harness / "image_config.h").write_text(includes + config, encoding="utf-8")
    return folder


def upload_sketch(folder: Path, fqbn: str, port: str) -> None:
    """Compile the sketch for the board of that fully qualified name, and upload it."""
    command = [ARDUINO_CLI, "compile", f"--fqbn={fqbn}", "--upload", f"--port={port}"]
    done = subprocess.run(
        [*command, str(folder.resolve())],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        errors="replace",
    )
    if done.returncode:
        excerpt = "\n".join(done.stdout.strip().splitlines()[-_MOST_LINES_QUOTED:])
        raise InputError(
            f"{ARDUINO_CLI} could not compile or upload {folder}. `{ARDUINO_CLI} board list` "
            f"names the board's --fqbn, its --port and the core to install.\n{excerpt}"
        )


def _harness_files() -> list[Path]:
    shared = (path for name in _SHARED for path in (firmware_dir() / "harness").glob(name))
    return sorted([*shared, *(firmware_dir() / "arduino").iterdir()])
