"""A lowering for each ONNX operator. Importing a module registers its lowerings."""

from muforge_export.onnx_import.operators import (
    elementwise,
    images,
    products,
    recurrent,
    resampling,
    shapes,
    statistics,
)

__all__ = ["elementwise", "images", "products", "recurrent", "resampling", "shapes", "statistics"]
