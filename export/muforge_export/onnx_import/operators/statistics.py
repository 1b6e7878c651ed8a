"""Reductions, and the normalisations and softmax that rest on them."""

from collections.abc import Sequence
from math import prod

import numpy as np

from muforge_export.arrays import Array
from muforge_export.onnx_import.arithmetic import Arithmetic
from muforge_export.onnx_import.registry import OnnxNode, UnsupportedError, lowers
from muforge_export.onnx_import.views import View, frame_of

# TFLite's int8 softmax aborts on a sum of 512, and its fixed steps of 1/256 lose such small shares.
_LONGEST_SOFTMAX = 511
_REDUCTIONS = {
    "ReduceMean": "MEAN",
    "ReduceSum": "SUM",
    "ReduceMax": "REDUCE_MAX",
    "ReduceMin": "REDUCE_MAX",
    "ReduceL1": "SUM",
    "ReduceL2": "SUM",
    "ReduceSumSquare": "SUM",
}


@lowers(*_REDUCTIONS)
def _reduction(b: Arithmetic, node: OnnxNode) -> View:
    x = node.x
    axes = [int(axis) % x.ndim for axis in np.ravel(node.constant(1, "axes", ()))]
    if not axes and not node.get("noop_with_empty_axes"):
        axes = list(range(x.ndim))
    sign = -1.0 if node.op == "ReduceMin" else 1.0
    if node.op in ("ReduceL2", "ReduceSumSquare"):
        x = b.times(x, x)
    if node.op == "ReduceL1":
        x = b.activation("ABS", x)
    result = b.affine(b.reduce(_REDUCTIONS[node.op], b.affine(x, sign), axes), sign)
    if node.op == "ReduceL2":
        result = b.activation("SQRT", result)
    if node.get("keepdims", 1):
        return result
    return result.reshape([size for axis, size in enumerate(x.shape) if axis not in axes])


def _by_channel(values: Array, x: View) -> Array:
    return values.astype(np.float64).reshape(-1, *(1,) * (x.ndim - 2))


@lowers("BatchNormalization")
def _batch_norm(b: Arithmetic, node: OnnxNode) -> View:
    if node.get("training_mode"):
        raise UnsupportedError("in training mode (call model.eval() before exporting)")
    gain, offset, mean, variance = (_by_channel(node.constant(i), node.x) for i in range(1, 5))
    gain = gain / np.sqrt(variance + node.get("epsilon", 1e-5))
    return b.affine(node.x, gain, offset - gain * mean)


def _unit_power(b: Arithmetic, x: View, axes: Sequence[int], epsilon: float) -> View:
    power = b.reduce("MEAN", b.times(x, x), axes)
    return b.times(x, b.activation("RSQRT", b.affine(power, offset=epsilon)))


def _standardise(b: Arithmetic, node: OnnxNode, x: View, first_axis: int) -> View:
    axes = range(first_axis, x.ndim)
    if node.op != "RMSNormalization":
        x = b.minus(x, b.reduce("MEAN", x, axes))
    return _unit_power(b, x, axes, node.get("epsilon", 1e-5))


@lowers("LayerNormalization", "RMSNormalization")
def _layer_norm(b: Arithmetic, node: OnnxNode) -> View:
    standard = _standardise(b, node, node.x, node.axis(-1))
    return b.affine(standard, node.constant(1), node.constant(2, default=0.0))


@lowers("InstanceNormalization", "GroupNormalization")
def _group_norm(b: Arithmetic, node: OnnxNode) -> View:
    x = node.x
    groups = node.get("num_groups", x.shape[1])
    standard = _standardise(b, node, x.reshape((x.shape[0], groups, -1, *x.shape[2:])), 2)
    gain, offset = (
        _by_channel(np.repeat(values, x.shape[1] // len(values)), x)
        for values in (node.constant(1), node.constant(2))
    )
    return b.affine(standard.reshape(x.shape), gain, offset)


@lowers("LpNormalization")
def _unit_length(b: Arithmetic, node: OnnxNode) -> View:
    if node.get("p", 2) != 2:
        raise UnsupportedError("with p other than 2")
    axis = node.axis(-1)
    return b.affine(_unit_power(b, node.x, [axis], 1e-24), node.x.shape[axis] ** -0.5)


@lowers("Softmax", "LogSoftmax")
def _softmax(b: Arithmetic, node: OnnxNode) -> View:
    x, axis = node.x, node.axis(-1 if node.opset >= 13 else 1)
    if node.opset < 13:
        x = x.reshape((*x.shape[:axis], prod(x.shape[axis:])))
    if node.op == "Softmax" and x.shape[axis] <= _LONGEST_SOFTMAX:
        frame = frame_of(x, last=axis)
        return frame.view(b.add("SOFTMAX", frame.store(b, x))).reshape(node.x.shape)
    below = b.minus(x, b.reduce("REDUCE_MAX", x, [axis]))
    exponentials = b.activation("EXP", below)
    total = b.reduce("SUM", exponentials, [axis])
    if node.op == "Softmax":
        return b.times(exponentials, b.inverse(total)).reshape(node.x.shape)
    return b.minus(below, b.activation("LOG", total)).reshape(node.x.shape)
