"""Lowerings of every operator but the filters, by name."""

from muforge_export.codegen.operators import movement, unary
from muforge_export.codegen.step import Lowering

LOWERINGS: dict[str, Lowering] = movement.LOWERINGS | unary.LOWERINGS
