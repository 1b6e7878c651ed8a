"""Functions of one value: tables, the int16 ones with kernels of their own, and float ends."""

import math
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from muforge_export.codegen.fixed_point import (
    ACTIVATION_LIMITS,
    activation_range,
    power_of_two,
    quantize_multiplier,
    scale_of,
    zero_point_of,
)
from muforge_export.codegen.operators.common import element_size, kernel_step, require_types
from muforge_export.codegen.step import (
    Context,
    CStruct,
    KernelCall,
    Lowering,
    Step,
    Value,
    View,
    refuse,
)
from muforge_export.graph import Node, Quantization, Tensor
from muforge_export.tflite.folding import evaluate

_HEADER = "mf_unary.h"
_SEGMENT = 128
# The sigmoid kernel wants its argument in steps of 1 / (3 * 2 ** 12).
_SIGMOID_STEPS = 3 * 2**12


def _table(node: Node, context: Context) -> Step | View:
    source, output = context.tensors[node.inputs[0]], context.tensors[node.output]
    table = context.constant(node, 1)
    is_signed = source.dtype == "int8"
    if is_signed and output.dtype == "int8" and np.array_equal(table, np.arange(-128, 128)):
        return View(source.name, output.name)
    # As integers, because C has no literal for an infinite float.
    entries = table.view(f"int{8 * element_size(output)}")
    arguments = (entries, output.size, int(is_signed), element_size(output), "in0", "out")
    return kernel_step(node, context, KernelCall(_HEADER, "mf_table", arguments), in_place=True)


def _activation_int16(node: Node, context: Context) -> Step:
    output = context.tensors[node.output]
    segments = context.constant(node, 1).astype(np.int64).reshape(-1, _SEGMENT)
    # No input falls on the last knot, so take the one that fits the last segment best.
    first, last = segments[-1, [0, -1]]
    guesses = first + (last - first) * _SEGMENT // (_SEGMENT - 1) + np.arange(-2, 3)
    end = min(
        np.clip(guesses, -(2**15), 2**15 - 1),
        key=lambda guess: int(np.count_nonzero(segments[-1] - _lines(np.array([first, guess])))),
    )
    knots = np.append(segments[:, 0], end)
    fields: dict[str, Value] = {"count": output.size, "knots": knots.astype(np.int16)}
    corrections = segments - _lines(knots)
    if corrections.any():
        fields["starts"], fields["corrections"] = _pack_corrections(corrections)
    arguments = (CStruct("mf_activation_params", fields), element_size(output), "in0", "out")
    return kernel_step(
        node, context, KernelCall(_HEADER, "mf_activation_int16", arguments), in_place=True
    )


def _lines(knots: NDArray[Any]) -> NDArray[Any]:
    """Return what `mf_interpolate` gives, with a row for each segment."""
    return np.asarray(knots[:-1, None] + ((np.outer(np.diff(knots), range(_SEGMENT)) + 64) >> 7))


def _pack_corrections(corrections: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Store each segment's corrections with as few bits as its largest needs."""
    bit_counts = [
        int(max(row.max(), ~row.min())).bit_length() + 1 if row.any() else 0 for row in corrections
    ]
    bits = [
        (row[:, None] >> np.arange(n) & 1).ravel()
        for row, n in zip(corrections, bit_counts, strict=True)
    ]
    overread = np.zeros(24, int)
    packed = np.packbits(np.concatenate([*bits, overread]), bitorder="little")
    return np.cumsum([0, *bit_counts]).astype(np.uint16), packed


def _rescale(node: Node, context: Context) -> Step:
    source, output = context.tensors[node.inputs[0]], context.tensors[node.output]
    require_types(node, [source, output], "int16 int8", "int16 int32")
    before, after = float(scale_of(source)), float(scale_of(output))
    slope = node.options.get("alpha", 1.0)
    low, high = activation_range(output, node.op if node.op in ACTIVATION_LIMITS else "NONE")
    parameters = CStruct(
        "mf_rescale_params",
        {
            "count": output.size,
            "input_zero": zero_point_of(source),
            "output_zero": zero_point_of(output),
            "positive": quantize_multiplier(before / after),
            "negative": quantize_multiplier(before * slope / after),
            "low": low,
            "high": high,
        },
    )
    arguments = (parameters, int(node.op == "ABS"), element_size(output), "in0", "out")
    return kernel_step(node, context, KernelCall(_HEADER, "mf_rescale", arguments), in_place=True)


def _sigmoid(node: Node, context: Context) -> Step:
    source, output = context.tensors[node.inputs[0]], context.tensors[node.output]
    require_types(node, [source, output])
    is_tanh = node.op == "TANH"
    exponent = power_of_two(source)
    if exponent == -12 or (exponent == -11 and is_tanh):
        multiplier, shift = 3.0 * 2 ** (exponent + 12), 0
    else:
        multiplier, shift = float(scale_of(source)) * _SIGMOID_STEPS, 0
        while multiplier <= 32767 / 2 and shift <= 30:
            multiplier, shift = 2 * multiplier, shift + 1
    if not 1 <= multiplier < 2**16:
        refuse(node, f"its input's scale, {scale_of(source):g}, is beyond what LiteRT can compute")
    parameters = CStruct(
        "mf_sigmoid_params",
        {
            "count": output.size,
            "multiplier": math.floor(multiplier),
            "shift": shift,
            "table": _sigmoid_table(),
        },
    )
    call = KernelCall(_HEADER, "mf_sigmoid", (parameters, int(is_tanh), "in0", "out"))
    return kernel_step(node, context, call, in_place=True)


@cache
def _sigmoid_table() -> NDArray[np.uint16]:
    """Read LiteRT's table back through TANH, at a scale that puts a knot on every 128th input."""
    knots = np.arange(0, 2**15, 128, dtype=np.int16)
    scale = Quantization((2.00001 / _SIGMOID_STEPS,), (0,))
    source = Tensor("x", knots.shape, "int16", scale, knots)
    output = Tensor("y", knots.shape, "int16", Quantization((2**-15,), (0,)))
    values = evaluate(Node("TANH", ("x",), ("y",)), [source], output)
    return (values.astype(np.int32) + 2**15).astype(np.uint16)


def _quantize(node: Node, context: Context) -> Step:
    source, output = context.tensors[node.inputs[0]], context.tensors[node.output]
    if source.dtype != "float32":
        return _rescale(node, context)
    settings = (output.size, float(scale_of(output)), zero_point_of(output))
    arguments = (*settings, *activation_range(output), element_size(output), "in0", "out")
    return kernel_step(node, context, KernelCall("mf_float.h", "mf_quantize", arguments))


def _dequantize(node: Node, context: Context) -> Step:
    source = context.tensors[node.inputs[0]]
    require_types(node, [source])
    settings = (source.size, float(scale_of(source)), zero_point_of(source), element_size(source))
    return kernel_step(
        node, context, KernelCall("mf_float.h", "mf_dequantize", (*settings, "in0", "out"))
    )


LOWERINGS: dict[str, Lowering] = {
    **dict.fromkeys(("ABS", "LEAKY_RELU", "RELU", "RELU6"), _rescale),
    "ACTIVATION_INT16": _activation_int16,
    "DEQUANTIZE": _dequantize,
    "LOGISTIC": _sigmoid,
    "QUANTIZE": _quantize,
    "TABLE": _table,
    "TANH": _sigmoid,
}
