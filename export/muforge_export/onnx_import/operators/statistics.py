"""Reductions, and the normalisations and softmax that rest on them."""

from collections.abc import Sequence
from math import prod

import numpy as np

from muforge_export.arrays import Array
from muforge_export.onnx_import.arithmetic import Arithmetic
from muforge_export.onnx_import.registry import Call, UnsupportedError, lowers
from muforge_export.onnx_import.views import View, frame_of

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
def _reduction(b: Arithmetic, call: Call) -> View:
    x = call.x
    axes = [int(axis) % x.ndim for axis in np.ravel(call.constant(1, "axes", ()))]
    if not axes and not call.get("noop_with_empty_axes"):
        axes = list(range(x.ndim))
    sign = -1.0 if call.op == "ReduceMin" else 1.0
    if call.op in ("ReduceL2", "ReduceSumSquare"):
        x = b.times(x, x)
    if call.op == "ReduceL1":
        x = b.curve("ABS", x)
    result = b.affine(b.reduce(_REDUCTIONS[call.op], b.affine(x, sign), axes), sign)
    if call.op == "ReduceL2":
        result = b.curve("SQRT", result)
    if call.get("keepdims", 1):
        return result
    return result.reshape([size for axis, size in enumerate(x.shape) if axis not in axes])


def _by_channel(values: Array, x: View) -> Array:
    return values.astype(np.float64).reshape(-1, *(1,) * (x.ndim - 2))


@lowers("BatchNormalization")
def _batch_norm(b: Arithmetic, call: Call) -> View:
    if call.get("training_mode"):
        raise UnsupportedError("in training mode (call model.eval() before exporting)")
    gain, offset, mean, variance = (_by_channel(call.constant(i), call.x) for i in range(1, 5))
    gain = gain / np.sqrt(variance + call.get("epsilon", 1e-5))
    return b.affine(call.x, gain, offset - gain * mean)


def _unit_power(b: Arithmetic, x: View, axes: Sequence[int], epsilon: float) -> View:
    power = b.reduce("MEAN", b.times(x, x), axes)
    return b.times(x, b.curve("RSQRT", b.affine(power, offset=epsilon)))


def _standardise(b: Arithmetic, call: Call, x: View, first_axis: int) -> View:
    axes = range(first_axis, x.ndim)
    if call.op != "RMSNormalization":
        x = b.minus(x, b.reduce("MEAN", x, axes))
    return _unit_power(b, x, axes, call.get("epsilon", 1e-5))


@lowers("LayerNormalization", "RMSNormalization")
def _layer_norm(b: Arithmetic, call: Call) -> View:
    standard = _standardise(b, call, call.x, call.axis(-1))
    return b.affine(standard, call.constant(1), call.constant(2, default=0.0))


@lowers("InstanceNormalization", "GroupNormalization")
def _group_norm(b: Arithmetic, call: Call) -> View:
    x = call.x
    groups = call.get("num_groups", x.shape[1])
    standard = _standardise(b, call, x.reshape((x.shape[0], groups, -1, *x.shape[2:])), 2)
    gain, offset = (
        _by_channel(np.repeat(values, x.shape[1] // len(values)), x)
        for values in (call.constant(1), call.constant(2))
    )
    return b.affine(standard.reshape(x.shape), gain, offset)


@lowers("LpNormalization")
def _unit_length(b: Arithmetic, call: Call) -> View:
    if call.get("p", 2) != 2:
        raise UnsupportedError("with p other than 2")
    axis = call.axis(-1)
    return b.affine(_unit_power(b, call.x, [axis], 1e-24), call.x.shape[axis] ** -0.5)


@lowers("Softmax", "LogSoftmax")
def _softmax(b: Arithmetic, call: Call) -> View:
    x, axis = call.x, call.axis(-1 if call.opset >= 13 else 1)
    if call.opset < 13:
        x = x.reshape((*x.shape[:axis], prod(x.shape[axis:])))
    if call.op == "Softmax":
        frame = frame_of(x, last=axis)
        return frame.view(b.add("SOFTMAX", frame.store(b, x))).reshape(call.x.shape)
    below = b.minus(x, b.reduce("REDUCE_MAX", x, [axis]))
    total = b.reduce("SUM", b.curve("EXP", below), [axis])
    return b.minus(below, b.curve("LOG", total)).reshape(call.x.shape)
