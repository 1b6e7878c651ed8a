"""Functions of two values, with broadcasting."""

from dataclasses import replace

from muforge_export.codegen.fixed_point import (
    activation_range,
    power_of_two,
    quantize_multiplier,
    scale_of,
    zero_point_of,
)
from muforge_export.codegen.operators.common import (
    broadcast_axes,
    element_size,
    kernel_step,
    require_types,
    walk,
)
from muforge_export.codegen.operators.linear import linear_call
from muforge_export.codegen.step import Context, CStruct, KernelCall, Lowering, Step, Value
from muforge_export.graph import Node, Tensor

_HALF = 2**30


def _binary(node: Node, context: Context) -> Step:
    (first, second), output = context.operands(node), context.tensors[node.output]
    require_types(node, [first, second, output])
    low, high = activation_range(output, node.options.get("fused_activation_function", "NONE"))
    fields: dict[str, Value] = {
        "first_zero": zero_point_of(first),
        "second_zero": zero_point_of(second),
        "output_zero": zero_point_of(output),
        "low": low,
        "high": high,
    }
    parameters = CStruct("mf_binary_params", fields | _scalings(node, first, second, output))
    axes = broadcast_axes(node, context)
    arguments = (f"MF_{node.op}", element_size(output), "in0", "in1", "out")
    call = KernelCall("mf_binary.h", "mf_binary", (parameters, walk(node, axes), *arguments))
    step = kernel_step(node, context, call, inputs=2, in_place=True)
    if step.shared or node.op not in ("ADD", "SUB", "MUL"):
        return step
    if node.op != "MUL" and output.dtype == "int8" and (linear := linear_call(node, context)):
        return replace(step, calls=(linear,))
    if output.dtype == "int16" and (zero_point_of(first) or zero_point_of(second)):
        return step
    row = dict[str, Value](zip(("count", "first_step", "second_step"), axes[-1], strict=True))
    rows = (parameters, walk(node, axes[:-1]), CStruct("mf_axis", row), *arguments)
    return replace(step, calls=(KernelCall("mf_binary_rows.h", "mf_binary_rows", rows),))


def _scalings(node: Node, first: Tensor, second: Tensor, output: Tensor) -> dict[str, Value]:
    a, b, y = (float(scale_of(tensor)) for tensor in (first, second, output))
    if node.op in ("MAXIMUM", "MINIMUM"):
        return {}
    if node.op == "MUL":
        return {"output": quantize_multiplier(a * b / y)}
    if node.op == "DIV":
        return {"output": quantize_multiplier(a / (b * y))}
    if node.op == "PRELU":
        return {
            "first": quantize_multiplier(a / y),
            "output": quantize_multiplier(a * b / y),
        }
    exponents = [e for e in map(power_of_two, (first, second, output)) if e is not None]
    if output.dtype == "int16" and node.options.get("pot_scale_int16") and len(exponents) == 3:
        # Scales that are all powers of two only shift, with one rounding.
        return {
            "headroom": 1,
            "first": (_HALF, exponents[0] - exponents[2]),
            "second": (_HALF, exponents[1] - exponents[2]),
            "output": (_HALF, 1),
        }
    power, headroom = (2, 7) if node.op == "SQUARED_DIFFERENCE" else (1, 20)
    if output.dtype == "int16":
        headroom = 0 if power == 2 else 15
    common = 2 * max(a, b)
    return {
        "headroom": headroom,
        "first": quantize_multiplier(a / common),
        "second": quantize_multiplier(b / common),
        "output": quantize_multiplier((common / 2**headroom) ** power / y),
    }


LOWERINGS: dict[str, Lowering] = dict.fromkeys(
    ("ADD", "DIV", "MAXIMUM", "MINIMUM", "MUL", "PRELU", "SQUARED_DIFFERENCE", "SUB"), _binary
)
