"""A scale for each feature of the input or output, where features are in different units.

The network is made to take and give standardised values: real = gain * value + offset. The gains
and offsets fold into its layers, so no tensor holds the real values. In the .tflite they are the
per-axis quantization of the input and the output, each of which a RESHAPE joins to the network.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from muforge_export.arrays import Array, Shape
from muforge_export.errors import ModelError
from muforge_export.graph import Node, Quantization, Tensor, TfliteGraph

_MOST_FEATURES = 4096
# A feature's range leaves out this share of the windows at either end.
_TAIL = 0.02
# Some feature's steps must become this many times finer.
_LEAST_BENEFIT = 3.0
_LARGEST_ZERO_POINT = 2**29


@dataclass(frozen=True)
class FeatureScales:
    """Gains and offsets along one axis, shaped to broadcast against their tensor."""

    axis: int
    gain: Array
    offset: Array

    def standardised(self, real: Array) -> Array:
        return np.asarray((real - self.offset) / self.gain, np.float32)

    def outer_tensor(self, inner: Tensor) -> Tensor:
        """Return the tensor whose integers are those of `inner`, and stand for real values."""
        assert inner.quantization
        scales = (self.gain.ravel() * inner.scale).astype(np.float32)
        shifts = inner.quantization.zero_point - self.offset.ravel() / scales
        zero_points = np.rint(shifts).astype(np.float32)  # as firmware computes in float32
        if not np.abs(zero_points).max() < _LARGEST_ZERO_POINT:
            raise ModelError("A feature's offset is too large for its spread. Subtract it first.")
        levels = Quantization(tuple(scales.tolist()), tuple(map(int, zero_points)), self.axis)
        return replace(inner, name=f"{inner.name}/by_feature", quantization=levels)


def choose_scales(values: Array) -> FeatureScales | None:
    """Return scales for (windows, *shape) along the axis that gains most, if any gains enough."""
    shape: Shape = values.shape[1:]
    low, high = _ranges(values.reshape(len(values), 1, -1))
    shared = float(max(high[0], 0) - min(low[0], 0)) / 2
    best, best_benefit = None, -np.inf
    for axis in (axis for axis, size in enumerate(shape) if size <= _MOST_FEATURES):
        by_feature = np.moveaxis(values, axis + 1, 1).reshape(len(values), shape[axis], -1)
        gain, offset = _gain_and_offset(by_feature)
        benefits = np.log(shared / gain + 1e-30)
        if benefits.max() > np.log(_LEAST_BENEFIT) and benefits.mean() > best_benefit:
            along = [-1 if each == axis else 1 for each in range(len(shape))]
            best = FeatureScales(axis, gain.reshape(along), offset.reshape(along))
            best_benefit = benefits.mean()
    return best


# By the index of the input, or of the output.
EndScales = dict[int, FeatureScales]


def with_scaled_ends(
    graph: TfliteGraph, of_inputs: EndScales, of_outputs: EndScales
) -> TfliteGraph:
    """Return the graph of a standardised network with ends that stand for real values."""
    for index, scales in of_inputs.items():
        inner = graph.tensors[graph.inputs[index]]
        outer = scales.outer_tensor(inner)
        node, tensors = _reshape(outer, inner)
        inputs = (*graph.inputs[:index], outer.name, *graph.inputs[index + 1 :])
        nodes = (node, *graph.nodes)
        graph = replace(graph, tensors=graph.tensors | tensors, nodes=nodes, inputs=inputs)
    for index, scales in of_outputs.items():
        graph = _with_output(graph, index, scales.outer_tensor(graph.tensors[graph.outputs[index]]))
    return graph


def with_named_outputs(graph: TfliteGraph, names: Sequence[str]) -> TfliteGraph:
    """Give several outputs the names by which their users tell them apart."""
    for index, name in enumerate(names if len(names) > 1 else ()):
        if name != graph.outputs[index]:
            graph = graph.renamed(name, f"{name}#inner")
            graph = _with_output(
                graph, index, replace(graph.tensors[graph.outputs[index]], name=name)
            )
    return graph


def _with_output(graph: TfliteGraph, index: int, outer: Tensor) -> TfliteGraph:
    node, tensors = _reshape(graph.tensors[graph.outputs[index]], outer)
    outputs = (*graph.outputs[:index], outer.name, *graph.outputs[index + 1 :])
    nodes = (*graph.nodes, node)
    return replace(graph, tensors=graph.tensors | tensors, nodes=nodes, outputs=outputs)


def _reshape(source: Tensor, result: Tensor) -> tuple[Node, dict[str, Tensor]]:
    sizes = np.array(result.shape, np.int32)
    shape = Tensor(f"{result.name}/shape", sizes.shape, "int32", data=sizes)
    node = Node("RESHAPE", (source.name, shape.name), (result.name,))
    return node, {tensor.name: tensor for tensor in (source, shape, result)}


def _ranges(values: Array, tail: float = _TAIL) -> tuple[Array, Array]:
    """Return each feature's least and greatest, of (windows, features, values)."""
    low = np.quantile(values.min(axis=2), tail, axis=0, method="higher")
    high = np.quantile(values.max(axis=2), 1 - tail, axis=0, method="lower")
    return low.astype(np.float64), high.astype(np.float64)


def _gain_and_offset(values: Array) -> tuple[Array, Array]:
    usual, whole = _ranges(values), _ranges(values, 0)
    low, high = np.where(usual[1] > usual[0], usual, whole)
    # Zero stays zero where it is in range: padding and ReLUs rely on it.
    offset = np.where((low > 0) | (high < 0), (low + high) / 2, 0)
    gain = np.maximum(high - offset, offset - low)
    gain = np.where(gain > 0, gain, np.abs(offset) / 100)
    return np.where(gain > 0, gain, gain[gain > 0].min(initial=1.0)), offset
