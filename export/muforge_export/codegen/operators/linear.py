"""A cheaper form of int8 ADD and SUB.

LiteRT rounds five times on the way to a sum. But there are only 65,536 pairs of inputs, and
usually some weights and an offset give the same result for all of them with one shift.
"""

import math
from dataclasses import replace
from itertools import product

import numpy as np

from muforge_export.codegen.fixed_point import activation_range, scale_of
from muforge_export.codegen.operators.common import broadcast_axes, walk
from muforge_export.codegen.step import Context, CStruct, KernelCall, Value
from muforge_export.graph import Node
from muforge_export.tflite.folding import evaluate, holding

_NUDGES = sorted(product(range(-3, 4), repeat=2), key=lambda pair: math.hypot(*pair))


def linear_call(node: Node, context: Context) -> KernelCall | None:
    """Return the call of `mf_linear` for this node, if there is one with LiteRT's bytes."""
    axes = broadcast_axes(node, context)
    if not axes or axes[-1][1:] != (1, 1) or not (fields := _fit(node, context)):
        return None
    parameters = CStruct("mf_linear_params", {"length": axes[-1][0], **fields})
    return KernelCall(
        "mf_linear.h", "mf_linear", (parameters, walk(node, axes[:-1]), "in0", "in1", "out")
    )


def _fit(node: Node, context: Context) -> dict[str, Value]:
    (first, second), output = context.operands(node), context.tensors[node.output]
    a, b = np.indices((256, 256)).reshape(2, -1) - 128
    operands = [holding(first, a.astype(np.int8)), holding(second, b.astype(np.int8))]
    y = evaluate(node, operands, replace(output, shape=a.shape)).astype(np.int64)
    low, high = activation_range(output, node.options.get("fused_activation_function", "NONE"))

    gains = [float(scale_of(tensor)) / float(scale_of(output)) for tensor in (first, second)]
    # The largest shift at which no sum, with any zero points, can overflow.
    shift = 31 - math.ceil(math.log2(256 * sum(gains) + 130))
    if shift < 0 or y.min() == y.max():
        return {}
    sign = -1 if node.op == "SUB" else 1
    for nudge_a, nudge_b in _NUDGES:
        weight_a = round(gains[0] * 2**shift) + nudge_a
        weight_b = sign * round(gains[1] * 2**shift) + nudge_b
        # Each pair allows 2 ** shift offsets from this one on, or any beyond if it saturates.
        least = (y << shift) - a * weight_a - b * weight_b
        offset = int(least[y > low].max())
        if offset < least[y < high].min() + 2**shift:
            line = {"first": weight_a, "second": weight_b, "offset": offset, "shift": shift}
            return {**line, "low": low, "high": high}
    return {}
