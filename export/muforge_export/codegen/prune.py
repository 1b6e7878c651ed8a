"""Dropping the channels that nothing reads or that never change, as pruned networks have.

A stretch is a convolution or dense layer, the layers after it that treat each channel alone, and
the convolution or dense layer that reads the result. A channel leaves the whole stretch if the
reader's weights for it are all zero; or if the writer's are, and the reader's bias can stand in.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from muforge_export.codegen.fixed_point import zero_point_of
from muforge_export.codegen.step import Context, Target
from muforge_export.errors import ModelError
from muforge_export.graph import Node, Tensor, TfliteGraph
from muforge_export.operators import Trait
from muforge_export.tflite.folding import evaluate, holding

Tensors = dict[str, Tensor]
Mask = NDArray[np.bool_]

_MULTIPLE = 4  # Kernels are at their best on so many channels, so a few dead ones may stay.
_DEPTHWISE = "DEPTHWISE_CONV_2D"


def prune(graph: TfliteGraph) -> TfliteGraph:
    """Return a graph with the same outputs. A tensor that lost channels has a new name."""
    tensors, nodes = dict(graph.tensors), list(graph.nodes)
    places = {node.output: index for index, node in enumerate(nodes)}
    stretches = [[places[node.output] for node in stretch] for stretch in _stretches(graph)]
    changed = True
    while changed:  # Each channel that goes may leave others with only zeros.
        changed = False
        for indices in stretches:
            if narrowed := _narrow([nodes[index] for index in indices], tensors):
                for index, node in zip(indices, narrowed, strict=True):
                    nodes[index] = node
                changed = True
    return replace(graph, tensors=tensors, nodes=tuple(nodes))


def _stretches(graph: TfliteGraph) -> Iterator[list[Node]]:
    context, tensors = Context(graph, Target("portable")), graph.tensors
    for writer in graph.nodes:
        stretch = [writer]
        while _mixes_channels(writer, tensors) and (
            node := context.sole_consumer(stretch[-1].output)
        ):
            if node.inputs[0] != stretch[-1].output:
                break
            stretch.append(node)
            if _mixes_channels(node, tensors):
                yield stretch
            if not _keeps_channels(node, tensors):
                break


def _has_plain_weights(node: Node, tensors: Tensors) -> bool:
    """Tell whether weights and bias are well formed. The lowering refuses any others by name."""
    source, weights, *bias = (tensors[name] for name in node.inputs if name)
    output, scales = tensors[node.output], weights.quantization
    if weights.data is None or scales is None or not source.shape or not output.shape:
        return False
    channels = output.shape[-1]
    return (
        weights.dtype == "int8"
        and source.dtype == output.dtype in ("int8", "int16")
        and len(weights.shape) == (2 if node.op == "FULLY_CONNECTED" else 4)
        and weights.shape[-1] == source.shape[-1]
        and weights.shape[-1 if node.op == _DEPTHWISE else 0] == channels
        and len(scales.scales) in (1, channels)
        and not any(scales.zero_points)
        and not node.options.get("weights_format")
        and all(tensor.data is not None and tensor.shape == (channels,) for tensor in bias)
    )


def _mixes_channels(node: Node, tensors: Tensors) -> bool:
    return node.op in ("CONV_2D", "FULLY_CONNECTED") and _has_plain_weights(node, tensors)


def _keeps_channels(node: Node, tensors: Tensors) -> bool:
    source, output = tensors[node.inputs[0]], tensors[node.output]
    if source.shape[-1:] != output.shape[-1:] or output.dtype not in ("int8", "int16"):
        return False
    if node.op == _DEPTHWISE:
        return _has_plain_weights(node, tensors)
    return node.op in ("RESHAPE", "TABLE") or node.has(Trait.POOL)


def _narrow(stretch: list[Node], tensors: Tensors) -> list[Node] | None:
    """Return the stretch without its dead channels, whose new tensors are added; or None."""
    writer, reader = stretch[0], stretch[-1]
    written, read = (np.asarray(tensors[node.inputs[1]].data) for node in (writer, reader))
    by_input = read.reshape(len(read), -1, read.shape[-1]).astype(np.int64)
    dead = np.asarray(~by_input.any(axis=(0, 1)))
    levels = np.zeros(len(dead), np.int64)
    if (unwritten := ~written.reshape(len(written), -1).any(axis=1) & ~dead).any():
        steady, levels = _steady_levels(stretch, tensors)
        dead |= unwritten & steady
    live = int((~dead).sum())
    dead[np.flatnonzero(dead)[: max(-live % _MULTIPLE, _MULTIPLE - live)]] = False
    if not dead.any():
        return None
    bias = _bias_of(reader, tensors)
    folded = np.asarray(bias.data) + by_input.sum(axis=1) @ (levels * dead)
    if np.abs(folded).max() >= 2**31:
        return None
    nodes, source = [], writer.inputs[0]
    for node in stretch[:-1]:
        nodes.append(_keep_outputs(node, source, ~dead, tensors))
        source = nodes[-1].output
    weights = holding(tensors[reader.inputs[1]], read[..., ~dead])
    constants = (weights, holding(bias, folded.astype(bias.dtype)))
    return [*nodes, replace(reader, inputs=(source, *(_add(tensors, c) for c in constants)))]


def _steady_levels(stretch: list[Node], tensors: Tensors) -> tuple[Mask, NDArray[np.int64]]:
    """Run the stretch on zeros. Return which channels reach the reader level, and their levels.

    A level is counted from the zero point, and must be zero if the reader pads its input.
    """
    source = tensors[stretch[0].inputs[0]]
    values: NDArray[Any] = np.zeros(source.shape, source.dtype)
    for node in stretch[:-1]:
        source, *others = (tensors[name] for name in node.inputs if name)
        if node.op == "TABLE":
            values = np.asarray(others[0].data)[values.astype(int) + 128]
        elif node.op == "RESHAPE":
            values = values.reshape(tensors[node.output].shape)
        else:
            try:
                values = evaluate(node, [holding(source, values), *others], tensors[node.output])
            except ModelError:
                return np.zeros(1, bool), np.zeros(1, np.int64)
    reader = stretch[-1]
    levels = values.reshape(-1, values.shape[-1]).astype(np.int64)
    levels -= zero_point_of(tensors[reader.inputs[0]])
    window = tensors[reader.inputs[1]].shape[1:-1]
    pads = reader.options.get("padding", "SAME") == "SAME" and max(window, default=1) > 1
    return (levels == (0 if pads else levels[0])).all(axis=0), levels[0]


def _bias_of(node: Node, tensors: Tensors) -> Tensor:
    if len(node.inputs) > 2 and node.inputs[2]:
        return tensors[node.inputs[2]]
    output = tensors[node.output]
    zeros = np.zeros(output.shape[-1], np.int32 if output.dtype == "int8" else np.int64)
    return Tensor(f"{output.name}#bias", zeros.shape, zeros.dtype.name, data=zeros)


def _keep_outputs(node: Node, source: str, live: Mask, tensors: Tensors) -> Node:
    """Return a node that reads `source`, and gives only the live channels."""
    output, others = tensors[node.output], node.inputs[1:]
    if node.op in ("CONV_2D", "FULLY_CONNECTED", _DEPTHWISE):
        axes = (3 if node.op == _DEPTHWISE else 0, 0)
        constants = (tensors[name] for name in others if name)
        others = tuple(
            _add(tensors, _take(c, live, a)) for c, a in zip(constants, axes, strict=False)
        )
    output = replace(output, shape=(*output.shape[:-1], int(live.sum())))
    return replace(node, inputs=(source, *others), outputs=(_add(tensors, output),))


def _take(constant: Tensor, live: Mask, axis: int) -> Tensor:
    """Return a constant's live channels along an axis, with their scales."""
    taken, scales = (
        holding(constant, np.compress(live, np.asarray(constant.data), axis)),
        constant.quantization,
    )
    if scales is None or len(scales.scales) != len(live):
        return taken
    kept = tuple(np.array(scales.scales)[live].tolist())
    return replace(taken, quantization=replace(scales, scales=kept, zero_points=(0,) * len(kept)))


def _add(tensors: Tensors, tensor: Tensor) -> str:
    """Add a tensor under a new name, since it is no longer that of the .tflite."""
    name = f"{tensor.name.partition('#live')[0]}#live{len(tensors)}"
    tensors[name] = replace(tensor, name=name)
    return name
