"""From an integer graph to C that gives the bytes of LiteRT's reference kernels."""

from muforge_export.codegen.generate import generate_c
from muforge_export.codegen.program import Layer, Program, ProgramSummary, Schedule

__all__ = ["Layer", "Program", "ProgramSummary", "Schedule", "generate_c"]
