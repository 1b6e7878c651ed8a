"""Convolutions, dense layers and pools."""

from muforge_export.codegen.filters.lower import LOWERINGS

__all__ = ["LOWERINGS"]
