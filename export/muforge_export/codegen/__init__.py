"""From an integer graph to C that gives the bytes of LiteRT's reference kernels."""

from muforge_export.codegen.generate import generate_c
from muforge_export.codegen.program import Layer, Program

__all__ = ["Layer", "Program", "generate_c"]
