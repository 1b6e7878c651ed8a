"""From what the user named to the recordings to read, each paired with its label file."""

import functools
import os
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from muforge_train.errors import DataError
from muforge_train.recordings import known
from muforge_train.recordings.labels import ARRAY_SUFFIXES
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.words import expand_ranges, key, listing, natural_order

MNE_SUFFIXES = (".edf", ".bdf", ".gdf", ".vhdr", ".set", ".fif", ".fif.gz")
TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
SUFFIXES = (*MNE_SUFFIXES, ".xdf", *ARRAY_SUFFIXES, *TEXT_SUFFIXES)

_HEADER_OF = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".fdt": ".set"}
_LABEL_WORDS = ("labels", "label", "y", "events", "markers")
_SIGNAL_WORD = r"(?<![a-z])(x|data|eeg|raw|signals?|trials|epochs)(?![a-z])|^x|x$"
_SKIPPED_FOLDERS = {"derivatives", "sourcedata", "code", "true_labels", "__macosx"}
_SKIPPED_FILES = re.compile(
    r"\..*|(readme|licen[cs]e|changes|sha\d+sums|md5sums|requirements|notes).*\.txt"
    r"|(.*[_.-])?(events|channels|electrodes|participants|scans|sessions)\.[ct]sv|.*-eve\.fif"
)

Listing = Callable[[Path], dict[str, Path]]


@dataclass(frozen=True, eq=False)
class Item:
    """Something to read: a path, "moabb:NAME", an MNE object, an array or (array, labels)."""

    data: Any
    name: str = ""  # unique, and free of this machine's folders
    labels: Path | None = None
    searched: bool = False  # found in a folder, not named by the user
    test: bool = False


def find_items(data: Any, test: Any, options: ReadOptions) -> list[Item]:
    """Return what to read for training and for the test, in order and each only once."""
    testing = _expand(test, options, test=True)
    reserved = {item.data.resolve() for item in testing if isinstance(item.data, Path)}
    # A folder may hold its own test files. A file named for both is refused later.
    items = _expand(data, options, test=False)
    items = [i for i in items if not (i.searched and i.data.resolve() in reserved)] or items
    items = _choose_subjects(_pair_with_labels(items + testing, options), options)
    return _give_names(items)


def chosen_subjects(subjects: Sequence[str], options: ReadOptions) -> set[str]:
    """Return those that --subjects names, in full or by number. Refuse a name that fits none."""
    chosen: set[str] = set()
    for word in options.subjects:
        found = {
            subject
            for wanted in expand_ranges([word])
            for subject in subjects
            if key(wanted) in (key(subject), key(subject.removeprefix("sub-")))
            or (wanted.isdecimal() and natural_order(subject)[1::2] == [int(wanted)])
        }
        if not found:
            known_ones = listing(dict.fromkeys(subjects), 30)
            raise DataError(f"There is no subject {word}. Choose --subjects from {known_ones}.")
        chosen |= found
    return chosen if options.subjects else set(subjects)


def _expand(data: Any, options: ReadOptions, test: bool) -> list[Item]:
    if data is None:
        return []
    is_pair = isinstance(data, tuple) and len(data) == 2 and isinstance(data[0], np.ndarray)
    items: dict[object, Item] = {}
    for entry in data if isinstance(data, list | tuple) and not is_pair else [data]:
        if not isinstance(entry, str | os.PathLike) or str(entry).startswith("moabb:"):
            items[id(entry)] = Item(entry, test=test)
        elif (path := Path(entry).expanduser()).is_dir():
            for file in _search(path, options):
                items.setdefault(file.resolve(), Item(file, searched=True, test=test))
        else:
            path = _checked_file(path)
            items.setdefault(path.resolve(), Item(path, test=test))
    return list(items.values())


def _checked_file(path: Path) -> Path:
    if not path.is_file():
        cause = "is not a regular file" if path.exists() else "does not exist"
        raise DataError(f"{path} {cause}. Check the path.")
    header = path.with_suffix(_HEADER_OF.get(path.suffix.lower(), path.suffix))
    if not header.name.lower().endswith(SUFFIXES) or not header.is_file():
        raise DataError(f"{path} is in no format that muforge reads: {', '.join(SUFFIXES)}.")
    return header


def _search(folder: Path, options: ReadOptions) -> list[Path]:
    files = sorted(_walk(folder), key=lambda path: natural_order(path.as_posix()))
    if not files:
        raise DataError(f"{folder} holds no recording. muforge reads {', '.join(SUFFIXES)}.")
    if not options.classes and any(map(known.eegmmidb_is_imagery, files)):
        return [file for file in files if known.eegmmidb_is_imagery(file) is not False]
    return files


def _walk(folder: Path) -> Iterator[Path]:
    for parent, folders, files in os.walk(folder):
        folders[:] = [f for f in folders if f[0] != "." and f.lower() not in _SKIPPED_FOLDERS]
        if "run.json" in files and Path(parent) != folder:  # one of muforge's own run folders
            folders.clear()
            continue
        for name in files:
            wanted = name.lower().endswith(SUFFIXES) and not _SKIPPED_FILES.fullmatch(name.lower())
            first_part = re.sub(r"raw-\d+\.fif$", "raw.fif", name)  # MNE reads the rest with it
            is_sequel = first_part != name and first_part in files
            if wanted and not is_sequel and Path(parent, name).is_file():
                yield Path(parent, name)


def _pair_with_labels(items: list[Item], options: ReadOptions) -> list[Item]:
    """Give each file the label file that is named like it, or else the next one of --labels."""
    files_in = functools.cache(_label_candidates)
    given = [path for path in options.label_paths if not path.is_dir()]
    offered = _offered_labels(options.label_paths)
    items = [
        replace(item, labels=_label_file(item.data, offered, files_in))
        if isinstance(item.data, Path)
        else item
        for item in items
    ]
    used = {item.labels.resolve() for item in items if item.labels}
    spare = [path for path in given if path.resolve() not in used]
    taken = used | {path.resolve() for path in given}
    gdf = [i.data for i in items if isinstance(i.data, Path) and i.data.suffix == ".gdf"]
    taken |= {path.with_suffix(".mat").resolve() for path in gdf}  # labels that it has already
    items = [i for i in items if not isinstance(i.data, Path) or i.data.resolve() not in taken]
    return _hand_out(spare, items) if spare else items


def _offered_labels(paths: list[Path]) -> dict[str, Path]:
    """Return the files that --labels names or holds, by name, less those that share a name."""
    files: list[Path] = []
    for path in paths:
        if not path.exists():
            raise DataError(f"The label file {path} does not exist. Check --labels.")
        files += _label_candidates(path).values() if path.is_dir() else [path]
    counts = Counter(file.stem.lower() for file in files)
    return {file.stem.lower(): file for file in files if counts[file.stem.lower()] == 1}


def _label_candidates(folder: Path) -> dict[str, Path]:
    """Return the folder's arrays and tables, by their lower-case names without the suffix."""
    files = sorted(folder.iterdir()) if folder.is_dir() else []
    suffixes = ARRAY_SUFFIXES + TEXT_SUFFIXES
    return {file.stem.lower(): file for file in files if file.suffix.lower() in suffixes}


def _label_file(path: Path, offered: dict[str, Path], files_in: Listing) -> Path | None:
    stem = path.stem.lower()
    names = [f"{stem}{joint}{word}" for word in _LABEL_WORDS for joint in "_-."]
    names += [re.sub(_SIGNAL_WORD, word, stem) for word in _LABEL_WORDS]
    names += [re.sub(r"_eeg$", "_events", stem)]
    names += [known.II_III_FILES["labels"]] * (stem == known.II_III_FILES["data"])
    names = [name for name in names if name != stem]
    beside = files_in(path.parent)
    places = [(offered, [stem, *names]), (beside, names)]
    if known.has_withheld_labels(path):
        folders = (path.parent / "true_labels", path.absolute().parent.parent / "true_labels")
        places += [(files, [stem]) for files in (*map(files_in, folders), beside)]
    elif (bare := [w for w in _LABEL_WORDS if w in beside]) and _is_alone(path, bare):
        places.append((beside, bare))
    found = (files[name] for files, wanted in places for name in wanted if name in files)
    return next((file for file in found if file.resolve() != path.resolve()), None)


def _is_alone(path: Path, label_names: list[str]) -> bool:
    """Say whether a file called just "events" or "labels" can belong to no other recording."""
    others = (file for file in path.parent.iterdir() if file.name.lower().endswith(SUFFIXES))
    return [file.name for file in others if file.stem.lower() not in label_names] == [path.name]


def _hand_out(spare: list[Path], items: list[Item]) -> list[Item]:
    lacking = [item for item in items if item.labels is None]
    withheld = [
        i for i in lacking if isinstance(i.data, Path) and known.has_withheld_labels(i.data)
    ]
    takers = next((group for group in (lacking, withheld, items) if len(group) == len(spare)), None)
    if takers is None:
        raise DataError(
            f"Cannot tell which recording {listing(spare)} labels. Give one --labels for each "
            "recording, in order, or name each like its recording: NAME_labels or NAME_events."
        )
    labels = dict(zip(takers, spare, strict=True))
    return [replace(item, labels=labels.get(item, item.labels)) for item in items]


def _choose_subjects(items: list[Item], options: ReadOptions) -> list[Item]:
    files = {i: known.subject_and_session(i.data)[0] for i in items if isinstance(i.data, Path)}
    chosen = chosen_subjects(list(files.values()), options) if files else set()
    kept = [item for item in items if item not in files or files[item] in chosen]
    # Test data with none of these subjects was named as well as them, not among them.
    return kept if any(item.test for item in kept) else kept + [i for i in items if i.test]


def _give_names(items: list[Item]) -> list[Item]:
    paths = {i: i.data.parent.resolve() / i.data.name for i in items if isinstance(i.data, Path)}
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
