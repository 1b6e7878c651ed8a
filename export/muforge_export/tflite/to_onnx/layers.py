"""TFLite's arithmetic, and its layers with weights, as ONNX."""

from typing import Any

import numpy as np
import onnx

from muforge_export.arrays import Array
from muforge_export.graph import Node
from muforge_export.operators import Trait, names_with, record_of
from muforge_export.tflite.to_onnx.writer import CLAMPS, Translation, Writer, integers

# Most activations have one name in both formats, but for its spelling, and the same attributes.
_ACTIVATIONS = {
    op: name
    for op in names_with(Trait.ACTIVATION)
    if record_of(op).function and onnx.defs.has(name := op.title().replace("_", ""))
}
_SAME_OPERANDS = {
    **{op: op.title() for op in ("ADD", "DIV", "MUL", "NEG", "POW", "RELU", "SUB")},
    **dict.fromkeys(("DEQUANTIZE", "QUANTIZE"), "Identity"),
    "ADD_N": "Sum",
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


def dense(w: Writer, x: str, weights: str, bias: str = "") -> str:
    """Add x @ weights.T + bias."""
    return _with_bias(w, w.add("MatMul", x, w.values(weights).T), bias)


def _with_bias(w: Writer, x: str, *bias: str) -> str:
    return w.add("Add", x, bias[0]) if any(bias) else x


def _fully_connected(w: Writer, node: Node) -> str:
    x, depth = node.inputs[0], w.shape(node.inputs[1])[1]
    if w.tensors[node.inputs[1]].data is None:  # as in attention
        product = w.add("MatMul", w.reshape(x, -1, depth), w.add("Transpose", node.inputs[1]))
        return _with_bias(w, product, *node.inputs[2:])
    return dense(w, x if w.shape(x)[-1] == depth else w.reshape(x, -1, depth), *node.inputs[1:])


def _channels_first(w: Writer, op: str, x: str, *operands: Array, **attributes: Any) -> str:
    x = w.add(op, w.add("Transpose", x, perm=[0, 3, 1, 2]), *operands, **attributes)
    return w.add("Transpose", x, perm=[0, 2, 3, 1])


def _strides(node: Node) -> list[int]:
    return [node.options["stride_h"], node.options["stride_w"]]


def _sliding(w: Writer, op: str, node: Node, *operands: Array, **attributes: Any) -> str:
    """Add a convolution or pool, with TFLite's padding spelt out."""
    reach = (np.array(attributes["kernel_shape"]) - 1) * attributes.get("dilations", 1) + 1
    before, after = (np.array(w.shape(name)[1:3]) for name in (node.inputs[0], node.output))
    padding = np.maximum((after - 1) * _strides(node) + reach - before, 0)
    attributes["pads"] = [*(padding // 2).tolist(), *(padding - padding // 2).tolist()]
    return _channels_first(w, op, node.inputs[0], *operands, strides=_strides(node), **attributes)


def _convolution(w: Writer, node: Node) -> str:
    order = (0, 3, 1, 2) if node.op == "CONV_2D" else (3, 0, 1, 2)
    weights = w.values(node.inputs[1]).transpose(order)
    attributes = {
        "kernel_shape": list(weights.shape[2:]),
        "dilations": [node.options["dilation_h_factor"], node.options["dilation_w_factor"]],
        "group": w.shape(node.inputs[0])[3] // weights.shape[1],
    }
    return _with_bias(w, _sliding(w, "Conv", node, weights, **attributes), *node.inputs[2:])


def _transposed_convolution(w: Writer, node: Node) -> str:
    weights, x = w.values(node.inputs[1]).transpose(3, 0, 1, 2), node.inputs[2]
    before, after = (np.array(w.shape(name)[1:3]) for name in (x, node.output))
    excess = (before - 1) * _strides(node) + weights.shape[2:] - after
    front = np.maximum(excess, 0) // 2
    attributes = {
        "strides": _strides(node),
        "pads": [*front.tolist(), *np.maximum(excess - front, 0).tolist()],
        "output_padding": np.maximum(-excess, 0).tolist(),
    }
    result = _channels_first(w, "ConvTranspose", x, weights, **attributes)
    return _with_bias(w, result, *node.inputs[3:])


def _pool(w: Writer, node: Node) -> str:
    op = "MaxPool" if node.op == "MAX_POOL_2D" else "AveragePool"
    size = [node.options["filter_height"], node.options["filter_width"]]
    return _sliding(w, op, node, kernel_shape=size)


def _resize_bilinear(w: Writer, node: Node) -> str:
    style = "half_pixel" if node.options["half_pixel_centers"] else "asymmetric"
    style = "align_corners" if node.options["align_corners"] else style
    operands = node.inputs[0], "", "", integers(w.shape(node.output))
    return w.add("Resize", *operands, mode="linear", coordinate_transformation_mode=style)


def _matmul(w: Writer, node: Node) -> str:
    operands = list(node.inputs)
    for position, flag in enumerate(("adj_x", "adj_y")):
        if node.options[flag]:
            *stack, rows, columns = range(len(w.shape(operands[position])))
            order = [*stack, columns, rows]
            operands[position] = w.add("Transpose", operands[position], perm=order)
    return w.add("MatMul", *operands)


def _square(w: Writer, node: Node) -> str:
    x = node.inputs[0] if node.op == "SQUARE" else w.add("Sub", *node.inputs)
    return w.add("Mul", x, x)


def _reduction(w: Writer, node: Node) -> str:
    axes = integers(w.values(node.inputs[1]).ravel())
    return w.add(_REDUCTIONS[node.op], node.inputs[0], axes, noop_with_empty_axes=1)


def _cast(w: Writer, node: Node) -> str:
    if not w.tensors[node.output].dtype.startswith("float"):
        raise w.refusal(f"it gives {w.tensors[node.output].dtype}")
    return w.add("Identity", node.inputs[0])


def _fake_quant(w: Writer, node: Node) -> str:
    low, high, options = node.options["min"], node.options["max"], node.options
    if options["num_bits"] != 8 or options["narrow_range"]:
        return w.clip(node.inputs[0], low, high)
    scale = (high - low) / 255
    zero_point = np.array(np.clip(np.floor(0.5 - low / scale), 0, 255), np.uint8)
    return w.rounded(node.inputs[0], scale, zero_point)


# Each result is then given its fused activation and its stated shape.
TRANSLATIONS: dict[str, Translation] = {
    **dict.fromkeys(_ACTIVATIONS, lambda w, n: w.add(_ACTIVATIONS[n.op], *n.inputs, **n.options)),
    **dict.fromkeys(_SAME_OPERANDS, lambda w, n: w.add(_SAME_OPERANDS[n.op], *n.inputs)),
    **dict.fromkeys(CLAMPS, lambda w, n: w.clip(n.inputs[0], *CLAMPS[n.op])),
    **dict.fromkeys(_REDUCTIONS, _reduction),
    **dict.fromkeys(("CONV_2D", "DEPTHWISE_CONV_2D"), _convolution),
    **dict.fromkeys(("AVERAGE_POOL_2D", "MAX_POOL_2D"), _pool),
    **dict.fromkeys(("SQUARE", "SQUARED_DIFFERENCE"), _square),
    "BATCH_MATMUL": _matmul,
    "CAST": _cast,
    "FAKE_QUANT": _fake_quant,
    "FULLY_CONNECTED": _fully_connected,
    "GELU": lambda w, n: w.add(
        "Gelu", *n.inputs, approximate="tanh" if n.options["approximate"] else "none"
    ),
    "L2_NORMALIZATION": lambda w, n: w.add("LpNormalization", *n.inputs),
    "RESIZE_BILINEAR": _resize_bilinear,
    "RSQRT": lambda w, n: w.add("Reciprocal", w.add("Sqrt", *n.inputs)),
    "SOFTMAX": lambda w, n: w.add(
        "Softmax", w.add("Mul", *n.inputs, np.array(n.options["beta"], np.float32))
    ),
    "TRANSPOSE_CONV": _transposed_convolution,
}
