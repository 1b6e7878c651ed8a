"""ONNX's integer operators, spelt as float ones between DequantizeLinear and QuantizeLinear."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

MICROSOFT = "com.microsoft"  # the domain of the operators that ONNX Runtime's quantizer adds
# By operator: its float form, and where its operands and its result's scale are among its inputs.
# Each operand is followed by its scale and its zero point, as that scale is by its zero point.
_FLOAT_FORMS = {
    "QGemm": ("Gemm", (0, 3), 7),
    "QLinearAdd": ("Add", (0, 3), 6),
    "QLinearAveragePool": ("AveragePool", (0,), 3),
    "QLinearConv": ("Conv", (0, 3), 6),
    "QLinearGlobalAveragePool": ("GlobalAveragePool", (0,), 3),
    "QLinearLeakyRelu": ("LeakyRelu", (0,), 3),
    "QLinearMatMul": ("MatMul", (0, 3), 6),
    "QLinearMul": ("Mul", (0, 3), 6),
    "QLinearSigmoid": ("Sigmoid", (0,), 3),
    "QLinearSoftmax": ("Softmax", (0,), 3),
}
_BIASES = {"QGemm": 6, "QLinearConv": 8}
_ON_INTEGERS = {"ConvInteger": "Conv", "MatMulInteger": "MatMul"}
_CONVERSIONS = ("QuantizeLinear", "DequantizeLinear", "DynamicQuantizeLinear")
INTEGER_OPERATORS = (*_FLOAT_FORMS, *_ON_INTEGERS, *_CONVERSIONS, "QLinearConcat")


def is_quantized(model: onnx.ModelProto) -> bool:
    """Tell whether a model rounds any activation."""
    rounding = {*_FLOAT_FORMS, "QuantizeLinear", "DynamicQuantizeLinear"}
    return any(node.op_type in rounding for node in model.graph.node)


def without_integer_operators(nodes: Iterable[onnx.NodeProto]) -> Iterator[onnx.NodeProto]:
    """Yield the nodes, with each integer operator spelt out."""
    for node in nodes:
        spelling = _Spelling(node)
        if node.domain in ("", "ai.onnx", MICROSOFT) and len(node.output):
            spelling.spell()
        yield from spelling.nodes or [node]


class _Spelling:
    def __init__(self, node: onnx.NodeProto) -> None:
        self.node, self.nodes = node, list[onnx.NodeProto]()
        self.inputs = [*node.input, *[""] * 9]

    def spell(self) -> None:
        op, inputs = self.node.op_type, self.inputs
        attributes = {each.name: each for each in self.node.attribute}
        if "channels_last" in attributes and attributes["channels_last"].i:
            return
        if op == "DynamicQuantizeLinear":  # The C has fixed scales, so this one is dropped.
            for name, value in zip(self.node.output[1:], (1, 0), strict=False):
                self._constant(value)
                self.nodes[-1].output[0] = name
            self._add("Identity", inputs[0])
        elif op in _CONVERSIONS:
            self._main(op, self.node.input)
        elif op in _ON_INTEGERS:
            one, axis = self._constant(1), 0 if op == "ConvInteger" else -1
            weights = self._real([inputs[1], one, inputs[3]], axis)
            x = self._add("Sub", inputs[0], inputs[2]) if inputs[2] else inputs[0]
            self._main(_ON_INTEGERS[op], [x, weights])
        elif op == "QLinearConcat":
            starts = range(2, len(self.node.input), 3)
            joined = self._main("Concat", [self._real(inputs[i : i + 3]) for i in starts])
            self._add("QuantizeLinear", joined, *inputs[:2])
        elif op in _FLOAT_FORMS:
            self._float_form(transposed="transB" in attributes and attributes["transB"].i)
        else:
            return
        self.nodes[-1].output[0] = self.node.output[0]

    def _float_form(self, transposed: bool) -> None:
        op, inputs = self.node.op_type, self.inputs
        name, starts, end = _FLOAT_FORMS[op]
        axis = 0 if name == "Conv" or transposed else -1
        operands = [self._real(inputs[i : i + 3], axis) for i in starts]
        if bias := inputs[_BIASES[op]] if op in _BIASES else "":
            operands.append(self._real([bias, self._add("Mul", inputs[1], inputs[4])], -1))
        result = self._main(name, operands)
        if inputs[end]:
            self._add("QuantizeLinear", result, inputs[end], inputs[end + 1])

    def _real(self, codes_and_levels: Iterable[str], axis: int = 0) -> str:
        return self._add("DequantizeLinear", *codes_and_levels, axis=axis)

    def _constant(self, value: float) -> str:
        return self._add("Constant", value=numpy_helper.from_array(np.array(value, np.float32)))

    def _main(self, op: str, operands: Iterable[str]) -> str:
        result = self._add(op, *operands)
        self.nodes[-1].attribute.extend(self.node.attribute)
        return result

    def _add(self, op: str, *operands: str, **attributes: Any) -> str:
        result, name = f"{self.node.output[0]}#{len(self.nodes)}", self.node.name
        node = helper.make_node(op, operands, [result], name or self.node.output[0], **attributes)
        self.nodes.append(node)
        return result
