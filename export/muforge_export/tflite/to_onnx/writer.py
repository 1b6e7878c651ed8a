"""Collecting the ONNX nodes that stand for a TFLite graph."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from muforge_export.arrays import Array, Shape
from muforge_export.errors import NodeError
from muforge_export.graph import Node, Tensor, TfliteGraph
from muforge_export.tflite.folding import fold_constants

# The name of a TFLite tensor or of an ONNX one, or a constant.
Operand = str | Array
Translation = Callable[["Writer", Node], str | list[str]]

CLAMPS = {"RELU6": (0, 6), "RELU_N1_TO_1": (-1, 1), "RELU_0_TO_1": (0, 1)}
_FUSED = {"RELU": "Relu", "TANH": "Tanh"}


def integers(values: Any) -> Array:
    return np.array(values, np.int64)


def declared(name: str, shape: Shape | None = None) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, shape)


class Writer:
    """`tensors` are those of the graph at hand, which may be the body of a loop."""

    def __init__(self, translations: Mapping[str, Translation]) -> None:
        self.translations = translations
        self.tensors: dict[str, Tensor] = {}
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[onnx.TensorProto] = []
        self.obstacles: dict[str, list[str]] = defaultdict(list)
        self._made: dict[str, str] = {}
        self._node = Node("", (), ("input",))
        self._numbers = count()

    def translate(self, graph: TfliteGraph, given: Sequence[str]) -> list[str]:
        """Add a graph's nodes. Return the ONNX names of its outputs and its written state."""
        graph = fold_constants(replace(graph, nodes=graph.needed_nodes()))
        outer = self.tensors, self._made, self._node
        self.tensors, self._made = graph.tensors, {}
        for name, value in zip(graph.given, given, strict=True):
            self._settle(name, value)
        for node in graph.needed_nodes():
            self._node = node
            try:
                self._translate(node)
            except NodeError as error:
                self.obstacles[f"{node.op}: {error.cause}"].append(error.place)
            except (ValueError, LookupError, TypeError, ArithmeticError):
                self.obstacles[f"{node.op}: its settings do not fit its input"].append(node.output)
        results = [self.add("Identity", name) for name in graph.kept]
        self.tensors, self._made, self._node = outer
        return results

    def _translate(self, node: Node) -> None:
        if node.obstacle or node.op not in self.translations:
            raise self.refusal(node.obstacle or "this operator has no float form in muforge")
        made = self.translations[node.op](self, node)
        results = [made] if isinstance(made, str) else made
        if not node.record.variables:
            results[0] = self.activate(results[0], node)
        for name, result in zip(node.outputs, results, strict=True):
            self._settle(name, result)

    def _settle(self, name: str, value: str) -> None:
        """Note a tensor's value, once it is given its stated shape and its rounding."""
        tensor = self.tensors[name]
        value = self.reshape(value, *tensor.shape)
        if tensor.quantization and tensor.dtype in ("int8", "uint8"):
            zero_point = np.array(tensor.quantization.zero_point, tensor.dtype)
            value = self.rounded(value, tensor.scale, zero_point)
        self._made[name] = value

    def refusal(self, cause: str) -> NodeError:
        return NodeError(self._node.op, self._node.output, cause)

    def add(self, op: str, *operands: Operand, **attributes: Any) -> str:
        """Add a node, and return the name of its output."""
        name, inputs = self.new_name(), [self._operand(operand) for operand in operands]
        self.nodes.append(helper.make_node(op, inputs, [name], name, **attributes))
        return name

    def new_name(self) -> str:
        return f"{self._node.output.partition(';')[0]}@{next(self._numbers)}"

    def shape(self, name: str) -> Shape:
        return self.tensors[name].shape

    def values(self, name: str) -> Array:
        """Return a constant's values: real ones, unless it is of plain integers."""
        tensor = self.tensors[name]
        if tensor.data is None:
            raise self.refusal(f"{name} is computed from the input, and must be a constant")
        if levels := tensor.quantization:
            zero_points = np.broadcast_to(levels.zero_points or 0, len(levels.scales)).tolist()
            levels = replace(levels, zero_points=tuple(zero_points))
            return replace(tensor, quantization=levels).dequantize(tensor.data)
        return tensor.data.astype(np.float32) if tensor.dtype == "float16" else tensor.data

    def activate(self, x: str, node: Node) -> str:
        """Apply a node's fused activation."""
        activation = node.options.get("fused_activation_function", "NONE")
        if activation in CLAMPS:
            return self.clip(x, *CLAMPS[activation])
        return x if activation == "NONE" else self.add(_FUSED[activation], x)

    def clip(self, x: str, low: float, high: float) -> str:
        return self.add("Clip", x, np.array(low, np.float32), np.array(high, np.float32))

    def rounded(self, x: str, scale: float, zero_point: Array) -> str:
        levels = np.array(scale, np.float32), zero_point
        return self.add("DequantizeLinear", self.add("QuantizeLinear", x, *levels), *levels)

    def reshape(self, x: Operand, *shape: int) -> str:
        return self.add("Reshape", x, integers(shape))

    def take(self, x: str, axis: int, positions: Any) -> str:
        return self.add("Gather", x, integers(positions), axis=axis)

    def scan(
        self,
        sequences: Sequence[str],
        initial: Sequence[str],
        step: Callable[[list[str], list[str]], list[str]],
    ) -> list[str]:
        """Add a loop. `step` takes rows and state to the new state, and then to rows to stack.

        Return the last state, and then the stacks.
        """
        state, rows = ([self.new_name() for _ in names] for names in (initial, sequences))
        with self._apart() as nodes:
            results = [self.add("Identity", name) for name in step(rows, state)]
        ends = ([declared(name) for name in names] for names in ([*state, *rows], results))
        body = helper.make_graph(nodes, "step", next(ends), next(ends))
        self.add("Scan", *initial, *sequences, body=body, num_scan_inputs=len(sequences))
        self.nodes[-1].output.extend(self.new_name() for _ in results[1:])
        return list(self.nodes[-1].output)

    @contextmanager
    def _apart(self) -> Iterator[list[onnx.NodeProto]]:
        outer, self.nodes = self.nodes, []
        try:
            yield self.nodes
        finally:
            self.nodes = outer

    def _operand(self, operand: Operand) -> str:
        if isinstance(operand, str):
            if operand not in self.tensors or self.tensors[operand].data is None:
                return self._made.get(operand, operand)
            operand = self.values(operand)
        self.constants.append(numpy_helper.from_array(np.array(operand), f"@{len(self.constants)}"))
        return str(self.constants[-1].name)
