"""From an .onnx file to a float network."""

from muforge_export.onnx_import.lower import lower_onnx
from muforge_export.onnx_import.model import fit_windows, input_shape, load_onnx, run_float

__all__ = ["fit_windows", "input_shape", "load_onnx", "lower_onnx", "run_float"]
