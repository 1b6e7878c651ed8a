"""From what the user named to the recordings to read, each paired with its label file."""

import functools
import os
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from muforge_train.errors import DataError
from muforge_train.recordings.datasets import DATA_SETS, subject_and_session
from muforge_train.recordings.formats import (
    HEADER_SUFFIX,
    LABEL_SUFFIXES,
    SUFFIXES,
    format_of,
    moabb_sets,
    suffix_of,
)
from muforge_train.recordings.formats.packed import plain
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.reading.folders import READS, search
from muforge_train.recordings.words import chosen_subjects, listing

_LABEL_WORDS = ("labels", "label", "y", "events", "markers")
_SIGNAL_WORD = r"(?<![a-z])(x|data|eeg|raw|signals?|trials|epochs)(?![a-z])|^x|x$"

Listing = Callable[[Path], dict[str, Path]]


@dataclass(frozen=True, eq=False)
class Item:
    """Something to read: a path, "moabb:NAME", an MNE object, an array or (array, labels)."""

    data: Any
    name: str = ""  # unique, and free of this machine's folders
    labels: Path | None = None
    searched: bool = False  # found in a folder, not named by the user
    test: bool = False

    @property
    def path(self) -> Path | None:
        return self.data if isinstance(self.data, Path) else None


def find_items(data: Any, test: Any, options: ReadOptions) -> list[Item]:
    """Return what to read for training and for the test, in order and each only once."""
    testing = _expand(test, options, test=True)
    reserved = {item.path.resolve() for item in testing if item.path}
    # A folder may hold its own test files. A file named for both is refused later.
    items = _expand(data, options, test=False)
    items = [i for i in items if not (i.searched and i.data.resolve() in reserved)] or items
    items = _choose_subjects(_pair_with_labels(items + testing, options), options)
    return _give_names(items)


def passed_over(data: Any, test: Any, items: list[Item], options: ReadOptions) -> dict[str, str]:
    """Return the name of each file in the folders named that no item reads, with the reason."""
    sidecars = (each.sidecar(item.path) for item in items if item.path for each in DATA_SETS)
    own = (path for item in items for path in (item.path, item.labels))
    used = {path.resolve() for path in chain(own, sidecars) if path}
    named = [e for d in (data, test) for e in (d if isinstance(d, list | tuple) else [d])]
    paths = [Path(entry).expanduser() for entry in named if isinstance(entry, str | os.PathLike)]
    folders = [path for path in paths if path.is_dir()]
    used |= {folder.resolve() for folder in folders}
    unchosen = "It is not of the --subjects." if options.subjects else "Its labels are not needed."
    return {
        path.relative_to(folder.parent if folders[1:] else folder).as_posix(): reason or unchosen
        for folder in folders
        for path, reason in search(folder, options).items()
        if Path(os.path.realpath(path)) not in used
    }


def _expand(data: Any, options: ReadOptions, test: bool) -> list[Item]:
    if data is None:
        return []
    is_pair = isinstance(data, tuple) and len(data) == 2 and isinstance(data[0], np.ndarray)
    items: dict[object, Item] = {}
    for entry in data if isinstance(data, list | tuple) and not is_pair else [data]:
        if not isinstance(entry, str | os.PathLike) or str(entry).startswith(moabb_sets.PREFIX):
            items[id(entry)] = Item(entry, test=test)
        elif (path := Path(entry).expanduser()).is_dir():
            for file in _recordings_in(path, options):
                items.setdefault(file.resolve(), Item(file, searched=True, test=test))
        else:
            path = _checked_file(path)
            items.setdefault(path.resolve(), Item(path, test=test))
    return list(items.values())


def _checked_file(path: Path) -> Path:
    if not path.is_file():
        cause = "is not a regular file" if path.exists() else "does not exist"
        raise DataError(f"{path} {cause}. Check the path.")
    header = path.with_suffix(HEADER_SUFFIX.get(path.suffix.lower(), path.suffix))
    if suffix_of(header) not in SUFFIXES or not header.is_file():
        raise DataError(f"{path} is in no format that is known: {READS}.")
    return header


def _recordings_in(folder: Path, options: ReadOptions) -> list[Path]:
    found = search(folder, options)
    if files := [path for path, reason in found.items() if not reason]:
        return files
    reasons = [f" {path.name}: {reason}" for path, reason in found.items()]
    raise DataError(f"{folder} holds no recording.{''.join(reasons[:3])} {READS}.")


def _pair_with_labels(items: list[Item], options: ReadOptions) -> list[Item]:
    """Give each file the label file that is named like it, or else the next one of --labels."""
    files_in = functools.cache(_label_candidates)
    given = [path for path in options.label_paths if not path.is_dir()]
    offered = _offered_labels(options.label_paths)
    items = [replace(i, labels=i.path and _label_file(i.path, offered, files_in)) for i in items]
    used = {item.labels.resolve() for item in items if item.labels}
    unmatched = [path for path in given if path.resolve() not in used]
    items = _without_label_files(items, [*used, *given])
    return _assign_in_order(unmatched, items) if unmatched else items


def _without_label_files(items: list[Item], in_use: list[Path]) -> list[Item]:
    spare = (each.spare_labels(item.path) for item in items if item.path for each in DATA_SETS)
    label_files = {path.resolve() for path in (*in_use, *spare) if path}
    return [item for item in items if not item.path or item.path.resolve() not in label_files]


def _offered_labels(paths: list[Path]) -> dict[str, Path]:
    """Return the files that --labels names or holds, by name, less those that share a name."""
    files: list[Path] = []
    for path in paths:
        if not path.exists():
            raise DataError(f"The label file {path} does not exist. Check --labels.")
        files += _label_candidates(path).values() if path.is_dir() else [path]
    counts = Counter(map(_stem, files))
    return {_stem(file): file for file in files if counts[_stem(file)] == 1}


def _stem(path: Path) -> str:
    return plain(path).stem.lower()


def _label_candidates(folder: Path) -> dict[str, Path]:
    """Return the folder's arrays and tables, by their lower-case names without the suffix."""
    files = sorted(folder.iterdir()) if folder.is_dir() else []
    return {_stem(file): file for file in files if suffix_of(file) in LABEL_SUFFIXES}


def _label_file(path: Path, offered: dict[str, Path], files_in: Listing) -> Path | None:
    stem = _stem(path)
    names = _label_stems(stem)
    beside = files_in(path.parent)
    places = [(offered, [stem, *names]), (beside, names)]
    if folders := _withheld_label_folders(path):
        places += [(files_in(folder), [stem]) for folder in folders]
    elif (bare := [w for w in _LABEL_WORDS if w in beside]) and _is_alone(path, bare):
        places.append((beside, bare))
    found = (files[name] for files, wanted in places for name in wanted if name in files)
    by_convention = (each.label_file(path) for each in (format_of(path), *DATA_SETS))
    files = (file for file in chain(found, by_convention) if file)
    return next((file for file in files if file.resolve() != path.resolve()), None)


def _label_stems(stem: str) -> list[str]:
    """Return what a recording's label file may be called: run1_labels for run1, y for X."""
    names = [f"{stem}{joint}{word}" for word in _LABEL_WORDS for joint in "_-."]
    names += [re.sub(_SIGNAL_WORD, word, stem) for word in _LABEL_WORDS]
    names += [name for each in DATA_SETS if (name := each.label_stem(stem))]
    return [name for name in names if name != stem]


def _withheld_label_folders(path: Path) -> list[Path]:
    return [folder for each in DATA_SETS for folder in each.label_folders(path) or ()]


def _is_alone(path: Path, label_names: list[str]) -> bool:
    """Say whether a file called just "events" or "labels" can belong to no other recording."""
    others = (file for file in path.parent.iterdir() if suffix_of(file) in SUFFIXES)
    return [file.name for file in others if _stem(file) not in label_names] == [path.name]


def _assign_in_order(files: list[Path], items: list[Item]) -> list[Item]:
    lacking = [item for item in items if item.labels is None]
    withheld = [item for item in lacking if item.path and _withheld_label_folders(item.path)]
    takers = next((group for group in (lacking, withheld, items) if len(group) == len(files)), None)
    if takers is None:
        raise DataError(
            f"Cannot tell which recording {listing(files)} labels. Give one --labels for each "
            "recording, in order, or name each like its recording: NAME_labels or NAME_events."
        )
    labels = dict(zip(takers, files, strict=True))
    return [replace(item, labels=labels.get(item, item.labels)) for item in items]


def _choose_subjects(items: list[Item], options: ReadOptions) -> list[Item]:
    files = {i: subject_and_session(plain(i.path))[0] for i in items if i.path}
    chosen = chosen_subjects(list(files.values()), options.subjects) if files else set()
    kept = [item for item in items if item not in files or files[item] in chosen]
    # Test data with none of these subjects was named as well as them, not among them.
    return kept if any(item.test for item in kept) else kept + [i for i in items if i.test]


def _give_names(items: list[Item]) -> list[Item]:
    paths = {i: i.path.parent.resolve() / i.path.name for i in items if i.path}
    unique = len({path.name for path in paths.values()}) == len(set(paths.values()))
    root = "" if unique else os.path.commonpath([path.parent for path in paths.values()])
    named = []
    for number, item in enumerate(items, 1):
        if item in paths:
            name = paths[item].name if unique else paths[item].relative_to(root).as_posix()
        else:
            kind = "array" if isinstance(item.data, tuple) else type(item.data).__name__
            name = item.data if isinstance(item.data, str) else f"{kind} {number}"
        named.append(replace(item, name=name))
    return named
