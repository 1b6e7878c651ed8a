"""Convolutions, and dense and pool layers, which are described and run as convolutions."""

from muforge_export.codegen.conv.lower import LOWERINGS

__all__ = ["LOWERINGS"]
