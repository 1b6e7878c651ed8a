"""Network inputs: those that calibrate a model, and those that it is measured on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from muforge.errors import InputError
from muforge_export.fidelity import Task

FILE = "windows.npz"
MOST_CALIBRATION_WINDOWS = 256
_MOST_BYTES = 4 * 2**30

Shape = tuple[int, ...]
ArraySource = str | PathLike[str] | NDArray[Any]


@dataclass(frozen=True)
class Windows:
    """Real values, shaped (windows, *the network's input less its batch axis).

    The test windows may have `labels`, their classes, or `targets`, their true real outputs.
    """

    calibration: NDArray[np.float32]
    test: NDArray[np.float32]
    labels: NDArray[np.int64] | None = None
    targets: NDArray[np.float32] | None = None
    task: Task | None = None  # if the labels do not tell

    def save(self, folder: Path) -> None:
        arrays: dict[str, Any] = {k: v for k, v in vars(self).items() if v is not None}
        np.savez(folder / FILE, **arrays)

    @classmethod
    def load(cls, folder: Path) -> Self:
        with np.load(folder / FILE, allow_pickle=False) as stored:
            return cls(**{k: v if v.ndim else v.item() for k, v in stored.items()})

    @property
    def kind(self) -> Task:
        if self.labels is not None:
            return "classification"
        return "regression" if self.targets is not None else self.task or "unknown"

    def count_test_in_calibration(self) -> int:
        seen = {window.tobytes() for window in self.calibration}
        return sum(window.tobytes() in seen for window in self.test)


def spread(total: int, most: int | None) -> NDArray[np.int64]:
    """Pick at most `most` of `total` indices, one from each of as many equal spans.

    The place in a span is drawn, since a fixed stride could meet the same class every time.
    """
    if most is None or most >= total:
        return np.arange(total)
    edges = np.arange(most + 1) * total // most
    return np.random.default_rng(0).integers(edges[:-1], edges[1:])


def read_windows(
    source: ArraySource, shape: Shape | Callable[[Shape], Shape], flag: str
) -> NDArray[np.float32]:
    """Read windows for an input of `shape`. Axes of length one may come or go.

    For an input with free axes, `shape` is a function of one window's shape. It gives 0 for an
    axis that the window does not settle.
    """
    array, name = _read_array(source, flag)
    shape = shape(array.shape[1:]) if callable(shape) else shape
    wanted = [length for length in shape if length != 1]
    found = [length for length in array.shape if length != 1]
    if found != wanted and [length for length in array.shape[1:] if length != 1] != wanted:
        cure = "Transpose it" if sorted(found[1:]) == sorted(wanted) else "Save an array"
        raise InputError(
            f"{name} has shape {array.shape}, but the model's input is ({_axes(shape)}). {cure} to "
            f"the shape (windows, {_axes(wanted)})."
        )
    if array.dtype.kind not in "fiu" or not array.size:
        raise InputError(f"{name} holds no real numbers. Save the windows as a float array.")
    with np.errstate(over="ignore"):
        windows = np.array(array, dtype=np.float32, order="C").reshape(-1, prod(shape))
    if broken := np.flatnonzero(~np.isfinite(windows).all(axis=1)).tolist():
        raise InputError(
            f"{name} has NaN or infinite values in {len(broken)} of its windows, the first being "
            f"number {broken[0]}. Remove those windows."
        )
    return windows.reshape(-1, *(shape[1:] if shape and shape[0] == 1 else shape))


def any_shape(window: Shape) -> Shape:
    """The input of a model that takes the windows as they are."""
    return (1, *window)


def _axes(shape: Sequence[int]) -> str:
    return ", ".join(str(length or "any") for length in shape)


def read_targets(source: ArraySource, count: int, outputs: int) -> NDArray[np.float32] | None:
    """Read a true value for each output and window. Return None if the labels are classes."""
    array, name = _read_array(source, "--labels")
    if array.dtype.kind not in "fiub" or array.size != count * outputs:
        return None
    if outputs > 1 and count > 1 and len(array) != count:
        raise InputError(
            f"{name} has shape {array.shape}. Save it with the shape ({count}, {outputs}): a row "
            "for each test window."
        )
    with np.errstate(over="ignore"):
        targets = np.array(array, np.float32).reshape(count, outputs)
    if not np.isfinite(targets).all():
        raise InputError(f"{name} has NaN or infinite values. Remove those, and their windows.")
    two_classes = len(np.unique(targets)) <= 2 and (targets == np.rint(targets)).all()
    return None if (two_classes if outputs == 1 else _is_one_hot(targets)) else targets


def _is_one_hot(array: NDArray[Any]) -> bool:
    return bool(
        array.dtype.kind in "fiub" and np.isin(array, (0, 1)).all() and (array.sum(1) == 1).all()
    )


def read_labels(source: ArraySource, count: int, classes: Sequence[str]) -> NDArray[np.int64]:
    """Read a class for each of `count` windows: its name, or the index of its output."""
    array, name = _read_array(source, "--labels")
    if array.shape == (count, len(classes)) and _is_one_hot(array):
        return np.asarray(array.argmax(axis=1), np.int64)
    if array.size != count:
        raise InputError(
            f"{name} has shape {array.shape}, but there are {count} test windows. "
            "Give one class for each, or for a regression a value for each of its outputs."
        )
    texts = array.ravel().astype(str).tolist()
    if array.dtype.kind in "fb":
        texts = [f"{value:g}" for value in array.ravel().astype(float)]
    for known in (list(classes), [str(index) for index in range(len(classes))]):
        if set(texts) <= set(known):
            return np.array([known.index(text) for text in texts], dtype=np.int64)
    found = sorted(set(texts))
    raise InputError(
        f"{name} has the labels {', '.join(found[:8])}, but the model's outputs are 0 to "
        f"{len(classes) - 1}. Say which label each output stands for, in order, as in "
        f"--classes {','.join(found[: len(classes)])}."
    )


def _read_array(source: ArraySource, flag: str) -> tuple[NDArray[Any], str]:
    if not isinstance(source, str | PathLike):
        return np.asarray(source), f"The array given as {flag.lstrip('-')}"
    with Path(source).open("rb") as file:
        is_npy = file.read(len(np.lib.format.MAGIC_PREFIX)) == np.lib.format.MAGIC_PREFIX
    if not is_npy:
        raise InputError(f"{source} is not a .npy file. Write the array for {flag} by numpy.save.")
    try:
        # Mapping reads the header alone, and fails if the file is shorter than that claims.
        array = np.load(source, mmap_mode="r", allow_pickle=False)
    except (ValueError, OverflowError, EOFError, SyntaxError, TypeError) as error:
        raise InputError(
            f"{source} is damaged, or holds Python objects, which muforge never loads. "
            "Save a plain array with numpy.save."
        ) from error
    if array.nbytes > _MOST_BYTES:
        raise InputError(f"{source} is over the limit of 4 GiB. Give fewer windows.")
    return array, str(source)
