"""From an .onnx file to a float network."""

from muforge_export.onnx_import.ends import (
    declared_shapes,
    fit_shape,
    fit_windows,
    input_shape,
    output_names,
    run_float,
    run_outputs,
    with_state,
)
from muforge_export.onnx_import.lower import lower_onnx
from muforge_export.onnx_import.model import load_onnx
from muforge_export.onnx_import.qlinear import is_quantized

__all__ = [
    "declared_shapes",
    "fit_shape",
    "fit_windows",
    "input_shape",
    "is_quantized",
    "load_onnx",
    "lower_onnx",
    "output_names",
    "run_float",
    "run_outputs",
    "with_state",
]
