"""Presenting a model with state to the harness, which knows one function of input and output."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from string import Template
from typing import Any

from muforge_export.firmware_files import firmware_dir

_PREFIX = "with_state"


@contextmanager
def harness_sources(c_dir: Path, prefix: str, has_state: bool) -> Iterator[tuple[Path, str]]:
    """Yield the folder and the prefix to build for the harness."""
    if not has_state:
        yield c_dir, prefix
        return
    with tempfile.TemporaryDirectory(prefix="muforge-") as name:
        folder = Path(shutil.copytree(c_dir, Path(name, "c")))
        for file in (f"{_PREFIX}.c", f"{_PREFIX}.h"):
            text = (firmware_dir() / "harness" / f"{file}.in").read_text(encoding="utf-8")
            filled = Template(text).substitute(prefix=prefix, PREFIX=prefix.upper())
            (folder / file).write_text(filled, encoding="utf-8")
        yield folder, _PREFIX


def with_resets(inputs: Any, sequence: int) -> list[bytes]:
    """Return each call's input, and after it whether the call starts a sequence."""
    return [each.tobytes() + bytes([index % sequence == 0]) for index, each in enumerate(inputs)]
