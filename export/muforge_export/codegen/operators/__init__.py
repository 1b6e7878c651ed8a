"""Lowerings of every operator but those of `conv`, by name."""

from muforge_export.codegen.operators import (
    binary,
    data_movement,
    matmul,
    normalizations,
    recurrent,
    reductions,
    unary,
    unsigned,
    upsampling,
)
from muforge_export.codegen.step import Lowering

LOWERINGS: dict[str, Lowering] = {
    op: lowering
    for module in (
        binary,
        matmul,
        data_movement,
        reductions,
        normalizations,
        recurrent,
        unary,
        unsigned,
        upsampling,
    )
    for op, lowering in module.LOWERINGS.items()
}
