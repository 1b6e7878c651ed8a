"""Operators that move, select or repeat values."""

from itertools import pairwise, takewhile
from math import prod
from operator import eq

import numpy as np

from muforge_export.arrays import Array
from muforge_export.onnx_import.arithmetic import Arithmetic
from muforge_export.onnx_import.registry import Call, UnsupportedError, lowers
from muforge_export.onnx_import.views import Value, View, frame_of, transpose


@lowers("Shape")
def _shape(b: Arithmetic, call: Call) -> Array:
    return np.array(call.x.shape[call.get("start", 0) : call.get("end")], np.int64)


@lowers("Size")
def _size(b: Arithmetic, call: Call) -> Array:
    return np.array(call.x.size, np.int64)


@lowers("Reshape")
def _reshape(b: Arithmetic, call: Call) -> View:
    x = call.x
    shape = [int(size) or x.shape[axis] for axis, size in enumerate(call.constant(1))]
    if call.batch > 1 and (x.size % prod(shape) or (-1 in shape and shape[0] == call.batch)):
        # The target was written for a whole batch, which is in the first axis that changes.
        same = sum(takewhile(bool, map(eq, shape, x.shape)))
        holders = [a for a in range(same, len(shape)) if shape[a] % call.batch == 0]
        shape[holders[0]] //= call.batch
    return x.reshape(shape)


@lowers("Flatten")
def _flatten(b: Arithmetic, call: Call) -> View:
    return call.x.reshape((prod(call.x.shape[: call.get("axis", 1)]), -1))


@lowers("Squeeze", "Unsqueeze")
def _squeeze(b: Arithmetic, call: Call) -> View:
    listed = call.constant(1, "axes")
    if listed is None:
        return View(call.x.layer, call.x.index.squeeze())
    change = np.squeeze if call.op == "Squeeze" else np.expand_dims
    return View(call.x.layer, change(call.x.index, tuple(np.ravel(listed).tolist())))


@lowers("Transpose")
def _transpose(b: Arithmetic, call: Call) -> View:
    return transpose(b, call.x, call.get("perm", range(call.x.ndim)[::-1]))


@lowers("Slice")
def _slice(b: Arithmetic, call: Call) -> Value:
    x, starts, ends = call.x, call.constant(1, "starts"), call.constant(2, "ends")
    axes = call.constant(3, "axes", range(len(starts)))
    steps = call.constant(4, default=[1] * len(starts))
    for axis, *bounds in zip(axes, starts, ends, steps, strict=True):
        positions = range(x.shape[axis])[slice(*map(int, bounds))]
        if not positions:
            return np.take(np.zeros(x.shape, np.float32), [], axis)
        x = b.take(x, int(axis) % x.ndim, positions)
    return x


@lowers("Split")
def _split(b: Arithmetic, call: Call) -> list[Value]:
    axis = call.axis(0)
    length = call.x.shape[axis]
    sizes = call.constant(1, "split", [-(-length // call.output_count)] * call.output_count)
    edges = np.minimum(np.cumsum([0, *sizes]), length)
    return [b.take(call.x, axis, range(start, end)) for start, end in pairwise(edges)]


@lowers("Gather", "GatherND")
def _gather(b: Arithmetic, call: Call) -> View:
    indices, x, axis = call.constant(1), call.x, call.axis(0)
    if call.op == "GatherND":
        if indices.shape[-1] != 1 or call.get("batch_dims"):
            raise UnsupportedError("over several axes")
        indices = indices[..., 0]
    taken = b.take(x, axis, np.arange(x.shape[axis])[indices.ravel()])
    return taken.reshape((*x.shape[:axis], *indices.shape, *x.shape[axis + 1 :]))


@lowers("Concat")
def _concatenate(b: Arithmetic, call: Call) -> View:
    parts = [call.value(position) for position in range(len(call.operands))]
    model = next(part for part in parts if isinstance(part, View))
    axis = call.get("axis") % model.ndim
    # A constant, such as a class token, may have been repeated for a batch of several.
    one = tuple(slice(None if a == axis else size) for a, size in enumerate(model.shape))
    return b.concatenate([p if isinstance(p, View) else p[one] for p in parts if p.size], axis)


@lowers("Expand", "Tile")
def _repeat(b: Arithmetic, call: Call) -> View:
    x, counts = call.x, call.constant(1).tolist()
    if call.op == "Expand":
        if counts[0] == call.batch:
            counts[0] = 1
        shape = np.broadcast_shapes(x.shape, counts)
        x = x.reshape((1,) * (len(shape) - x.ndim) + x.shape)
        counts = [new // old for new, old in zip(shape, x.shape, strict=True)]
    for axis, count in enumerate(counts):
        if count > 1:
            x = b.take(x, axis, np.tile(np.arange(x.shape[axis]), count))
    return x


@lowers("Pad")
def _pad(b: Arithmetic, call: Call) -> View:
    x, mode = call.x, call.get("mode", "constant")
    fill = float(np.asarray(call.constant(2, "value", 0.0)).item())
    edges = np.zeros((x.ndim, 2), int)
    edges[list(call.constant(3, default=range(x.ndim)))] = np.reshape(
        call.constant(1, "pads"), (2, -1)
    ).T
    for axis in np.flatnonzero(edges.any(axis=1)).tolist():
        (cut_front, cut_back), added = np.maximum(-edges[axis], 0), np.maximum(edges[axis], 0)
        positions = np.arange(cut_front, x.shape[axis] - cut_back)
        x = b.take(x, axis, positions if mode == "constant" else np.pad(positions, added, mode))
        if mode == "constant" and added.any():
            x = _pad_axis(b, x, axis, added.tolist(), fill)
    return x


def _pad_axis(b: Arithmetic, x: View, axis: int, added: list[int], fill: float) -> View:
    if fill:
        before, after = (np.full((*x.shape[:axis], n, *x.shape[axis + 1 :]), fill) for n in added)
        return b.concatenate([before, x, after], axis)
    frame = frame_of(x, keep=[axis])
    source = frame.store(b, x)
    edges = tuple(added if a == frame.axis(axis) else (0, 0) for a in range(len(source.shape)))
    return frame.view(b.add("PAD", source, edges=edges))


@lowers("Resize")
def _resize(b: Arithmetic, call: Call) -> View:
    style = [call.get(key) for key in ("coordinate_transformation_mode", "nearest_mode")]
    if call.get("mode", "nearest") != "nearest" or style != ["asymmetric", "floor"]:
        raise UnsupportedError("other than by nearest neighbour")
    x, sizes = call.x, call.constant(3)
    for axis in range(2, x.ndim):
        scale = call.constant(2)[axis] if sizes is None else sizes[axis] / x.shape[axis]
        length = int(x.shape[axis] * scale) if sizes is None else sizes[axis]
        x = b.take(x, axis, np.floor(np.arange(length) / scale + 1e-6))
    return x
