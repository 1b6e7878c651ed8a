"""The float operators that TensorFlow's converter leaves in an int8 model, where no table serves.

They use only the four basic operations, in LiteRT's order, so IEEE 754 gives the same bits.
"""

from dataclasses import replace

import numpy as np

from muforge_export.codegen.fixed_point import activation_limits
from muforge_export.codegen.operators import unary
from muforge_export.codegen.operators.common import (
    broadcast_axes,
    kernel_step,
    leading_padding,
    walk,
)
from muforge_export.codegen.step import (
    Arguments,
    Context,
    CStruct,
    KernelCall,
    Lowering,
    Step,
    View,
    refuse,
)
from muforge_export.graph import Node
from muforge_export.operators import Trait, names_with

_HEADER = "mf_float.h"
_SYMBOLS = {"ADD": "+", "SUB": "-", "MUL": "*", "DIV": "/", "MAXIMUM": ">", "MINIMUM": "<"}


def _limits(node: Node) -> tuple[float, ...]:
    largest = float(np.finfo(np.float32).max)
    limits = activation_limits(node.options.get("fused_activation_function", "NONE"))
    return tuple(np.clip(limits, -largest, largest).tolist())


def _binary(node: Node, context: Context) -> Step:
    symbol = f"'{_SYMBOLS[node.op]}'"
    arguments: Arguments = (
        walk(node, broadcast_axes(node, context)),
        symbol,
        *_limits(node),
        "in0",
        "in1",
        "out",
    )
    return kernel_step(node, context, KernelCall(_HEADER, "mf_float_binary", arguments), inputs=2)


def _square(node: Node, context: Context) -> Step:
    product = Node("MUL", node.inputs * 2, node.outputs)
    return replace(_binary(product, context), nodes=(node,))


def _pool(node: Node, context: Context, *buffers: str) -> Step:
    source, output = context.tensors[node.inputs[0]], context.tensors[node.output]
    options = node.options
    kernel = options["filter_height"], options["filter_width"]
    stride = options["stride_h"], options["stride_w"]
    axes = zip(source.shape[1:3], output.shape[1:3], kernel, stride, strict=True)
    rows, columns = ((*axis, leading_padding(*axis)) for axis in axes)
    fields = {"batches": source.shape[0], "channels": source.shape[3]}
    parameters = CStruct(
        "mf_float_pool_params",
        {**fields, "rows": rows, "columns": columns, "limits": _limits(node)},
    )
    is_mean = int(node.op == "AVERAGE_POOL_2D")
    arguments: Arguments = (parameters, is_mean, *(buffers or ("in0", "NULL")), "out")
    return kernel_step(node, context, KernelCall(_HEADER, "mf_float_pool", arguments))


def _sum(node: Node, context: Context) -> Step:
    source, output = context.tensors[node.inputs[0]], context.tensors[node.output]
    axes = {int(axis) % len(source.shape) for axis in context.constant(node, 1).ravel()}
    if axes != {len(source.shape) - 1}:
        refuse(node, "in float32 it is supported only along the last axis")
    arguments = (output.size, source.shape[-1], "in0", "out")
    return kernel_step(node, context, KernelCall(_HEADER, "mf_float_sum", arguments))


def _table(node: Node, context: Context) -> Step | View:
    """A pool reads through the table, so that the large float tensor never exists."""
    pool = context.sole_consumer(node.output)
    is_int8 = context.tensors[node.inputs[0]].dtype == "int8"
    if pool and pool.has(Trait.POOL) and is_int8 and np.isfinite(context.constant(node, 1)).all():
        step = _pool(pool, context, "in1", "in0")
        return replace(step, nodes=(node, pool), inputs=node.inputs)
    return unary.LOWERINGS["TABLE"](node, context)


LOWERINGS: dict[str, Lowering] = {
    **dict.fromkeys(names_with(Trait.POOL), _pool),
    **dict.fromkeys(_SYMBOLS, _binary),
    "SQUARE": _square,
    "SUM": _sum,
    "TABLE": _table,
}
