"""TFLite's fused recurrent operators in int8. Each gives its variables' new values too."""

import numpy as np

from muforge_export.codegen.fixed_point import (
    power_of_two,
    quantization_of,
    quantize_multiplier,
    scale_of,
    zero_point_of,
)
from muforge_export.codegen.step import Context, CStruct, KernelCall, Lowering, Step, Value, refuse
from muforge_export.graph import Node, Tensor

_HEADER = "mf_recurrent.h"
# The LSTM's inputs, where there are four, are of the input, forget, cell and output gates.
_FORWARD, _RECURRENT, _BIASES, _HIDDEN, _CELL = 1, 5, 12, 18, 19
_VARIANTS = {9: "peepholes", 10: "peepholes", 16: "a projection", 21: "layer normalisation"}
_GATE_SCALE = np.float32(2**-12)


def _lstm(node: Node, context: Context) -> Step:
    tensors = context.tensors
    source, hidden, cell = (tensors[node.inputs[i]] for i in (0, _HIDDEN, _CELL))
    variants = {text for i, text in _VARIANTS.items() if any(node.inputs[i : i + 1])}
    if variants or not node.inputs[_FORWARD]:
        refuse(node, f"in int8 it is not supported with {' or '.join(variants) or 'coupled gates'}")
    if (source.dtype, hidden.dtype, cell.dtype) != ("int8", "int8", "int16"):
        refuse(node, "it must have an int8 input and output, and an int16 cell")
    exponent = power_of_two(cell)
    if exponent is None or not -15 <= exponent <= -9 or len(node.intermediates) != 5:
        refuse(node, "its cell's scale must be from 2^-15 to 2^-9, and its output's be stated")
    first, second, features = source.shape
    by_time = node.options["time_major"]
    units, product = hidden.shape[-1], tensors[node.intermediates[4]]
    clip = min(float(np.float32(node.options["cell_clip"]) / scale_of(cell)), 2**15 - 1)
    fields: dict[str, Value] = {
        "steps": (first, second) if by_time else (second, 1),
        "batches": (second, 1) if by_time else (first, second),
        "features": features,
        "units": units,
        "forward": _gates(node, context, _FORWARD, source),
        "recurrent": _gates(node, context, _RECURRENT, hidden),
        "cell_bits": 15 + exponent,
        "cell_limits": (-int(clip), int(clip)) if clip >= 1 else (-(2**15), 2**15 - 1),
        "output": quantize_multiplier(float(np.float32(2**-30 / float(scale_of(product))))),
        "output_zero": zero_point_of(product),
    }
    _, last_hidden, last_cell = node.options["offsets"].values()
    results = "out", f"out + {last_hidden}", f"MF_AT(int16_t, out, {last_cell})"
    arguments = (CStruct("mf_lstm_params", fields), "in0", "in1", "in2", *results)
    macs = first * second * 4 * units * (features + units)
    call, inputs = KernelCall(_HEADER, "mf_lstm", arguments), (source.name, hidden.name, cell.name)
    return Step((node,), inputs, node.output, (call,), macs=macs)


def _gates(node: Node, context: Context, first: int, source: Tensor) -> dict[str, Value]:
    """Return `mf_gates` for the four matrices that read `source`. Its zero point joins the bias."""
    stored = [context.tensors[node.inputs[first + gate]] for gate in range(4)]
    if any(x.dtype != "int8" or len(quantization_of(x).scales) > 1 for x in stored):
        refuse(node, "its weights must be int8, with one scale for each matrix")
    weights = np.stack([context.constant(node, first + gate) for gate in range(4)], axis=1)
    biases = -zero_point_of(source) * weights.sum(axis=2, dtype=np.int64)
    if first == _FORWARD:
        biases += np.stack([context.constant(node, _BIASES + gate) for gate in range(4)], axis=1)
    # Unlike other operators, this one derives its multipliers in single precision.
    ratios = (float(scale_of(x) * scale_of(source) / _GATE_SCALE) for x in stored)
    scalings = tuple(map(quantize_multiplier, ratios))
    return {"weights": weights, "biases": biases.astype(np.int32), "scalings": scalings}


def _svdf(node: Node, context: Context) -> Step:
    source, of_features, of_time, *_, state = context.operands(node)
    result, written = node.options["offsets"]
    output = context.tensors[result]
    types = tuple(x.dtype for x in (source, of_features, of_time, state, output))
    if types != ("int8", "int8", "int16", "int16", "int8"):
        refuse(node, "it must be int8, with int16 state and weights over time")
    (filters, memory), units = of_time.shape, output.shape[-1]
    weights = context.constant(node, 1)
    ratios = [
        float(scale_of(x)) * float(scale_of(weighing)) / float(scale_of(y))
        for x, weighing, y in ((source, of_features, state), (state, of_time, output))
    ]
    biases = context.constant(node, 3) if node.inputs[3] else np.zeros(units)
    fields: dict[str, Value] = {
        "batches": source.shape[0],
        "features": source.shape[1],
        "units": units,
        "rank": filters // units,
        "memory": memory,
        "feature_weights": weights,
        "feature_biases": (-zero_point_of(source) * weights.sum(1, np.int64)).astype(np.int32),
        "time_weights": context.constant(node, 2),
        "biases": biases.astype(np.int32),
        "to_state": quantize_multiplier(ratios[0]),
        "to_output": quantize_multiplier(ratios[1]),
        "output_zero": zero_point_of(output),
    }
    new_state = f"MF_AT(int16_t, out, {node.options['offsets'][written]})"
    arguments = (CStruct("mf_svdf_params", fields), "in0", "in1", "out", new_state)
    call, macs = KernelCall(_HEADER, "mf_svdf", arguments), source.size * filters + state.size
    return Step((node,), (source.name, state.name), node.output, (call,), macs=macs)


LOWERINGS: dict[str, Lowering] = {"SVDF": _svdf, "UNIDIRECTIONAL_SEQUENCE_LSTM": _lstm}
