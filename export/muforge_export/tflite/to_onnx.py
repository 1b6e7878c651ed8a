"""A float .tflite as ONNX, by which it reaches the float graph and the quantizer.

Images keep TFLite's order between operators. The transposes around each convolution cost nothing,
as the importer makes views of them.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from muforge_export.arrays import Array
from muforge_export.errors import ModelError
from muforge_export.graph import Node, Tensor, TfliteGraph

_OPSET, _IR_VERSION = 20, 9
_CLAMPS = {"RELU6": (0, 6), "RELU_N1_TO_1": (-1, 1), "RELU_0_TO_1": (0, 1)}
_SAME_OPERANDS = {
    **{op: op.title() for op in ("ABS", "ADD", "DIV", "ELU", "EXP", "LOG", "MUL", "NEG", "POW")},
    **{op: op.title() for op in ("RELU", "SQRT", "SUB", "TANH")},
    "HARD_SWISH": "HardSwish",
    "LOG_SOFTMAX": "LogSoftmax",
    "LOGISTIC": "Sigmoid",
    "MAXIMUM": "Max",
    "MINIMUM": "Min",
    "PRELU": "PRelu",
}
_REDUCTIONS = {
    "MEAN": "ReduceMean",
    "REDUCE_MAX": "ReduceMax",
    "REDUCE_MIN": "ReduceMin",
    "SUM": "ReduceSum",
}


class _Writer:
    """Collects ONNX nodes. An operand is a tensor's name, or an array."""

    def __init__(self, graph: TfliteGraph) -> None:
        self.tensors = graph.tensors
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[onnx.TensorProto] = []
        self.origin = ""

    def add(self, op: str, *operands: str | Array, **attributes: Any) -> str:
        name = f"{self.origin}#{len(self.nodes)}"
        inputs = [self._operand(operand) for operand in operands]
        self.nodes.append(helper.make_node(op, inputs, [name], name, **attributes))
        return name

    def values(self, name: str) -> Array:
        data = self.tensors[name].data
        if data is None:
            raise ModelError(f"{name} is computed from the input, and must be a constant.")
        return data

    def clamp(self, x: str, activation: str) -> str:
        """Apply a fused activation."""
        if activation in _CLAMPS:
            return self.add("Clip", x, *(np.array(end, np.float32) for end in _CLAMPS[activation]))
        return x if activation == "NONE" else self.add(_SAME_OPERANDS[activation], x)

    def _operand(self, operand: str | Array) -> str:
        data = operand
        if isinstance(operand, str):
            if operand not in self.tensors or self.tensors[operand].data is None:
                return operand
            data = self.values(operand)
        self.constants.append(numpy_helper.from_array(np.array(data), f"#{len(self.constants)}"))
        return str(self.constants[-1].name)


def tflite_to_onnx(graph: TfliteGraph) -> onnx.ModelProto:
    """Return a float graph as ONNX, or refuse with the operators that have no translation."""
    if unknown := sorted({node.op for node in graph.nodes} - _TRANSLATIONS.keys()):
        raise ModelError(f"muforge's quantizer does not take {', '.join(unknown)}.")
    w = _Writer(graph)
    for node in graph.nodes:
        w.origin = node.output.partition(";")[0]
        made = _TRANSLATIONS[node.op](w, node)
        for result, name in zip(
            [made] if isinstance(made, str) else made, node.outputs, strict=True
        ):
            result = w.clamp(result, node.options.get("fused_activation_function", "NONE"))
            w.add("Reshape", result, _integers(graph.tensors[name].shape))
            w.nodes[-1].output[0] = name
    ends = ([_declared(graph.tensors[name])] for name in (graph.input, graph.output))
    return helper.make_model(
        helper.make_graph(w.nodes, "main", next(ends), next(ends), w.constants),
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
    )


def _declared(tensor: Tensor) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(tensor.name, onnx.TensorProto.FLOAT, tensor.shape)


def _integers(values: Any) -> Array:
    return np.array(values, np.int64)


def _with_bias(w: _Writer, x: str, node: Node) -> str:
    return w.add("Add", x, node.inputs[2]) if any(node.inputs[2:]) else x


def _dense(w: _Writer, node: Node) -> str:
    x, weights = node.inputs[0], w.values(node.inputs[1])
    if w.tensors[x].shape[-1] != weights.shape[1]:
        x = w.add("Reshape", x, _integers([-1, weights.shape[1]]))
    return _with_bias(w, w.add("MatMul", x, weights.T), node)


def _sliding(w: _Writer, op: str, node: Node, *operands: Array, **attributes: Any) -> str:
    """Add a convolution or pool, with TFLite's padding spelt out."""
    strides = [node.options["stride_h"], node.options["stride_w"]]
    taps = np.array(attributes["kernel_shape"])
    reach = (taps - 1) * attributes.get("dilations", 1) + 1
    before, after = (np.array(w.tensors[name].shape[1:3]) for name in (node.inputs[0], node.output))
    padding = np.maximum((after - 1) * strides + reach - before, 0)
    pads = [*(padding // 2).tolist(), *(padding - padding // 2).tolist()]
    x = w.add("Transpose", node.inputs[0], perm=[0, 3, 1, 2])
    x = w.add(op, x, *operands, strides=strides, pads=pads, **attributes)
    return w.add("Transpose", x, perm=[0, 2, 3, 1])


def _convolution(w: _Writer, node: Node) -> str:
    order = (0, 3, 1, 2) if node.op == "CONV_2D" else (3, 0, 1, 2)
    weights = w.values(node.inputs[1]).transpose(order)
    attributes = {
        "kernel_shape": list(weights.shape[2:]),
        "dilations": [node.options["dilation_h_factor"], node.options["dilation_w_factor"]],
        "group": w.tensors[node.inputs[0]].shape[3] // weights.shape[1],
    }
    return _with_bias(w, _sliding(w, "Conv", node, weights, **attributes), node)


def _pool(w: _Writer, node: Node) -> str:
    op = "MaxPool" if node.op == "MAX_POOL_2D" else "AveragePool"
    size = [node.options["filter_height"], node.options["filter_width"]]
    return _sliding(w, op, node, kernel_shape=size)


def _matmul(w: _Writer, node: Node) -> str:
    operands = list(node.inputs)
    for position, flag in enumerate(("adj_x", "adj_y")):
        if node.options[flag]:
            *stack, rows, columns = range(len(w.tensors[operands[position]].shape))
            operands[position] = w.add(
                "Transpose", operands[position], perm=[*stack, columns, rows]
            )
    return w.add("MatMul", *operands)


def _square(w: _Writer, node: Node) -> str:
    x = node.inputs[0] if node.op == "SQUARE" else w.add("Sub", *node.inputs)
    return w.add("Mul", x, x)


def _slice(w: _Writer, node: Node) -> str:
    shape, options = w.tensors[node.inputs[0]].shape, node.options
    if options.get("ellipsis_mask") or options.get("new_axis_mask") or options.get("offset"):
        raise ModelError("muforge's quantizer does not take a slice with an ellipsis or new axis.")
    x, limits = node.inputs[0], [w.values(name).tolist() for name in node.inputs[1:]]
    for axis, (begin, end, *step) in enumerate(zip(*limits, strict=True)):
        masked = {
            k: options.get(f"{k}_mask", 0) >> axis & 1 for k in ("begin", "end", "shrink_axis")
        }
        if node.op == "SLICE":
            end = None if end < 0 else begin + end
        part = slice(None if masked["begin"] else begin, None if masked["end"] else end, *step)
        positions = np.arange(shape[axis])[[begin] if masked["shrink_axis"] else part]
        if positions.tolist() != list(range(shape[axis])):
            x = w.add("Gather", x, _integers(positions), axis=axis)
    return x


def _split(w: _Writer, node: Node) -> list[str]:
    x = node.inputs[1 if node.op == "SPLIT" else 0]
    if node.op == "UNPACK":
        axis, sizes = node.options["axis"], [1] * len(node.outputs)
    else:
        axis = w.values(node.inputs[0 if node.op == "SPLIT" else 2]).item()
        sizes = [w.tensors[name].shape[axis] for name in node.outputs]
    parts = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    return [w.add("Gather", x, _integers(part), axis=axis) for part in parts]


def _pack(w: _Writer, node: Node) -> str:
    axis = node.options["axis"]
    parts = [w.add("Unsqueeze", x, _integers([axis])) for x in node.inputs]
    return w.add("Concat", *parts, axis=axis)


def _pad(w: _Writer, node: Node) -> str:
    edges = _integers(w.values(node.inputs[1]).T.ravel())
    return w.add("Pad", node.inputs[0], edges, *node.inputs[2:])


def _reverse(w: _Writer, node: Node) -> str:
    x, shape = node.inputs[0], w.tensors[node.inputs[0]].shape
    for axis in _listed(w, node).tolist():
        x = w.add("Gather", x, _integers(range(shape[axis])[::-1]), axis=axis)
    return x


def _listed(w: _Writer, node: Node) -> Array:
    return _integers(w.values(node.inputs[1]).ravel())


# Each result is then given its fused activation and its stated shape.
_TRANSLATIONS: dict[str, Callable[[_Writer, Node], str | list[str]]] = {
    **dict.fromkeys(_SAME_OPERANDS, lambda w, n: w.add(_SAME_OPERANDS[n.op], *n.inputs)),
    **dict.fromkeys(_CLAMPS, lambda w, n: w.clamp(n.inputs[0], n.op)),
    **dict.fromkeys(_REDUCTIONS, lambda w, n: w.add(_REDUCTIONS[n.op], n.inputs[0], _listed(w, n))),
    **dict.fromkeys(("RESHAPE", "SQUEEZE", "EXPAND_DIMS"), lambda w, n: n.inputs[0]),
    **dict.fromkeys(("CONV_2D", "DEPTHWISE_CONV_2D"), _convolution),
    **dict.fromkeys(("AVERAGE_POOL_2D", "MAX_POOL_2D"), _pool),
    **dict.fromkeys(("SQUARE", "SQUARED_DIFFERENCE"), _square),
    **dict.fromkeys(("SLICE", "STRIDED_SLICE"), _slice),
    **dict.fromkeys(("SPLIT", "SPLIT_V", "UNPACK"), _split),
    **dict.fromkeys(("PAD", "PADV2"), _pad),
    "BATCH_MATMUL": _matmul,
    "CONCATENATION": lambda w, n: w.add("Concat", *n.inputs, axis=n.options["axis"]),
    "FULLY_CONNECTED": _dense,
    "GELU": lambda w, n: w.add(
        "Gelu", *n.inputs, approximate="tanh" if n.options["approximate"] else "none"
    ),
    "LEAKY_RELU": lambda w, n: w.add("LeakyRelu", *n.inputs, alpha=n.options["alpha"]),
    "L2_NORMALIZATION": lambda w, n: w.add("LpNormalization", *n.inputs),
    "PACK": _pack,
    "REVERSE_V2": _reverse,
    "RSQRT": lambda w, n: w.add("Reciprocal", w.add("Sqrt", *n.inputs)),
    "SOFTMAX": lambda w, n: w.add(
        "Softmax", w.add("Mul", *n.inputs, np.array(n.options["beta"], np.float32))
    ),
    "TRANSPOSE": lambda w, n: w.add("Transpose", n.inputs[0], perm=_listed(w, n).tolist()),
}
