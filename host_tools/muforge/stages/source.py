"""A model that `export` starts from, and what is the same for every kind of file."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from muforge.console import say
from muforge.device import Board
from muforge.errors import InputError
from muforge.manifest import FORMAT, ImportedManifest
from muforge.run_folder import AnyManifest, RunFolder
from muforge.versions import versions
from muforge.windows import (
    MOST_CALIBRATION_WINDOWS,
    ArraySource,
    Calls,
    Windows,
    read_arrays,
    read_labels,
    read_targets,
    spread,
)
from muforge_export.fidelity import Task
from muforge_export.graph import State, short_name
from muforge_export.pairing import Wiring, find_state, stated_pairs

_MOST_CALIBRATION_CALLS = 4096


@dataclass(frozen=True)
class UserData:
    """The arrays and names that come with a user's model, and the board that it is for."""

    board: Board
    calibrate: ArraySource | None = None
    test: ArraySource | None = None
    labels: ArraySource | None = None
    classes: tuple[str, ...] = ()
    state: tuple[str, ...] = ()

    def needed_calibration(self, name: str, inputs: Sequence[str] = ()) -> ArraySource:
        if self.calibrate is None:
            file = "WINDOWS.npz" if len(inputs) > 1 else "WINDOWS.npy"
            names = f", under the names {', '.join(map(short_name, inputs))}" * (len(inputs) > 1)
            raise InputError(
                f"{name} is a float model, and choosing its integer ranges takes typical inputs. "
                f"Add --calibrate {file}, with about a hundred training windows as the model gets "
                f"them{names}."
            )
        return self.calibrate

    def arrays(self) -> dict[str, NDArray[Any]]:
        """Return any windows that tell a model's shapes, as `read_arrays` does."""
        if self.calibrate is not None:
            return read_arrays(self.calibrate, "--calibrate")
        return {} if self.test is None else read_arrays(self.test, "--test")


@dataclass(frozen=True)
class Source:
    """A float ONNX model or a .tflite, its windows, and what `run.json` says about them."""

    manifest: AnyManifest
    windows: Windows
    onnx: Any = None
    tflite: bytes | None = None
    # Of a .tflite that TensorFlow made for muforge: its float form, and that on the test windows.
    float_tflite: bytes | None = None
    float_outputs: NDArray[np.float32] | None = None
    run: RunFolder | None = None  # if it comes from one


def chosen_pairs(wiring: Wiring, given: UserData) -> list[State]:
    """Return the inputs and outputs that are state: as `--state` says, or else as is evident."""
    if stated := [text.partition("=")[::2] for text in given.state if "=" in text]:
        return stated_pairs(wiring, stated)
    pairs = [] if "none" in given.state else find_state(wiring, map(short_name, given.arrays()))
    if pairs:
        listed = ", ".join(f"{short_name(read)}={short_name(written)}" for read, written in pairs)
        say(f"These inputs and outputs are taken for state: {listed}. --state says otherwise.")
    return pairs


def described(
    path: Path,
    windows: Windows,
    outputs: dict[str, int],
    given: UserData,
    guess: Callable[[int], Task] = lambda _: "unknown",
) -> Source:
    """`outputs` has each one's size. `guess` tells an output's task, if labels do not."""
    labels, labelled = _labels(given, outputs)
    size = list(outputs.values())[labelled]
    count = max(size, 2)  # one output is a score for the second of two classes
    classes = given.classes or tuple(map(str, range(count)))
    if len(set(classes)) != len(classes) or len(classes) != count:
        raise InputError(
            f"--classes needs {count} different names, one for each class of {path.name} in the "
            f"order of its outputs, not {','.join(classes)}."
        )
    windows = replace(windows, labelled=labelled)
    if labels is None:
        windows = replace(windows, task="classification" if given.classes else guess(labelled))
    else:
        total = sum(outputs.values())
        targets = None if given.classes else read_targets(labels, len(windows.test), total)
        if targets is None:
            windows = replace(windows, labels=read_labels(labels, len(windows.test), classes))
        windows = replace(windows, targets=targets)
    measured = given.calibrate if given.test is None else given.test
    named = Path(measured).name if isinstance(measured, str | PathLike) else "the given array"
    unit = "calls" if windows.sequence else "windows"
    manifest = ImportedManifest(
        format=FORMAT,
        model=path.stem,
        origin=path.suffix.lower().lstrip("."),
        simulated=False,
        classes=() if windows.kind == "regression" else classes,
        measured_on="seeded random inputs" if measured is None else f"{unit} of {named}",
        versions=versions(),
    )
    return Source(manifest, windows)


def _labels(given: UserData, outputs: dict[str, int]) -> tuple[ArraySource | None, int]:
    """Return the labels, and the index of the output that has classes.

    Labels by name are the classes of one output, or the true values of all.
    """
    names, sizes = [short_name(name) for name in outputs], list(outputs.values())
    with_classes = next((i for i, n in enumerate(sizes) if max(n, 2) == len(given.classes)), 0)
    arrays = {} if given.labels is None else read_arrays(given.labels, "--labels")
    arrays = {short_name(name): array for name, array in arrays.items()}
    if not any(arrays):
        return given.labels, with_classes
    if len(arrays) == 1 and (len(names) == 1 or arrays.keys() <= set(names)):
        ((name, array),) = arrays.items()
        return array, names.index(name) if name in names else 0
    if (
        arrays.keys() == set(names)
        and len({x.size / n for x, n in zip(map(arrays.__getitem__, names), sizes, strict=True)})
        == 1
    ):
        return np.hstack(
            [arrays[name].reshape(-1, n) for name, n in zip(names, sizes, strict=True)]
        ), 0
    raise InputError(
        f"--labels has the arrays {', '.join(arrays)}. Give the classes of one output, or the true "
        f"values of every output, under their names: {', '.join(names)}."
    )


def thinned(calls: Calls, outputs: Any = None) -> Calls:
    """Keep a sample, and the windows that go beyond it in a feature or in their float `outputs`.

    Of sequences, whole ones are kept.
    """
    from muforge_export.quantize.calibration import beyond

    windows, sequence = calls
    if sequence:
        sequences = windows.reshape(-1, sequence, *windows.shape[1:])[:, :_MOST_CALIBRATION_CALLS]
        kept = sequences[spread(len(sequences), _MOST_CALIBRATION_CALLS // sequences.shape[1])]
        return Calls(np.concatenate(kept), kept.shape[1])
    sample = spread(len(windows), MOST_CALIBRATION_WINDOWS)
    if rare := beyond(windows, outputs, sample):
        sample = np.sort(
            [*sample[spread(len(sample), MOST_CALIBRATION_WINDOWS - len(rare))], *rare]
        )
    return Calls(windows[sample])


def refuse_calibration(path: Path, given: UserData) -> None:
    if given.calibrate is not None:
        raise InputError(
            f"{path} is already quantized, so --calibrate has no use. Leave it out, or give the "
            "windows as --test to verify on them."
        )
