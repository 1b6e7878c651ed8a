"""Which operators treat every moment alike, and how they move the time axis."""

from math import prod
from typing import NamedTuple

import numpy as np

from muforge_export.graph import Node, TfliteGraph
from muforge_export.operators import Trait


class Motion(NamedTuple):
    """Output step i, along `axis`, is computed from `span` input steps from i * stride on."""

    axis: int
    span: int = 1
    stride: int = 1


def follow_time(graph: TfliteGraph, node: Node, axes: dict[str, int]) -> Motion | None:
    """Return how a node moves through time, given its inputs' time axes; None if it does not."""
    if len(node.outputs) != 1:
        return None
    if node.has(Trait.ELEMENTWISE):
        return _elementwise(graph, node, axes)
    if [name for name in node.inputs if name in axes] != [node.inputs[0]]:
        return None
    axis = axes[node.inputs[0]]
    before, after = (graph.tensors[name].shape for name in (node.inputs[0], node.output))
    if node.has(Trait.CONVOLUTION | Trait.POOL):
        return _windowed(graph, node, axis)
    if node.has(Trait.RESHAPE):
        return _same_position(before, axis, after)
    if node.op == "FULLY_CONNECTED":
        within_step = prod(before[axis + 1 :]) % graph.tensors[node.inputs[1]].shape[-1] == 0
        return _same_position(before, axis, after[:-1]) if within_step else None
    if node.op == "TRANSPOSE":
        return Motion(_axes_operand(graph, node).index(axis))
    if node.has(Trait.REDUCTION) and axis not in (reduced := _axes_operand(graph, node)):
        gone = sum(other < axis for other in set(reduced)) if len(after) < len(before) else 0
        return Motion(axis - gone)
    return None


def _axes_operand(graph: TfliteGraph, node: Node) -> list[int]:
    rank = len(graph.tensors[node.inputs[0]].shape)
    return [int(axis) % rank for axis in np.ravel(np.asarray(graph.tensors[node.inputs[1]].data))]


def _elementwise(graph: TfliteGraph, node: Node, axes: dict[str, int]) -> Motion | None:
    """Broadcasting aligns last axes, so time must lie equally far from the end in every input."""
    shapes = {name: graph.tensors[name].shape for name in node.inputs}
    from_end = {axes[name] - len(shape) for name, shape in shapes.items() if name in axes}
    if len(from_end) != 1:
        return None
    axis = from_end.pop()
    constants = [shape for name, shape in shapes.items() if name not in axes]
    if any(len(shape) >= -axis and shape[axis] != 1 for shape in constants):
        return None
    return Motion(axis + len(graph.tensors[node.output].shape))


def _same_position(before: tuple[int, ...], axis: int, after: tuple[int, ...]) -> Motion | None:
    """Find the axis of `after` that is as long as time, with as many elements outside it."""
    for candidate, length in enumerate(after):
        if length == before[axis] and prod(after[:candidate]) == prod(before[:axis]):
            return Motion(candidate)
    return None


def _windowed(graph: TfliteGraph, node: Node, axis: int) -> Motion | None:
    if axis not in (1, 2):
        return None
    letter, side = ("h", "height") if axis == 1 else ("w", "width")
    if node.has(Trait.POOL):
        span = node.options[f"filter_{side}"]
    else:
        taps = graph.tensors[node.inputs[1]].shape[axis]
        span = (taps - 1) * node.options.get(f"dilation_{letter}_factor", 1) + 1
    stride = node.options[f"stride_{letter}"]
    padded = node.options.get("padding", "SAME") == "SAME" and span > 1
    return None if padded or stride > span else Motion(axis, span, stride)
