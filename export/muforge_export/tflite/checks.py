"""Accepting a .tflite file from elsewhere, or refusing it by cause.

LiteRT trusts much of a file, and a damaged one can crash it. So the structure is checked here, and
LiteRT's first run is in another process.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from muforge_export.arrays import Shape
from muforge_export.child import ChildError
from muforge_export.errors import ModelError
from muforge_export.graph import Tensor, TfliteGraph
from muforge_export.operators import Trait
from muforge_export.tflite.probe import real_shapes
from muforge_export.tflite.read import (
    damaged,
    items,
    read_tflite,
    refusing_damage,
    tensor_names,
    unpack_model,
)
from muforge_export.tflite.tensor_lists import replace_tensor_lists
from muforge_export.tflite.write import pack_model
from muforge_export.worker import in_worker

MOST_FILE_BYTES = 32 * 2**20

# Given each input's name and shape, with 0 for an axis of any length, returns the whole shapes.
Sizer = Callable[[dict[str, Shape]], Sequence[Shape]]


def load_tflite(path: Path, sizer: Sizer | None = None) -> tuple[bytes, TfliteGraph]:
    """Read and check a file. Return what `check_tflite` does, and its graph."""
    with path.open("rb") as file:
        content = check_tflite(file.read(MOST_FILE_BYTES + 1), sizer)
    return content, read_tflite(content)


def check_tflite(content: bytes, sizer: Sizer | None = None) -> bytes:
    """Return `content`, with what converters are known to misstate mended, if LiteRT runs it.

    A file with obstacles is not run: they are listed with any others by the stage that meets them.
    """
    if len(content) > MOST_FILE_BYTES:
        raise ModelError(
            f"The .tflite file is larger than the limit of {MOST_FILE_BYTES:,} bytes. No Cortex-M "
            "has that much flash: use a smaller model."
        )
    model = unpack_model(content)
    with refusing_damage():
        mended = [_inline_buffers(model, content), _mend_axes(model), _size_inputs(model, sizer)]
        mended.append(replace_tensor_lists(model))
        content = pack_model(model) if any(mended) else content
    graph = _checked(content)
    if has_obstacles(graph):
        return content
    tensors, real = model.subgraphs[0].tensors, _real_shapes(content)
    stale = [i for i, x in enumerate(tensors) if i in real and real[i] != list(items(x.shape))]
    if stale:  # With a dynamic batch axis, the converter leaves placeholders.
        for index in stale:
            tensors[index].shape = real[index]
        with refusing_damage():
            content = pack_model(model)
        _checked(content)
    return content


def has_obstacles(graph: TfliteGraph) -> bool:
    """Tell whether reading has found a node that cannot be deployed."""
    return any(node.obstacle for part in graph.with_bodies() for node in part.nodes)


def is_float(graph: TfliteGraph) -> bool:
    """Tell whether a model has yet to be quantized: a layer with weights computes in floats."""
    nodes = [(node, part.tensors) for part in graph.with_bodies() for node in part.nodes]
    results = [(node, tensors[node.output]) for node, tensors in nodes if node.outputs]
    if any(node.has(Trait.WEIGHTED) and result.dtype == "float32" for node, result in results):
        return True
    return all(t.quantization is None or t.data is not None for t in graph.tensors.values())


def _inline_buffers(model: Any, content: bytes) -> bool:
    """Some converters put the weights after the flatbuffer."""
    outside = [buffer for buffer in model.buffers if buffer.offset > 1]
    for buffer in outside:
        buffer.data = np.frombuffer(content, np.uint8, buffer.size, buffer.offset)
        buffer.offset = buffer.size = 0
    return bool(outside)


def _mend_axes(model: Any) -> bool:
    """Old converters gave a bias the axis of its weights' scales, which LiteRT now refuses."""
    tensors = (tensor for subgraph in model.subgraphs for tensor in subgraph.tensors or ())
    biases = [t for t in tensors if len(items(t.shape)) == 1 and t.quantization]
    wrong = [bias.quantization for bias in biases if bias.quantization.quantizedDimension]
    for levels in wrong:
        levels.quantizedDimension = 0
    return bool(wrong)


def _size_inputs(model: Any, sizer: Sizer | None) -> bool:
    """Give each input axis of unknown length, other than the batch, that of the windows."""
    names, subgraph = tensor_names(model), model.subgraphs[0]
    inputs = {names[index]: subgraph.tensors[index] for index in items(subgraph.inputs)}
    if not any(-1 in items(tensor.shapeSignature)[1:] for tensor in inputs.values()):
        return False
    if sizer is None:
        raise ModelError(
            "The model's input has an axis of unknown length besides the batch. Give windows, as "
            "--calibrate or --test, for it to take their length."
        )
    free = {}
    for name, tensor in inputs.items():
        first, *others = items(tensor.shapeSignature) or items(tensor.shape)
        free[name] = (max(first, 1), *(max(size, 0) for size in others))
    for tensor, shape in zip(inputs.values(), sizer(free), strict=True):
        tensor.shape, tensor.shapeSignature = list(shape), None
    return True


def _checked(content: bytes) -> TfliteGraph:
    graph = read_tflite(content)
    if not (graph.inputs and graph.outputs):
        raise ModelError("The model lacks an input or an output. Convert it again, with both.")
    for part in graph.with_bodies():
        _check_wiring(part)
        _check_tensors(part)
    return graph


def _check_wiring(graph: TfliteGraph) -> None:
    known = {"", *graph.given, *(t.name for t in graph.tensors.values() if t.data is not None)}
    for node in graph.nodes:
        if node.obstacle:
            known.update(node.outputs)
            continue
        if not (node.outputs and node.inputs and node.inputs[0]):
            raise damaged(f"a {node.op} lacks its input or its output")
        for name in node.inputs:
            if name not in known:
                raise damaged(f"{node.op} reads {name!r}, which nothing has computed")
        for name in node.outputs:
            if name in known and graph.tensors[name].size:
                raise damaged(f"{node.op} overwrites {name!r}")
            known.add(name)
    constant = any(graph.tensors[name].data is not None for name in graph.given)
    if constant or len(set(graph.given)) < len(graph.given) or not known.issuperset(graph.kept):
        raise damaged("its output is not computed from its input")


def _check_tensors(graph: TfliteGraph) -> None:
    used = {name for node in graph.nodes for name in (*node.inputs, *node.outputs)}
    for tensor in graph.tensors.values():
        is_used = tensor.name in used or tensor.name in (*graph.given, *graph.kept)
        if is_used and tensor.size == 0 and tensor.dtype not in ("int32", "int64"):
            raise damaged(f"tensor {tensor.name!r} is empty")
        if not _has_valid_levels(tensor, graph):
            raise damaged(f"tensor {tensor.name!r} has an impossible scale or zero point")


def _only_names_values(graph: TfliteGraph, tensor: Tensor) -> bool:
    """Tell whether this is an input or output with whose scales no operator computes."""
    users = (node for node in graph.nodes if tensor.name in (*node.inputs, *node.outputs))
    return tensor.name in (*graph.inputs, *graph.outputs) and all(n.op == "RESHAPE" for n in users)


def _has_valid_levels(tensor: Tensor, graph: TfliteGraph) -> bool:
    levels = tensor.quantization
    if levels is None or tensor.dtype not in ("uint8", "int8", "int16"):
        return True
    by_feature = _only_names_values(graph, tensor)
    count, limits = len(levels.scales), np.iinfo(tensor.dtype)
    least, most = (-(2**29), 2**29) if by_feature else (limits.min, limits.max)
    # Training that simulates quantization leaves a QUANTIZE of the weights in a float model.
    is_weights = tensor.data is not None or any(
        node.outputs == (tensor.name,) and graph.tensors[node.inputs[0]].data is not None
        for node in (graph.nodes if count > 1 else ())
        if node.op == "QUANTIZE"
    )
    may_vary = is_weights or (by_feature and len(levels.zero_points) == count)
    per_channel = may_vary and tensor.shape[levels.axis :][:1] in ((count,), ())
    return (
        (count == 1 or per_channel)
        and len(levels.zero_points) in (1, count)
        and all(0 < scale < np.inf for scale in levels.scales)
        and all(least <= zero <= most for zero in levels.zero_points)
    )


def _real_shapes(content: bytes) -> dict[int, list[int]]:
    try:
        return in_worker(real_shapes, content)
    except ChildError as error:
        raise ModelError(
            f"LiteRT cannot run this model: {error}\nThe file is damaged, or uses an operator with "
            "types that LiteRT's reference kernels lack. Convert it again, with int8 activations."
        ) from error
