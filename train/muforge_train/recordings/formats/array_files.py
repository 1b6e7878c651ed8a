"""MATLAB and NumPy files: in a known layout, or else as arrays whose roles are guessed."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from muforge_train.errors import DataError
from muforge_train.recordings.amplifiers import BOARDS
from muforge_train.recordings.arrays.label_rules import LABEL_NAMES, find_labels
from muforge_train.recordings.arrays.signals import read_arrays
from muforge_train.recordings.arrays.variables import (
    Arrays,
    flatten,
    load_mat,
    load_npy,
    load_npz,
    named,
)
from muforge_train.recordings.datasets import DATA_SETS
from muforge_train.recordings.formats import bnci, eeglab, fieldtrip
from muforge_train.recordings.labels import Labels, apply_labels, labels_from_array
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.recording import UNLABELLED, Recording
from muforge_train.recordings.tables.programs import put_in_order
from muforge_train.recordings.tables.samples import from_table
from muforge_train.recordings.tables.table import Column, Table
from muforge_train.recordings.words import expand_ranges, listing

_MOST_ROWS = max(board.rows for board in BOARDS)
LOADERS = {".mat": load_mat, ".npz": load_npz, ".npy": load_npy}
# Each reads the variables of a file in its layout, and returns None for any other.
_LAYOUTS = (bnci.read, fieldtrip.read, *(data_set.read_variables for data_set in DATA_SETS))


def read(path: Path, options: ReadOptions, labels: Labels | None) -> Recording:
    """Read the file by the first layout that fits it."""
    variables = LOADERS[path.suffix.lower()](path)
    # The user may name labels that lie beside a struct, which its own reader does not know.
    beside = flatten({n: v for n, v in variables.items() if not isinstance(v, dict | list)})
    is_beside = options.label_column in beside
    own = replace(options, label_column=None) if is_beside else options
    layouts: list[Callable[..., Recording | None]]
    layouts = [partial(eeglab.read_struct, path=path), *_LAYOUTS]
    recording = next(filter(None, (read_layout(variables, own) for read_layout in layouts)), None)
    if recording is None:
        return read_plain(flatten(variables), options, labels)
    if is_beside or (not labels and all(e.label == UNLABELLED for e in recording.events)):
        shape = (len(recording.events), recording.samples)
        wanted = options.label_column if is_beside else None
        if found := find_labels(beside, shape, wanted, set()):
            apply_labels(recording, found)
    return recording


def read_plain(arrays: Arrays, options: ReadOptions, labels: Labels | None) -> Recording:
    """Read a lone matrix of an amplifier's rows as its table, and other arrays by their roles."""
    large = [array for array in arrays.values() if array.size > 1]
    if len(large) == 1 and large[0].ndim == 2 and large[0].dtype.kind == "f":
        rows = min(large[0], large[0].T, key=len)
        if len(rows) <= _MOST_ROWS and not _chooses_among(len(rows), options):
            table = Table("", [Column("", "", row) for row in rows], has_header=False)
            if put_in_order(table, options) or _is_time(rows[0]):
                return from_table(table, options, has_label_file=labels is not None)
    return read_arrays(arrays, options, labels)


def _is_time(row: NDArray[np.floating]) -> bool:
    """Simulink, and so g.tec's programs, store the time in seconds as the first row."""
    steps = np.diff(row)
    return len(steps) > 100 and 0 < steps[0] < 0.05 and np.allclose(steps, steps[0], rtol=0.01)


def _chooses_among(rows: int, options: ReadOptions) -> bool:
    """Say whether the user picks the EEG from all the rows, by number or with a name for each."""
    words = expand_ranges(options.channels)
    return len(words) == rows or any(word.removeprefix("ch").isdecimal() for word in words)


def read_labels(path: Path, options: ReadOptions) -> Labels:
    """Read the user's variable, or the one named like labels, or the only one."""
    variables = LOADERS[path.suffix.lower()](path)
    bnci.refuse_as_labels(variables)
    arrays = flatten(variables)
    found = {name: a for name, a in arrays.items() if name == options.label_column}
    found = found or named(arrays, LABEL_NAMES) or arrays
    if len(found) != 1:
        raise DataError(
            f"Name the labels among its variables with --label-column: {listing(found)}."
        )
    return labels_from_array(path.name, next(iter(found.values())))
