"""Quantized ONNX tensors, which hold integer codes, as views of the real values behind those.

So QuantizeLinear only rounds, and DequantizeLinear costs nothing. The codes themselves are
computed only for an operator that does arithmetic on them.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import onnx

from muforge_export.arrays import Array
from muforge_export.onnx_import.arithmetic import Arithmetic
from muforge_export.onnx_import.registry import OnnxNode, UnsupportedError
from muforge_export.onnx_import.views import Value, View

_LIMITS = {
    f"{'' if signed else 'u'}int{bits}": (-signed * 2 ** (bits - 1), 2 ** (bits - signed) - 1)
    for bits in (2, 4, 8, 16, 32)
    for signed in (0, 1)
}
# These give the codes that they are given, and so the same real values.
_PASSING = (
    "Clip Concat DepthToSpace Expand Flatten Gather GlobalMaxPool Identity MaxPool Pad Reshape "
    "Slice SpaceToDepth Split Squeeze Tile Transpose Unsqueeze"
)


class Levels(NamedTuple):
    """real = scale * (code - zero_point), for codes of an integer type."""

    scale: float
    zero_point: int
    dtype: str

    def rounded(self, b: Arithmetic, x: View) -> View:
        """Return real values as these levels hold them. More than 8 bits only limit the range."""
        low, high = _LIMITS[self.dtype]
        if high - low != 255:
            x = b.clamp(x, *(self.scale * (code - self.zero_point) for code in (low, high)))
        if high - low > 255:
            return x
        zero_point = self.zero_point - low - 128
        return b.activation("ROUND_TO", x, scale=self.scale, zero_point=zero_point)

    def codes(self, b: Arithmetic, x: View) -> View:
        if (self.scale, self.zero_point) == (1, 0):
            return x
        return Levels(1.0, 0, self.dtype).rounded(b, b.affine(x, 1 / self.scale, self.zero_point))


def quantize(b: Arithmetic, node: OnnxNode) -> tuple[Value, Levels | None]:
    """Lower QuantizeLinear. A constant gives its codes, and has no levels."""
    x, (scale, zero_point), code = node.value(0), _parameters(node), node.get("output_dtype")
    dtype = node.constant(2, default=np.uint8(0)).dtype
    dtype = onnx.helper.tensor_dtype_to_np_dtype(code) if code else dtype
    if dtype.name not in _LIMITS:
        raise UnsupportedError(f"to {dtype.name}")
    if not isinstance(x, View):
        return np.clip(np.rint(x / scale) + zero_point, *_LIMITS[dtype.name]).astype(dtype), None
    if np.ptp(scale) or np.ptp(zero_point):
        raise UnsupportedError("with several scales for one activation")
    levels = Levels(float(scale.flat[0]), int(zero_point.flat[0]), dtype.name)
    return levels.rounded(b, x), levels


def dequantize(b: Arithmetic, node: OnnxNode, levels: Levels | None) -> Value:
    """Lower DequantizeLinear, of a tensor that has these `levels` or else holds its codes."""
    x, (scale, zero_point) = node.value(0), _parameters(node)
    if not isinstance(x, View):
        return np.asarray((x.astype(np.float64) - zero_point) * scale, np.float32)
    if levels is None:
        return b.affine(x, scale, -zero_point * scale)
    real = b.affine(x, scale / levels.scale, (levels.zero_point - zero_point) * scale)
    if real.layer is x.layer or scale.size > 1:
        return real
    return Levels(float(scale.flat[0]), int(zero_point.flat[0]), levels.dtype).rounded(b, real)


def _parameters(node: OnnxNode) -> tuple[Array, Array]:
    """Return the scale and the zero point, shaped to broadcast against the first operand."""
    shape, block = node.value(0).shape, node.get("block_size")

    def spread(values: Array) -> Array:
        if values.size == 1:
            return values.reshape(())
        axis = node.axis(1)
        if block:
            return np.asarray(np.take(values, np.arange(shape[axis]) // block, axis))
        return values.reshape(-1, *(1,) * (len(shape) - axis - 1))

    scale = np.asarray(node.constant(1), np.float32)
    if not (np.isfinite(scale) & (scale > 0)).all():
        raise UnsupportedError("with a scale that is not positive")
    return spread(scale), spread(np.asarray(node.constant(2, default=0)).astype(np.float64))


def passed_levels(node: OnnxNode, levels: Sequence[Levels | None]) -> Levels | None:
    """Return the levels of a node's results, if it can work on real values in place of codes."""
    first = levels[0]
    if first is None or any(each not in (first, None) for each in levels):
        return None
    if node.op == "Cast":
        same = onnx.helper.tensor_dtype_to_np_dtype(node.get("to")).name == first.dtype
        return first if same else None
    pads_with_zero = node.op == "Pad" and node.constant(2) is None and first.zero_point
    has_codes = any(
        isinstance(x, View) and not own for x, own in zip(node.operands, levels, strict=True)
    )
    picks = node.op == "Resize" and node.get("mode", "nearest") == "nearest"
    passes = picks or node.op in _PASSING.split()
    return first if passes and not (pads_with_zero or has_codes) else None


def as_reals(operand: Any, levels: Levels) -> Any:
    """Return the real values of a constant that is of the codes' type, such as a padding's."""
    if isinstance(operand, np.ndarray) and operand.dtype.name == levels.dtype:
        return (operand.astype(np.float32) - levels.zero_point) * np.float32(levels.scale)
    return operand
