"""Files compressed with gzip, which are unpacked to a temporary folder for their own reader."""

import gzip
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from muforge_train.errors import DataError
from muforge_train.recordings.limits import MAX_UNPACKED_BYTES


def plain(path: Path) -> Path:
    """Return the path that the file has once unpacked."""
    if path.suffix.lower() == ".xdfz":
        return path.with_suffix(".xdf")
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


@contextmanager
def unpacked(path: Path, notes: list[str] | None = None) -> Iterator[Path]:
    """Yield a path to the content. An archive that is cut short is refused without `notes`."""
    if plain(path) == path or plain(path).suffix.lower() == ".fif":  # MNE unpacks those itself
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, plain(path).name)
        with gzip.open(path) as source, copy.open("wb") as target:
            try:
                while block := source.read1(2**16):
                    target.write(block)
                    if target.tell() > MAX_UNPACKED_BYTES:
                        raise DataError(
                            f"Unpacked, it is over the limit of {MAX_UNPACKED_BYTES:,} bytes. "
                            "Split it, or lower its rate."
                        )
            except EOFError:
                if notes is None:
                    raise
                notes.append("The archive is cut short: read what is whole.")
        yield copy
