"""A .tflite with its windows: a quantized one as it is, and any other by way of ONNX."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from muforge.console import say
from muforge.errors import InputError
from muforge.stages.source import Source, UserData, chosen_pairs, described, refuse_calibration
from muforge.windows import Calls, Windows, read_calls, seeded_calls
from muforge_export.arrays import Shape, flattened, packed, unpacked, without_ones
from muforge_export.codegen import generate_c
from muforge_export.codegen.unsigned import is_unsigned
from muforge_export.errors import ModelError
from muforge_export.fidelity import differing_windows
from muforge_export.graph import Port, Tensor, TfliteGraph, short_name
from muforge_export.operators import Trait
from muforge_export.tflite.checks import has_obstacles, is_float, load_tflite
from muforge_export.tflite.float_softmax import without_float_softmax
from muforge_export.tflite.paired_state import wiring_of, with_pairs
from muforge_export.tflite.reference import run_on_reals
from muforge_export.tflite.variables import fused_variables, keeping_variables
from muforge_export.tflite.write import write_tflite

_MOST_SATURATED = 0.25
_CHECKED_CALLS = 16
# LiteRT rounds within a layer that has integer weights, and ONNX does not.
_MOST_ROUNDING = 0.3


def from_tflite(path: Path, given: UserData) -> Source:
    tflite, found = load_tflite(path, lambda free: _sized(free, given))

    def file_of(graph: TfliteGraph) -> bytes:
        return tflite if graph is found else write_tflite(graph)

    graph = _with_chosen_variables(found, given)
    if is_float(graph):
        return from_float_tflite(path, file_of(graph), graph, given)
    spelt = graph if has_obstacles(graph) else without_float_softmax(graph)
    if _is_quantized_anew(path, spelt, given):
        return from_float_tflite(path, file_of(graph), graph, given)
    refuse_calibration(path, given)
    if spelt is not graph:
        say("Its float softmax is spelt with tables, which changes no more than the last bits.")
    pairs = chosen_pairs(wiring_of(spelt), given)
    graph = with_pairs(spelt, pairs) if pairs else spelt
    test = _test_calls(graph, given)
    sizes = {name: graph.tensors[name].size for name in graph.outputs}
    source = described(path, Windows.of(Calls(test.windows[:0]), test), sizes, given)
    return replace(source, tflite=file_of(graph))


def from_float_tflite(path: Path, tflite: bytes, graph: TfliteGraph, given: UserData) -> Source:
    """Translate a file to ONNX, and hold that against LiteRT on some calibration windows."""
    from muforge.stages.onnx_source import from_onnx
    from muforge_export import onnx_import
    from muforge_export.tflite.to_onnx import tflite_to_onnx

    unpaired = tflite_to_onnx(graph)
    source = from_onnx(path, unpaired, given)
    model, windows = source.onnx, source.windows
    count = min(windows.calibration_sequence or _CHECKED_CALLS, _CHECKED_CALLS)
    calls = onnx_import.fit_windows(model, windows.calibration[:count])
    shapes = onnx_import.declared_shapes(model)
    values = unpacked(onnx_import.with_state(model, calls), list(shapes.values()))
    inputs = packed([values[list(shapes).index(name)] for name in graph.inputs])
    expected, found = (
        run_on_reals(tflite, inputs),
        flattened(onnx_import.run_float(unpaired, inputs)),
    )
    if any(tensor.quantization for part in graph.with_bodies() for tensor in part.tensors.values()):
        differs = np.abs(found - expected).mean() > _MOST_ROUNDING * np.abs(expected).mean()
    else:
        differs = differing_windows(expected, found) > 0
    if differs:
        raise ModelError(
            f"muforge's reading of {path.name} does not give LiteRT's outputs. Check that the "
            "windows are scaled as in training; if they are, please report this with the model."
        )
    return source


def _sized(free: dict[str, Shape], given: UserData) -> Sequence[Shape]:
    """Give free axes, which are 0, the lengths that the windows have."""
    arrays, shapes = {short_name(name): x for name, x in given.arrays().items()}, []
    for position, (name, shape) in enumerate(free.items()):
        array = arrays.get(
            short_name(name), None if position else next(iter(arrays.values()), None)
        )
        lengths = without_ones(array.shape[1:]) if array is not None else ()
        if 0 in shape and len(lengths) != len(without_ones(shape)):
            axes = ", ".join(str(size or "any") for size in without_ones(shape))
            raise InputError(
                f"The input {short_name(name)} has an axis of unknown length besides the batch. "
                f"Give --calibrate or --test windows of the shape (windows, {axes}) to set it."
            )
        remaining = iter(lengths)
        fitted = [
            size if size == 1 else (next(remaining, size), size)[bool(size)] for size in shape
        ]
        shapes.append(tuple(fitted))
    return shapes


def _with_chosen_variables(graph: TfliteGraph, given: UserData) -> TfliteGraph:
    names = fused_variables(graph)
    kept = any(read in names for read, _ in graph.state)
    wanted = "variables" in given.state or (kept and "none" not in given.state)
    if names and not (wanted or given.state):
        say("Its recurrent layers start anew at each call. To carry on, give --state variables.")
    return graph if not names or wanted == kept else keeping_variables(graph, wanted)


def _is_quantized_anew(path: Path, graph: TfliteGraph, given: UserData) -> bool:
    """With windows, a file that the C would refuse or run slowly goes through the quantizer."""
    tensors = graph.tensors
    if any(n.has(Trait.WEIGHTED) and is_unsigned(tensors[n.output]) for n in graph.nodes):
        if given.calibrate is not None:
            return True
        say(f"{path.name} is uint8, whose kernels are slow. With --calibrate it is made int8.")
    floats = (n for n in graph.nodes if not n.obstacle and tensors[n.output].dtype == "float32")
    is_plain = not has_obstacles(graph) and all(node.op == "DEQUANTIZE" for node in floats)
    if is_plain and given.calibrate is None:
        return False
    try:
        generate_c(graph)
    except ModelError as refusal:
        from muforge_export.tflite.to_onnx import tflite_to_onnx

        try:
            tflite_to_onnx(graph)
        except ModelError:
            raise refusal from None
        if given.calibrate is not None:
            return True
        cure = "Or add --calibrate WINDOWS.npy, with typical inputs, and muforge quantizes them."
        raise ModelError(f"{refusal} {cure}") from None
    return False


def _test_calls(graph: TfliteGraph, given: UserData) -> Calls:
    port, state = graph.input_port, [read for read, _ in graph.state]
    if given.test is not None:
        test = read_calls(given.test, {x.name: x.shape for x in port.tensors}, "--test", state)
        parts = unpacked(test.windows, [tensor.shape for tensor in port.tensors])
        for part, tensor in zip(parts, port.tensors, strict=True):
            _refuse_other_scale(part, tensor)
        return test
    if given.labels is not None:
        raise InputError("--labels needs the windows that they belong to. Add --test WINDOWS.npy.")
    return seeded_calls(Port(tuple(_as_quantized(graph, x) for x in port.tensors)), bool(state))


def _as_quantized(graph: TfliteGraph, tensor: Tensor) -> Tensor:
    """Return a float input with the levels that the model first gives it."""
    readers = (node.output for node in graph.nodes if tensor.name in node.inputs)
    first = graph.tensors[next(readers, tensor.name)]
    return replace(first, shape=tensor.shape) if tensor.dtype == "float32" else tensor


def _refuse_other_scale(windows: NDArray[np.float32], tensor: Tensor) -> None:
    """Windows that are already quantized, or in another unit, would saturate unnoticed."""
    if tensor.quantization is None:
        return
    error = np.abs(tensor.dequantize(tensor.quantize(windows)) - windows)
    limits = np.iinfo(tensor.dtype)
    lows, highs = (
        tensor.dequantize(np.full(windows.shape[1:], n)) for n in (limits.min, limits.max)
    )
    if np.mean(error > (highs - lows) / (limits.max - limits.min)) > _MOST_SATURATED:
        low, high = lows.min(), highs.max()
        raise InputError(
            f"The --test windows span {windows.min():g} to {windows.max():g}, but the model's "
            f"input spans {low:g} to {high:g}. Give real values, scaled as they were in training."
        )
