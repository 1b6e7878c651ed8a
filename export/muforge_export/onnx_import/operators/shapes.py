"""Operators that move, select or repeat values."""

from itertools import pairwise, takewhile
from math import prod
from operator import eq

import numpy as np

from muforge_export.arrays import Array
from muforge_export.onnx_import.arithmetic import Arithmetic
from muforge_export.onnx_import.registry import OnnxNode, UnsupportedError, lowers
from muforge_export.onnx_import.views import Value, View, frame_of, transpose


@lowers("Shape")
def _shape(b: Arithmetic, node: OnnxNode) -> Array:
    return np.array(node.x.shape[node.get("start", 0) : node.get("end")], np.int64)


@lowers("Size")
def _size(b: Arithmetic, node: OnnxNode) -> Array:
    return np.array(node.x.size, np.int64)


@lowers("Reshape")
def _reshape(b: Arithmetic, node: OnnxNode) -> View:
    x = node.x
    shape = [int(size) or x.shape[axis] for axis, size in enumerate(node.constant(1))]
    if node.batch > 1 and (x.size % prod(shape) or (-1 in shape and shape[0] == node.batch)):
        # The target was written for a whole batch, which is in the first axis that changes.
        same = sum(takewhile(bool, map(eq, shape, x.shape)))
        holders = [a for a in range(same, len(shape)) if shape[a] % node.batch == 0]
        shape[holders[0]] //= node.batch
    return x.reshape(shape)


@lowers("Flatten")
def _flatten(b: Arithmetic, node: OnnxNode) -> View:
    return node.x.reshape((prod(node.x.shape[: node.get("axis", 1)]), -1))


@lowers("Squeeze", "Unsqueeze")
def _squeeze(b: Arithmetic, node: OnnxNode) -> View:
    listed = node.constant(1, "axes")
    if listed is None:
        return View(node.x.layer, node.x.index.squeeze())
    change = np.squeeze if node.op == "Squeeze" else np.expand_dims
    return View(node.x.layer, change(node.x.index, tuple(np.ravel(listed).tolist())))


@lowers("Transpose")
def _transpose(b: Arithmetic, node: OnnxNode) -> View:
    return transpose(b, node.x, node.get("perm", range(node.x.ndim)[::-1]))


@lowers("Slice")
def _slice(b: Arithmetic, node: OnnxNode) -> Value:
    x, starts, ends = node.x, node.constant(1, "starts"), node.constant(2, "ends")
    axes = node.constant(3, "axes", range(len(starts)))
    steps = node.constant(4, default=[1] * len(starts))
    for axis, *bounds in zip(axes, starts, ends, steps, strict=True):
        positions = range(x.shape[axis])[slice(*map(int, bounds))]
        if not positions:
            return np.take(np.zeros(x.shape, np.float32), [], axis)
        x = b.take(x, int(axis) % x.ndim, positions)
    return x


@lowers("Split")
def _split(b: Arithmetic, node: OnnxNode) -> list[Value]:
    axis = node.axis(0)
    length = node.x.shape[axis]
    sizes = node.constant(1, "split", [-(-length // node.output_count)] * node.output_count)
    edges = np.minimum(np.cumsum([0, *sizes]), length)
    return [b.take(node.x, axis, range(start, end)) for start, end in pairwise(edges)]


@lowers("Gather", "GatherND")
def _gather(b: Arithmetic, node: OnnxNode) -> View:
    indices, x, axis = node.constant(1), node.x, node.axis(0)
    if node.op == "GatherND":
        if indices.shape[-1] != 1 or node.get("batch_dims"):
            raise UnsupportedError("over several axes")
        indices = indices[..., 0]
    taken = b.take(x, axis, np.arange(x.shape[axis])[indices.ravel()])
    return taken.reshape((*x.shape[:axis], *indices.shape, *x.shape[axis + 1 :]))


@lowers("Concat")
def _concatenate(b: Arithmetic, node: OnnxNode) -> View:
    parts = [node.value(position) for position in range(len(node.operands))]
    model = next(part for part in parts if isinstance(part, View))
    axis = node.get("axis") % model.ndim
    # A constant, such as a class token, may have been repeated for a batch of several.
    one = tuple(slice(None if a == axis else size) for a, size in enumerate(model.shape))
    return b.concatenate([p if isinstance(p, View) else p[one] for p in parts if p.size], axis)


@lowers("Expand", "Tile")
def _repeat(b: Arithmetic, node: OnnxNode) -> View:
    x, counts = node.x, node.constant(1).tolist()
    if node.op == "Expand":
        if counts[0] == node.batch:
            counts[0] = 1
        shape = np.broadcast_shapes(x.shape, counts)
        x = x.reshape((1,) * (len(shape) - x.ndim) + x.shape)
        counts = [new // old for new, old in zip(shape, x.shape, strict=True)]
    for axis, count in enumerate(counts):
        if count > 1:
            x = b.take(x, axis, np.tile(np.arange(x.shape[axis]), count))
    return x


@lowers("Pad")
def _pad(b: Arithmetic, node: OnnxNode) -> View:
    x, mode = node.x, node.get("mode", "constant")
    fill = float(np.asarray(node.constant(2, "value", 0.0)).item())
    edges = np.zeros((x.ndim, 2), int)
    edges[list(node.constant(3, default=range(x.ndim)))] = np.reshape(
        node.constant(1, "pads"), (2, -1)
    ).T
    for axis in np.flatnonzero(edges.any(axis=1)).tolist():
        (cut_front, cut_back), added = np.maximum(-edges[axis], 0), np.maximum(edges[axis], 0)
        positions = np.arange(cut_front, x.shape[axis] - cut_back)
        if not positions.size:
            raise UnsupportedError("that cuts away all of its input")
        x = b.take(x, axis, positions if mode == "constant" else np.pad(positions, added, mode))
        if mode == "constant" and added.any():
            x = _pad_axis(b, x, axis, tuple(added.tolist()), fill)
    return x


def _pad_axis(b: Arithmetic, x: View, axis: int, added: tuple[int, int], fill: float) -> View:
    if fill:
        before, after = (np.full((*x.shape[:axis], n, *x.shape[axis + 1 :]), fill) for n in added)
        return b.concatenate([before, x, after], axis)
    frame = frame_of(x, keep=[axis])
    source = frame.store(b, x)
    edges = tuple(added if a == frame.axis(axis) else (0, 0) for a in range(len(source.shape)))
    return frame.view(b.add("PAD", source, edges=edges))
