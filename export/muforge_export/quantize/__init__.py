"""From an ONNX model and calibration windows to an integer-only graph."""

from muforge_export.quantize.pipeline import ACTIVATIONS, check_quantizable, quantize_onnx
from muforge_export.quantize.result import Quantized

__all__ = ["ACTIVATIONS", "Quantized", "check_quantizable", "quantize_onnx"]
