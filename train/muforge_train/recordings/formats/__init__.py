"""The table of file formats. A reader returns a `Recording` of what the file says.

Readers import their libraries when called, so that a CSV file does not wait for MNE.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path

from muforge_train.recordings.formats import (
    array_files,
    brainvision,
    edf,
    eeglab,
    fif,
    text_files,
    xdf,
)
from muforge_train.recordings.formats.mne_objects import through_mne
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
    # Whether a search passes over the file of this name, given the names in its folder.
    skips: Callable[[str, Collection[str]], bool] = lambda name, names: False


FORMATS = (
    Format((".edf", ".bdf", ".gdf"), through_mne(edf.read)),
    Format((".vhdr",), through_mne(brainvision.read), parts=(".eeg", ".vmrk")),
    Format((".set",), through_mne(eeglab.read), parts=(".fdt",)),
    Format((".fif", ".fif.gz"), through_mne(fif.read), skips=fif.skips),
    Format((".xdf",), xdf.read),
    Format(tuple(array_files.LOADERS), array_files.read, array_files.read_labels),
    Format(
        (".csv", ".tsv", ".txt"), text_files.read, text_files.read_labels, skips=text_files.skips
    ),
)
SUFFIXES = tuple(suffix for each in FORMATS for suffix in each.suffixes)
LABEL_SUFFIXES = tuple(suffix for each in FORMATS if each.read_labels for suffix in each.suffixes)
HEADER_SUFFIX = {part: each.suffixes[0] for each in FORMATS for part in each.parts}


def format_of(path: Path) -> Format:
    """Return the format of a file that ends in one of `SUFFIXES`."""
    return next(each for each in FORMATS if path.name.lower().endswith(each.suffixes))


def read_labels(path: Path, options: ReadOptions) -> Labels:
    """Read a label file or an events table. One with an unknown suffix is taken for text."""
    read = format_of(path).read_labels if path.suffix.lower() in LABEL_SUFFIXES else None
    return (read or text_files.read_labels)(path, options)
