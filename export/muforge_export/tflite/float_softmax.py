"""A float softmax after an 8-bit tensor, spelt with operators whose bits the C can give.

LiteRT's own takes exp and log from the host's C library, so its last bits vary from one computer to
the next. Here each is a table of 256 floats, and the rest is arithmetic that IEEE 754 fixes.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from muforge_export.graph import Node, Quantization, Tensor, TfliteGraph
from muforge_export.operators import Trait

_SERIES_TERMS = 4


def without_float_softmax(graph: TfliteGraph) -> TfliteGraph:
    """Return the graph with each such SOFTMAX or LOG_SOFTMAX spelt out; itself if it has none."""
    makers = {node.output: node for node in graph.nodes}
    tensors, nodes = dict(graph.tensors), list[Node]()
    for node in graph.nodes:
        maker = makers.get(node.inputs[0]) if node.op in ("SOFTMAX", "LOG_SOFTMAX") else None
        while maker and maker.has(Trait.RESHAPE):
            maker = makers.get(maker.inputs[0])
        source = tensors[maker.inputs[0]] if maker and maker.op == "DEQUANTIZE" else None
        if source and source.dtype in ("int8", "uint8") and node.options.get("beta", 1) > 0:
            nodes += _Speller(node, tensors).spell(source)
        else:
            nodes.append(node)
    if len(nodes) == len(graph.nodes):
        return graph
    spelt = replace(graph, tensors=tensors, nodes=tuple(nodes))
    return replace(spelt, nodes=spelt.needed_nodes())


class _Speller:
    def __init__(self, node: Node, tensors: dict[str, Tensor]) -> None:
        self.node, self.tensors = node, tensors
        self.result, self.nodes = tensors[node.output], list[Node]()

    def spell(self, source: Tensor) -> list[Node]:
        shape = self.result.shape
        axis, per_row = self._constant([len(shape) - 1], "int32"), (*shape[:-1], 1)
        x = self._add("RESHAPE", source, self._constant(shape, "int32"), shape=shape)
        top = self._add("REDUCE_MAX", x, axis, shape=per_row, options={"keep_dims": True})
        at_most_zero = Quantization((source.scale,), (np.iinfo(source.dtype).max,))
        below = self._real(self._add("SUB", x, top, quantization=at_most_zero))
        scaled = self._add("MUL", below, self._constant(self.node.options.get("beta", 1)))
        weights = self._add("EXP", scaled)
        total = self._add("SUM", weights, axis, shape=per_row, options={"keep_dims": True})
        if self.node.op == "SOFTMAX":
            self._add("DIV", weights, total)
        else:
            self._add("SUB", below, self._logarithm(total, most=shape[-1]))
        return [*self.nodes[:-1], replace(self.nodes[-1], outputs=self.node.outputs)]

    def _logarithm(self, x: Tensor, most: int) -> Tensor:
        """For 1 <= x <= `most`: log x = log c + 2 atanh((x - c) / (x + c)), with c of 8 bits."""
        step = float(np.float32(most / 255))
        levels = Quantization((step,), (-128,))
        rounded = self._real(self._add("QUANTIZE", x, dtype="int8", quantization=levels))
        c = self._add("MAXIMUM", rounded, self._constant(1))
        z = self._add("DIV", self._add("SUB", x, c), self._add("ADD", x, c))
        square, series = self._add("MUL", z, z), self._constant(2 / (2 * _SERIES_TERMS - 1))
        for term in reversed(range(_SERIES_TERMS - 1)):
            product = self._add("MUL", square, series)
            series = self._add("ADD", product, self._constant(2 / (2 * term + 1)))
        return self._add("ADD", self._add("LOG", c), self._add("MUL", z, series))

    def _real(self, x: Tensor) -> Tensor:
        return self._add("DEQUANTIZE", x, dtype="float32", quantization=None)

    def _constant(self, values: Any, dtype: str = "float32") -> Tensor:
        data = np.array(values, dtype)
        return self._declare(Tensor("", data.shape, dtype, data=data))

    def _add(
        self, op: str, *operands: Tensor, options: dict[str, Any] | None = None, **changes: Any
    ) -> Tensor:
        """Add a node whose output is like its first operand, but for `changes`."""
        output = self._declare(replace(operands[0], **changes))
        self.nodes.append(Node(op, tuple(x.name for x in operands), (output.name,), options or {}))
        return output

    def _declare(self, tensor: Tensor) -> Tensor:
        name = f"{self.result.name}/{len(self.tensors)}"
        self.tensors[name] = replace(tensor, name=name)
        return self.tensors[name]
