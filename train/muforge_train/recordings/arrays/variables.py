"""The named arrays in .mat, .npz and .npy files. Nothing is unpickled."""

import math
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from muforge_train.errors import DataError
from muforge_train.recordings.limits import check_file_size
from muforge_train.recordings.words import listing

Variables = dict[str, Any]  # a file's own: arrays, and lists and dictionaries of them
Arrays = dict[str, NDArray[Any]]


def load_npy(path: Path) -> Variables:
    """Return the file's one array, under the file's name."""
    with path.open("rb") as file:
        _check_npy(file, path.stat().st_size)
    return {path.stem: np.load(path, allow_pickle=False)}


def load_npz(path: Path) -> Variables:
    """Return the arrays of a NumPy archive."""
    with zipfile.ZipFile(path) as archive:
        values = 0
        for member in archive.infolist():
            with archive.open(member) as stream:
                values += _check_npy(stream, member.file_size)
        check_file_size(values)
    with np.load(path, allow_pickle=False) as arrays:
        return dict(arrays)


def load_mat(path: Path) -> Variables:
    """Return the variables of a MATLAB file of any version, with structs as dictionaries."""
    import h5py
    from pymatreader import read_mat
    from scipy.io import whosmat

    if h5py.is_hdf5(path):
        sizes: list[int] = []
        with h5py.File(path, "r") as file:
            file.visititems(lambda _, item: sizes.append(getattr(item, "size", 0) or 0))
    else:
        sizes = [math.prod(shape) for _, shape, _ in whosmat(path)]
    check_file_size(sum(sizes))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about MATLAB objects, which are of no use here
        variables = read_mat(path)
    return {name: value for name, value in variables.items() if not name.startswith("__")}


def find_struct(variables: Variables, fields: set[str], wanted: str | None) -> Variables | None:
    """Return the struct that has these fields, or the variables themselves if they do.

    `wanted` chooses among several. If it names something else, such as one array, none is found.
    """
    structs = {"": variables} | {n: v for n, v in variables.items() if isinstance(v, dict)}
    found = [n for n, struct in structs.items() if fields <= set(struct) and wanted in (None, n)]
    if len(found) > 1:
        raise DataError(f"It holds several recordings: {listing(found)}. Name one with --variable.")
    return structs[found[0]] if found else None


def rows_of(structs: Any) -> list[Variables]:
    """Return the elements of a struct array, which is loaded as a list for each field."""
    if isinstance(structs, list):
        return [row for row in structs if isinstance(row, dict)]
    if not isinstance(structs, dict) or not structs:
        return []
    lengths = {len(values) if isinstance(values, list) else None for values in structs.values()}
    if len(lengths) > 1 or None in lengths:
        return [structs]
    return [dict(zip(structs, row, strict=True)) for row in zip(*structs.values(), strict=True)]


def flatten(variables: Variables) -> Arrays:
    """Return every array of numbers or text under a dotted name, such as "eeg.srate"."""
    return dict(_leaves("", variables))


def named(arrays: Arrays, pattern: str) -> Arrays:
    """Return the arrays whose last name, in lower case without separators, fits the pattern."""
    return {
        name: array
        for name, array in arrays.items()
        if re.fullmatch(pattern, re.sub(r"[\W_]", "", name.rpartition(".")[2].lower()))
    }


def _leaves(name: str, value: Any) -> Iterator[tuple[str, NDArray[Any]]]:
    if isinstance(value, dict):
        for field, inner in value.items():
            yield from _leaves(f"{name}.{field}" if name else field, inner)
        return
    try:
        array = np.asarray(value)
    except ValueError:  # a cell array of unequal parts
        array = np.asarray(None)
    if array.dtype.kind in "biufUS":
        yield name, array
    elif isinstance(value, list):
        for index, inner in enumerate(value):
            yield from _leaves(f"{name}.{index + 1}", inner)


def _check_npy(file: IO[bytes], size: int) -> int:
    """Return the number of values that an .npy header announces, if they are safe to load."""
    formats = np.lib.format
    old = formats.read_magic(file) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if old else formats.read_array_header_2_0)(
        file
    )
    if dtype.hasobject:
        raise DataError(
            "It holds pickled Python objects, which could run code and are never loaded. Save "
            "plain arrays of numbers or text, as with np.array(labels, dtype=str)."
        )
    values = math.prod(shape)
    check_file_size(values * max(dtype.itemsize // 8, 1))
    if size < file.tell() + values * dtype.itemsize:
        raise DataError(f"It is truncated: too short for an array of {shape}. Save it again.")
    return values
