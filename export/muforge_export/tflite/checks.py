"""Accepting a .tflite file from elsewhere, or refusing it by cause.

LiteRT trusts much of a file, and a damaged one can crash it. So the structure is checked here, and
LiteRT's first run is in a child process.
"""

import json
from collections import Counter
from pathlib import Path

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from muforge_export.child import ChildError, run_child
from muforge_export.errors import ModelError
from muforge_export.graph import Tensor, TfliteGraph
from muforge_export.operators import Trait
from muforge_export.tflite.read import damaged, read_tflite
from muforge_export.tflite.write import pack_model

MOST_FILE_BYTES = 32 * 2**20
MOST_ELEMENTS = 2**24
_MOST_AXES = 8
_TIMEOUT_S = 120
_CONVERT_AGAIN = (
    "Convert it with full-integer quantization (a representative dataset and "
    "TFLITE_BUILTINS_INT8), or export its .keras or .onnx file with --calibrate."
)


def load_tflite(path: Path) -> tuple[bytes, TfliteGraph]:
    """Read and check a file. Return what `check_tflite` does, and its graph."""
    with path.open("rb") as file:
        content = check_tflite(file.read(MOST_FILE_BYTES + 1))
    return content, read_tflite(content)


def check_tflite(content: bytes) -> bytes:
    """Return `content` if it is a quantized model that LiteRT runs, with any stale shape mended."""
    if len(content) > MOST_FILE_BYTES:
        raise ModelError(
            f"The .tflite file is larger than the limit of {MOST_FILE_BYTES:,} bytes. No Cortex-M "
            "has that much flash: use a smaller model."
        )
    graph = read_tflite(content)
    for check in (
        _check_ends,
        _check_control_flow,
        _check_wiring,
        _check_tensors,
        _check_quantized,
    ):
        check(graph)
    stated = [list(tensor.shape) for tensor in graph.tensors.values()]
    real = _real_shapes(content)
    shapes = [real.get(str(index), shape) for index, shape in enumerate(stated)]
    if shapes != stated:
        content = _with_shapes(content, shapes)
        _check_tensors(read_tflite(content))
    return content


def _check_ends(graph: TfliteGraph) -> None:
    if graph.state or (len(graph.inputs), len(graph.outputs)) != (1, 1):
        raise ModelError(
            f"The model has {len(graph.given)} inputs and {len(graph.kept)} outputs, and must have "
            "one of each. Concatenate them, and convert it again."
        )


def _check_control_flow(graph: TfliteGraph) -> None:
    """Refuse operators that would fail in LiteRT, or in the other checks, with a poorer message."""
    kinds = ("CUSTOM", "WHILE", "IF", "CALL_ONCE", "UNIDIRECTIONAL", "BIDIRECTIONAL", "RNN", "SVDF")
    counts = Counter(node.op for node in graph.nodes if node.op.startswith(kinds))
    if counts:
        raise ModelError(
            f"The model uses {', '.join(counts)}. Custom operators, control flow and operators "
            "with state are not supported: use builtin operators only, and give recurrent layers "
            "unroll=True. Exporting the .keras file does both."
        )


def _check_wiring(graph: TfliteGraph) -> None:
    known = {"", graph.input, *(t.name for t in graph.tensors.values() if t.data is not None)}
    for node in graph.nodes:
        if not (node.outputs and node.inputs and node.inputs[0]):
            raise damaged(f"a {node.op} lacks its input or its output")
        for name in node.inputs:
            if name not in known:
                raise damaged(f"{node.op} reads {name!r}, which nothing has computed")
        for name in node.outputs:
            if name in known and graph.tensors[name].size:
                raise damaged(f"{node.op} overwrites {name!r}")
            known.add(name)
    if graph.output not in known or graph.tensors[graph.input].data is not None:
        raise damaged("its output is not computed from its input")


def _check_tensors(graph: TfliteGraph) -> None:
    for tensor in graph.tensors.values():
        if tensor.size > MOST_ELEMENTS or len(tensor.shape) > _MOST_AXES:
            raise ModelError(
                f"Tensor {tensor.name!r} has the shape {tensor.shape[: _MOST_AXES + 1]}, and the "
                f"limit is {MOST_ELEMENTS:,} elements in {_MOST_AXES} axes. Use a smaller model."
            )
        if tensor.size == 0 and tensor.dtype not in ("int32", "int64"):
            raise damaged(f"tensor {tensor.name!r} is empty")
        if not _has_valid_levels(tensor, _only_names_values(graph, tensor)):
            raise damaged(f"tensor {tensor.name!r} has an impossible scale or zero point")


def _only_names_values(graph: TfliteGraph, tensor: Tensor) -> bool:
    """Tell whether this is an input or output with whose scales no operator computes."""
    users = (node for node in graph.nodes if tensor.name in (*node.inputs, *node.outputs))
    return tensor.name in (graph.input, graph.output) and all(n.op == "RESHAPE" for n in users)


def _has_valid_levels(tensor: Tensor, by_feature: bool) -> bool:
    levels = tensor.quantization
    if levels is None or tensor.dtype not in ("uint8", "int8", "int16"):
        return True
    count, limits = len(levels.scales), np.iinfo(tensor.dtype)
    least, most = (-(2**29), 2**29) if by_feature else (limits.min, limits.max)
    may_vary = tensor.data is not None or (by_feature and len(levels.zero_points) == count)
    per_channel = may_vary and tensor.shape[levels.axis :][:1] == (count,)
    return (
        (count == 1 or per_channel)
        and len(levels.zero_points) in (1, count)
        and all(0 < scale < np.inf for scale in levels.scales)
        and all(least <= zero <= most for zero in levels.zero_points)
    )


def _check_quantized(graph: TfliteGraph) -> None:
    for node in graph.nodes:
        dtype = graph.tensors[node.output].dtype
        if not node.has(Trait.WEIGHTED) or dtype in ("int8", "int16"):
            continue
        types = {graph.tensors[name].dtype for name in node.inputs if name}
        kind = "a float model" if dtype == "float32" else f"a {dtype} model"
        if dtype == "float32" and "int8" in types:
            kind = "a float model with int8 weights (dynamic-range quantization)"
        raise ModelError(
            f"This is {kind}: {node.op} at {node.output!r} computes in {dtype}, not int8. "
            + _CONVERT_AGAIN
        )
    if all(tensor.quantization is None for tensor in graph.tensors.values()):
        raise ModelError(f"This is a float model: it has no quantized tensor. {_CONVERT_AGAIN}")


def _real_shapes(content: bytes) -> dict[str, list[int]]:
    """Return the shapes that LiteRT arrives at, by tensor index."""
    try:
        output = run_child("muforge_export.tflite.probe", [], content, _TIMEOUT_S)
    except ChildError as error:
        raise ModelError(
            f"LiteRT cannot run this model: {error}\nThe file is damaged, or uses an operator with "
            "types that LiteRT's reference kernels lack. Convert it again, with int8 activations."
        ) from error
    return dict(json.loads(output))


def _with_shapes(content: bytes, shapes: list[list[int]]) -> bytes:
    """With a dynamic batch axis, the converter leaves placeholders for shapes that are computed."""
    model = schema.ModelT.InitFromPackedBuf(content, 0)
    for tensor, shape in zip(model.subgraphs[0].tensors, shapes, strict=True):
        tensor.shape = shape
    return pack_model(model)
