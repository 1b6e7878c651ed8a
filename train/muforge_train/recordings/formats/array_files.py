"""MATLAB and NumPy files: in a known layout, or else as arrays whose roles are guessed."""

from pathlib import Path

from muforge_train.errors import DataError
from muforge_train.recordings.arrays.label_rules import LABEL_NAMES
from muforge_train.recordings.arrays.signals import read_arrays
from muforge_train.recordings.arrays.variables import flatten, load_mat, load_npy, load_npz, named
from muforge_train.recordings.datasets import DATA_SETS
from muforge_train.recordings.formats import bnci
from muforge_train.recordings.labels import Labels, labels_from_array
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.recording import Recording
from muforge_train.recordings.words import listing

LOADERS = {".mat": load_mat, ".npz": load_npz, ".npy": load_npy}
# Each reads the variables of a file in its layout, and returns None for any other.
_LAYOUTS = (bnci.read, *(data_set.read_variables for data_set in DATA_SETS))


def read(path: Path, options: ReadOptions, labels: Labels | None) -> Recording:
    """Read the file by the first layout that fits it."""
    variables = LOADERS[path.suffix.lower()](path)
    for read_layout in _LAYOUTS:
        if recording := read_layout(variables, options):
            return recording
    return read_arrays(flatten(variables), options, labels)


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
