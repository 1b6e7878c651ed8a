"""Searching a folder: its recordings, and why each other file is passed over."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

from muforge_train.recordings.datasets import DATA_SETS
from muforge_train.recordings.formats import HEADER_SUFFIX, SUFFIXES, format_of, suffix_of
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.words import natural_order

READS = f"muforge reads {', '.join(SUFFIXES)}, also as .gz"

_SKIPPED_FOLDERS = {"__macosx", *(name for each in DATA_SETS for name in each.skipped_folders)}


def search(folder: Path, options: ReadOptions) -> dict[Path, str]:
    """Return each file, and each subfolder not entered, with why it is passed over or else ""."""
    found = dict(sorted(_walk(folder, options), key=lambda item: natural_order(item[0].as_posix())))
    for data_set in () if options.classes else DATA_SETS:
        files = [path for path, reason in found.items() if not reason]
        others = set(files) - set(data_set.default_files(files) or files)
        found |= dict.fromkeys(others, "Its classes are read only when --classes names them.")
    return found


def _walk(folder: Path, options: ReadOptions) -> Iterator[tuple[Path, str]]:
    closed: list[OSError] = []
    for parent, folders, files in os.walk(folder, onerror=closed.append):
        for name in list(folders):
            if reason := _why_not_entered(Path(parent, name)):
                folders.remove(name)
                yield Path(parent, name), reason
        for path in (Path(parent, name) for name in files):
            header = path.with_suffix(HEADER_SUFFIX.get(path.suffix.lower(), path.suffix))
            if header == path or not header.is_file():  # else it is read with its header
                yield path, _why_not_read(path, options)
    yield from ((Path(error.filename), "It cannot be opened.") for error in closed)


def _why_not_entered(folder: Path) -> str:
    if os.path.isfile(folder / "run.json"):  # noqa: PTH113, as Path's raises on a closed folder
        return "It is one of muforge's own run folders."
    if folder.name[0] == "." or folder.name.lower() in _SKIPPED_FOLDERS or folder.is_symlink():
        return "Such a folder is searched only if it is named itself."
    return ""


def _why_not_read(path: Path, options: ReadOptions) -> str:
    if path.name.startswith((".", "~$")):
        return "It is hidden."
    if not path.is_file():
        return "It is not a regular file."
    if suffix_of(path) not in SUFFIXES:
        return "It is in no format that muforge reads."
    if any(re.fullmatch(each.skipped_files, path.name.lower()) for each in DATA_SETS):
        return "It is one of a data set's tables, and holds no EEG."
    return format_of(path).skips(path, options)
