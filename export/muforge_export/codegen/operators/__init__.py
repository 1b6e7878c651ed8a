"""Lowerings of every operator but the filters, by name."""

from muforge_export.codegen.operators import (
    binary,
    matmul,
    movement,
    normalizations,
    reductions,
    unary,
    upsampling,
)
from muforge_export.codegen.step import Lowering

LOWERINGS: dict[str, Lowering] = {
    op: lowering
    for module in (binary, matmul, movement, reductions, normalizations, unary, upsampling)
    for op, lowering in module.LOWERINGS.items()
}
