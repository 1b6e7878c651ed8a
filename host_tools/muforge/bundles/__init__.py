"""A model's C as a library for CMake, Arduino, PlatformIO or Zephyr, with an example."""

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

KINDS = ("cmake", "arduino", "platformio", "zephyr")
_TEMPLATES = Path(__file__).with_name("templates")


def write_bundle(kind: str, c_dir: Path, prefix: str, out: Path, ends: Sequence[Any] = ()) -> Path:
    """Fill the folder `out` with the files of `c_dir` under src/, and the templates of `kind`.

    `ends` are the program's, and are needed if it has several inputs or outputs, or state.
    """
    import jinja2

    values = {
        "prefix": prefix,
        "PREFIX": prefix.upper(),
        "sources": sorted(f"src/{path.name}" for path in c_dir.glob("*.c")),
        "streams": (c_dir / f"{prefix}_stream.c").is_file(),
        **{
            role: [end.member for end in ends if end.role == role]
            for role in ("input", "output", "state")
        },
    }
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_TEMPLATES),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    shutil.copytree(c_dir, out / "src", dirs_exist_ok=True)
    for template in (_TEMPLATES / kind).rglob("*.j2"):
        name = template.relative_to(_TEMPLATES / kind).with_suffix("").as_posix()
        path = out / name.replace("PREFIX", prefix)
        if text := environment.get_template(f"{kind}/{name}.j2").render(values):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, encoding="utf-8")
    return out
