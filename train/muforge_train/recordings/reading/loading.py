"""Reading one item into a recording of EEG channels in microvolts, with labelled events."""

import hashlib
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from muforge_train.errors import DataError
from muforge_train.recordings.channels import choose_channels
from muforge_train.recordings.datasets import DATA_SETS, subject_and_session
from muforge_train.recordings.events import class_names, is_bookkeeping
from muforge_train.recordings.formats import format_of, read_file, read_labels
from muforge_train.recordings.formats.array_files import read_plain
from muforge_train.recordings.formats.mne_objects import from_mne
from muforge_train.recordings.formats.moabb_sets import read_moabb
from muforge_train.recordings.formats.packed import plain
from muforge_train.recordings.labels import Labels, apply_labels
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.reading.finding import Item
from muforge_train.recordings.recording import UNLABELLED, Event, Recording
from muforge_train.recordings.units import convert_to_microvolts
from muforge_train.recordings.words import key
from muforge_train.trials import Source, sha256_of


def load_recordings(item: Item, options: ReadOptions) -> Iterator[Recording]:
    """Yield the item's recording, or each run of a MOABB data set. Errors name the item."""
    if isinstance(item.data, Recording):
        recordings = iter([item.data])
    elif isinstance(item.data, str):
        recordings = read_moabb(item.data, options)
    else:
        recordings = iter([_read_item(item, options)])
    for recording in recordings:
        with naming(recording.source.name):
            _finish(recording, options)
        yield recording


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Put the file's name before a refusal that is raised inside."""
    try:
        yield
    except DataError as error:
        raise type(error)(f"{name}: {error}") from error


@contextmanager
def _reading(path: Path, name: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into a refusal."""
    with naming(name):
        if not path.stat().st_size:
            raise DataError("It is empty. Copy or export it again.")
        try:
            yield
        except DataError:
            raise
        except (FileNotFoundError, PermissionError) as error:
            raise DataError(
                f"It, or a file that it refers to, cannot be opened: {error}"
            ) from error
        except Exception as error:
            detail = " ".join(str(error).split())[:160] or type(error).__name__
            raise DataError(
                f"It cannot be read as {path.suffix} ({detail}). It may be truncated or in another "
                "format: copy or export it again."
            ) from error


def _read_item(item: Item, options: ReadOptions) -> Recording:
    labels = None
    if item.labels:
        with _reading(item.labels, f"{item.labels.name}, the labels of {item.name}"):
            labels = read_labels(item.labels, options)
    path = item.path
    origin = plain(path) if path else _file_behind(item.data)
    with _reading(path, item.name) if path else naming(item.name):
        own = replace(options, label_column=None) if labels else options
        read = read_file if path else _read_object
        recording = read(item.data, own, labels)
        for data_set in DATA_SETS:
            data_set.decode_events(recording)
        if labels:
            apply_labels(recording, labels)
            recording.notes.append(f"Took the labels from {labels.name}.")
        for data_set in DATA_SETS:
            data_set.complete(recording, origin.stem if origin else "")
            if path:
                data_set.read_sidecars(recording, path)
        if path:
            _label_by_name(recording, plain(path), options)
    names = subject_and_session(origin) if origin else ("", item.name)
    recording.subject, recording.session = names
    recording.source = Source(item.name, _fingerprint(path, recording))
    return recording


def _file_behind(data: Any) -> Path | None:
    """Return the one file that an MNE Raw was read from, whose name may tell its data set."""
    files: Sequence[Any] = getattr(data, "filenames", ())
    return Path(files[0]) if len(files) == 1 and files[0] else None


def _label_by_name(recording: Recording, path: Path, options: ReadOptions) -> None:
    """A file with no labels, such as left_2.csv or left/2.csv, is all of a class in --classes."""
    wanted = class_names(options)
    labels = {event.label for event in recording.events} - {UNLABELLED}
    is_remark = recording.stretches and len(labels) == 1  # such as the task, in every row
    if any(key(label) in wanted or not (is_remark or is_bookkeeping(label)) for label in labels):
        return
    for name in (path.stem, path.absolute().parent.name):
        if found := _class_in(name, wanted):
            cues = [event for event in recording.events if event.label == UNLABELLED]
            recording.stretches = not cues
            whole = [Event(0, UNLABELLED, recording.samples)]
            recording.events = [replace(event, label=found) for event in cues or whole]
            recording.notes.append("Took the class from the name of the file or its folder.")
            return


def _class_in(name: str, classes: Collection[str]) -> str | None:
    """Return the one class that whole words of the name spell: left_hand rather than left."""
    words = re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    spans = combinations(range(len(words) + 1), 2)
    phrases = {key("".join(words[first:end])) for first, end in spans}
    bare = {each: re.sub(r"[\W_]", "", each) for each in classes}
    found = [
        c for c in classes if c == key(name) or (bare[c] in phrases and not bare[c].isdecimal())
    ]
    found = [each for each in found if not any(each in other != each for other in found)]
    return found[0] if len(found) == 1 else None


def _read_object(data: Any, options: ReadOptions, labels: Labels | None) -> Recording:
    if isinstance(data, np.ndarray):
        return read_plain({"X": data}, options, labels)
    if isinstance(data, tuple) and len(data) == 2:
        y = np.asarray(data[1])
        return read_plain(
            {"X": np.asarray(data[0]), "y": y.astype(str) if y.dtype == object else y},
            options,
            None,
        )
    if hasattr(data, "info") and hasattr(data, "get_data"):
        return from_mne(data, options)
    raise DataError("Give a path, an MNE Raw or Epochs, an array, or a pair (array, labels).")


def _fingerprint(path: Path | None, recording: Recording) -> str:
    """Return the SHA-256 of the file, or of the signal where the file is only a header."""
    if path is None or format_of(path).parts:
        return sha256_of(recording.signal)
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _finish(recording: Recording, options: ReadOptions) -> None:
    if not recording.signal.size:
        raise DataError("It holds no samples. Copy or export it again.")
    choose_channels(recording, options)
    recording.signal[np.isinf(recording.signal)] = np.nan
    convert_to_microvolts(recording, options)
