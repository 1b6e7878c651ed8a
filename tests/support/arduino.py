"""Build a sketch as Arduino's tools lay it out, behind a stand-in core, and run it here."""

import subprocess
from contextlib import contextmanager
from pathlib import Path

from support.host_c import run_checked

CORE = Path(__file__).with_name("arduino_core")
WARNINGS = ["-Wall", "-Wextra", "-Werror"]


def build_sketch(sketch, folder, *flags, library=None):
    """Compile the .ino as C++, and the C under its own src/ or a library's. Return the program."""
    objects, source = folder / "objects", (library or sketch) / "src"
    objects.mkdir(exist_ok=True)
    flags = [*WARNINGS, "-O1", *flags, *([f"-I{source}"] if library else [])]
    run_checked(["cc", "-std=gnu11", *flags, "-c", *source.rglob("*.c")], cwd=objects)
    own = ["-x", "c++", sketch / f"{sketch.name}.ino", CORE / "core.cpp", "-x", "none"]
    program = folder / "sketch.exe"
    run_checked(["c++", *flags, f"-I{CORE}", *own, *objects.iterdir(), "-o", program])
    return program


@contextmanager
def running(program, serial):
    with subprocess.Popen([program], stdin=serial, stdout=serial) as process:
        try:
            yield
        finally:
            process.kill()
