"""Network inputs: those that calibrate a model, and those that it is measured on."""

import zipfile
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from muforge.errors import InputError
from muforge_export.arrays import packed, without_ones
from muforge_export.fidelity import Task
from muforge_export.graph import Port, Tensor, short_name

FILE = "windows.npz"
MOST_CALIBRATION_WINDOWS = 256
_MOST_BYTES = 4 * 2**30
_SEEDED_CALLS, _SEEDED_SEQUENCE = 32, 16
_DAMAGE = (ValueError, OverflowError, EOFError, SyntaxError, TypeError, RuntimeError, zlib.error)

Shape = tuple[int, ...]
ArraySource = str | PathLike[str] | NDArray[Any] | Mapping[str, NDArray[Any]]
# For an input with free axes, a function of one window's shape. It gives 0 for an axis that the
# window does not settle.
InputShape = Shape | Callable[[Shape], Shape]


class Calls(NamedTuple):
    """A window for each call of a model. With state, they are in sequences of `sequence` calls."""

    windows: NDArray[np.float32]
    sequence: int = 0


@dataclass(frozen=True)
class Windows:
    """Real values, shaped (windows, *the network's input less its batch axis).

    The test windows may have `labels`, their classes, or `targets`, their true real outputs.
    Several inputs lie side by side, as (windows, values), and the classes of several outputs are
    those of number `labelled`. A model with state is reset after each `sequence` of windows.
    """

    calibration: NDArray[np.float32]
    test: NDArray[np.float32]
    labels: NDArray[np.int64] | None = None
    targets: NDArray[np.float32] | None = None
    task: Task | None = None  # if the labels do not tell
    labelled: int = 0
    sequence: int = 0
    calibration_sequence: int = 0

    @classmethod
    def of(cls, calibration: Calls, test: Calls) -> Self:
        return cls(
            calibration.windows,
            test.windows,
            sequence=test.sequence,
            calibration_sequence=calibration.sequence,
        )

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


def read_calls(
    source: ArraySource, inputs: Mapping[str, InputShape], flag: str, state: Sequence[str] = ()
) -> Calls:
    """Read windows for each of a model's inputs, which several have by name.

    With `state`, an array is one sequence of calls, or is shaped (sequences, calls, ...).
    """
    arrays = {short_name(name): array for name, array in read_arrays(source, flag).items()}
    names, label = [short_name(name) for name in inputs], _label(source, flag)
    if len(arrays) == len(names) == 1:
        arrays = dict(zip(names, arrays.values(), strict=True))
    if not set(names) <= arrays.keys() <= {*names, *map(short_name, state)}:
        found = f"the arrays {', '.join(arrays)}" if any(arrays) else "one array"
        raise InputError(
            f"{label} has {found}, but the model's inputs are {', '.join(names)}. Save an array "
            "under each name, with numpy.savez. Pair any that is state by --state INPUT=OUTPUT."
        )
    parts, lengths = [], set()
    for name, shape in zip(names, inputs.values(), strict=True):
        array, sequence = arrays[name], 0
        if state and not callable(shape) and _is_in_sequences(array.shape, without_ones(shape)):
            array, sequence = array.reshape(-1, *array.shape[2:]), array.shape[1]
        parts.append(_fitted(array, shape, f"{name} in {label}" if len(names) > 1 else label))
        lengths.add((len(parts[-1]), sequence or len(parts[-1])))
    if len(lengths) > 1:
        counts = ", ".join(
            f"{len(part)} of {name}" for name, part in zip(names, parts, strict=True)
        )
        raise InputError(f"{label} has unlike windows: {counts}. Give as many of each, alike.")
    return Calls(packed(parts), lengths.pop()[1] if state else 0)


def _is_in_sequences(shape: Shape, window: Shape) -> bool:
    return len(shape) > 1 and without_ones(shape[2:]) == window != without_ones(shape[1:])


def seeded_calls(port: Port, has_state: bool) -> Calls:
    """Return noise of growing strength about the middle of each range, from faint to saturating."""
    rng = np.random.default_rng(0)

    def noise(tensor: Tensor) -> NDArray[np.float32]:
        is_scaled = tensor.quantization or tensor.dtype == "uint8"
        limits = np.iinfo(tensor.dtype if is_scaled else "int8")
        strengths = np.geomspace(0.02, 0.6, _SEEDED_CALLS)[:, None] * (limits.max - limits.min)
        steps = strengths * rng.standard_normal((_SEEDED_CALLS, tensor.size))
        steps = np.clip(np.rint((limits.max + limits.min) / 2 + steps), limits.min, limits.max)
        return tensor.dequantize(steps).reshape(-1, *tensor.shape)

    return Calls(packed([noise(x) for x in port.tensors]), _SEEDED_SEQUENCE * has_state)


def read_windows(source: ArraySource, shape: InputShape, flag: str) -> NDArray[np.float32]:
    """Read windows for an input of `shape`. Axes of length one may come or go."""
    return read_calls(source, {"input": shape}, flag).windows


def _fitted(array: NDArray[Any], shape: InputShape, name: str) -> NDArray[np.float32]:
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


def read_arrays(source: ArraySource, flag: str) -> dict[str, NDArray[Any]]:
    """Return the arrays of an .npz file or a mapping by name, or else the one array under ""."""
    if not isinstance(source, str | PathLike):
        by_name = source if isinstance(source, Mapping) and source else {"": source}
        return {str(name): np.asarray(array) for name, array in by_name.items()}
    with Path(source).open("rb") as file:
        is_npy = file.read(len(np.lib.format.MAGIC_PREFIX)) == np.lib.format.MAGIC_PREFIX
    if not (is_npy or zipfile.is_zipfile(source)):
        raise InputError(
            f"{source} is not a .npy file, nor an .npz. Write the array for {flag} by numpy.save."
        )
    try:
        arrays = {"": _mapped(source)} if is_npy else _unzipped(source)
    except (*_DAMAGE, OSError, MemoryError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{source} is damaged, or holds Python objects, which muforge never loads. "
            "Save a plain array with numpy.save."
        ) from error
    if arrays is None or sum(array.nbytes for array in arrays.values()) > _MOST_BYTES:
        raise InputError(f"{source} is over the limit of 4 GiB. Give fewer windows.")
    return arrays


def _mapped(path: str | PathLike[str]) -> Any:
    """Mapping reads the header alone, and fails if the file is shorter than that claims."""
    return np.load(path, mmap_mode="r", allow_pickle=False)


def _unzipped(path: str | PathLike[str]) -> dict[str, NDArray[Any]] | None:
    """Return None for a file that would unpack to too much."""
    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > _MOST_BYTES:
            return None
    with np.load(path, allow_pickle=False) as stored:
        arrays = dict(stored)
    if not arrays or not all(isinstance(array, np.ndarray) for array in arrays.values()):
        raise ValueError("a zip file of something else")
    return arrays


def _label(source: ArraySource, flag: str) -> str:
    is_file = isinstance(source, str | PathLike)
    return str(source) if is_file else f"The array given as {flag.lstrip('-')}"


def _read_array(source: ArraySource, flag: str) -> tuple[NDArray[Any], str]:
    return next(iter(read_arrays(source, flag).values())), _label(source, flag)
