"""Resizing, and trading channels for pixels."""

import numpy as np

from muforge_export.arrays import Array
from muforge_export.onnx_import.arithmetic import Arithmetic
from muforge_export.onnx_import.registry import OnnxNode, UnsupportedError, lowers
from muforge_export.onnx_import.views import View, transpose

_SLACK = 1e-6  # for positions that are whole, or a half, but for rounding
_NEAREST = {
    "round_prefer_floor": lambda x: np.ceil(x - 0.5 - _SLACK),
    "round_prefer_ceil": lambda x: np.floor(x + 0.5 + _SLACK),
    "floor": lambda x: np.floor(x + _SLACK),
    "ceil": lambda x: np.ceil(x - _SLACK),
}


@lowers("Resize")
def _resize(b: Arithmetic, node: OnnxNode) -> View:
    x, mode = node.x, node.get("mode", "nearest")
    if mode not in ("nearest", "linear") or node.get("antialias"):
        raise UnsupportedError("with antialiasing" if mode == "linear" else f"in the mode {mode}")
    for axis, (scale, length) in _targets(node).items():
        size = x.shape[axis]
        places = _places(node, size, scale, length)
        if mode == "nearest":
            # Before opset 11 there was no choice: down when growing, and up when shrinking.
            usual = "round_prefer_floor" if node.opset > 10 else "floor" if scale >= 1 else "ceil"
            nearest = _NEAREST[node.get("nearest_mode", usual)](places)
            x = b.take(x, axis, np.clip(nearest, 0, size - 1))
            continue
        places = np.clip(places, 0, size - 1)
        below, above = (b.take(x, axis, side(places)) for side in (np.floor, np.ceil))
        share = (places % 1).reshape(-1, *(1,) * (x.ndim - axis - 1))
        x = b.plus(b.times(below, 1 - share), b.times(above, share)) if share.any() else below
    return x


def _targets(node: OnnxNode) -> dict[int, tuple[float, int]]:
    """Return the scale and the new length of each axis that changes."""
    x = node.x
    axes = [axis % x.ndim for axis in node.get("axes", range(x.ndim))]
    before, sizes = np.array([x.shape[axis] for axis in axes]), node.constant(3)
    if sizes is None or not sizes.size:
        scales = node.constant(2 if node.opset > 10 else 1).astype(np.float64)
        sizes = np.floor(before * scales + _SLACK)
    else:
        sizes = [1 if (a, n) == (0, node.batch) else n for a, n in zip(axes, sizes, strict=True)]
        scales = sizes / before
        if (policy := node.get("keep_aspect_ratio_policy", "stretch")) != "stretch":
            scales = np.full(len(axes), scales.min() if policy == "not_larger" else scales.max())
            sizes = np.floor(before * scales + 0.5)
    targets = zip(axes, scales, sizes, strict=True)
    return {axis: (float(scale), int(size)) for axis, scale, size in targets if scale != 1}


def _places(node: OnnxNode, size: int, scale: float, length: int) -> Array:
    """Return where in the input each position of the output lies."""
    if not 0 < length <= 2**24:
        raise UnsupportedError(f"with a result of {length} values along an axis")
    style = node.get("coordinate_transformation_mode", "half_pixel" if node.opset > 10 else "")
    index = np.arange(length)
    centred = (index + 0.5) / scale - 0.5
    places = {
        "": index / scale,
        "align_corners": index * (size - 1) / max(length - 1, 1),
        "asymmetric": index / scale,
        "half_pixel": centred,
        "half_pixel_symmetric": centred + (size - length / scale) / 2,
        "pytorch_half_pixel": centred * (length > 1),
        "tf_half_pixel_for_nn": centred + 0.5,
    }
    if style not in places:
        raise UnsupportedError(f"in the mode {style}")
    return np.asarray(places[style])


@lowers("DepthToSpace")
def _depth_to_space(b: Arithmetic, node: OnnxNode) -> View:
    (batch, _, height, width), block = node.x.shape, node.get("blocksize")
    if node.get("mode", "DCR") == "DCR":
        split, order = (block, block, -1), (0, 3, 4, 1, 5, 2)
    else:
        split, order = (-1, block, block), (0, 1, 4, 2, 5, 3)
    moved = transpose(b, node.x.reshape((batch, *split, height, width)), order)
    return moved.reshape((batch, -1, height * block, width * block))


@lowers("SpaceToDepth")
def _space_to_depth(b: Arithmetic, node: OnnxNode) -> View:
    (batch, channels, height, width), block = node.x.shape, node.get("blocksize")
    split = node.x.reshape((batch, channels, height // block, block, width // block, block))
    order = (0, 3, 5, 1, 2, 4) if node.get("mode", "DCR") == "DCR" else (0, 1, 3, 5, 2, 4)
    return transpose(b, split, order).reshape((batch, -1, height // block, width // block))
