"""The table of file formats. A reader returns a `Recording` of what the file says.

Readers import their libraries when called, so that a CSV file does not wait for MNE.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

from muforge_train.recordings.formats import (
    array_files,
    brainvision,
    edf,
    eeglab,
    fif,
    gdf,
    text_files,
    xdf,
)
from muforge_train.recordings.formats.mne_objects import through_mne
from muforge_train.recordings.formats.packed import plain, unpacked
from muforge_train.recordings.labels import Labels
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.recording import Recording


@dataclass(frozen=True)
class Format:
    """A kind of file. `read` is shown the labels from another file, which it need not apply."""

    suffixes: tuple[str, ...]
    read: Callable[[Path, ReadOptions, Labels | None], Recording]
    read_labels: Callable[[Path, ReadOptions], Labels] | None = None  # if it can be a label file
    parts: tuple[str, ...] = ()  # the suffixes of the files that it is the header of
    skips: Callable[[Path, ReadOptions], str] = lambda path, options: ""  # why a search does
    label_file: Callable[[Path], Path | None] = lambda path: None  # where its own convention has it


FORMATS = (
    Format((".edf", ".bdf"), edf.read),
    Format((".gdf",), through_mne(gdf.read)),
    Format((".vhdr",), through_mne(brainvision.read), parts=(".eeg", ".vmrk")),
    Format((".set",), eeglab.read, parts=(".fdt",)),
    Format((".fif",), through_mne(fif.read), skips=fif.skips, label_file=fif.events_file),
    Format((".xdf",), xdf.read),
    Format(tuple(array_files.LOADERS), array_files.read, array_files.read_labels),
    Format(text_files.SUFFIXES, text_files.read, text_files.read_labels, skips=text_files.skips),
)
SUFFIXES = tuple(suffix for each in FORMATS for suffix in each.suffixes)
LABEL_SUFFIXES = tuple(suffix for each in FORMATS if each.read_labels for suffix in each.suffixes)
HEADER_SUFFIX = {part: each.suffixes[0] for each in FORMATS for part in each.parts}


def suffix_of(path: Path) -> str:
    """Return the suffix that tells the format, in lower case and past any ".gz"."""
    return plain(path).suffix.lower()


def format_of(path: Path) -> Format:
    """Return the format of a file whose suffix is one of `SUFFIXES`."""
    return next(each for each in FORMATS if suffix_of(path) in each.suffixes)


def read_file(path: Path, options: ReadOptions, labels: Labels | None) -> Recording:
    """Read a recording in any of the formats."""
    notes: list[str] = []
    with unpacked(path, notes) as content:
        recording = format_of(path).read(content, options, labels)
    recording.notes += notes
    return recording


def read_labels(path: Path, options: ReadOptions) -> Labels:
    """Read a label file or an events table. One with an unknown suffix is taken for text."""
    read = format_of(path).read_labels if suffix_of(path) in LABEL_SUFFIXES else None
    read = fif.read_labels if suffix_of(path) == ".fif" or fif.is_events_file(path) else read
    with unpacked(path) as content:
        return replace((read or text_files.read_labels)(content, options), name=path.name)
