"""Matrix products. One with a constant matrix is a dense layer."""

from math import prod

import numpy as np

from muforge_export.arrays import without_ones
from muforge_export.onnx_import.arithmetic import Arithmetic
from muforge_export.onnx_import.registry import OnnxNode, UnsupportedError, lowers
from muforge_export.onnx_import.views import Value, View, transpose


def _permute(b: Arithmetic, x: Value, perm: list[int]) -> Value:
    return transpose(b, x, perm) if isinstance(x, View) else x.transpose(perm)


def _flip(x: Value) -> list[int]:
    """Return the order of axes that transposes each matrix of a stack."""
    return [*range(x.ndim - 2), x.ndim - 1, x.ndim - 2]


def _product(b: Arithmetic, left: Value, right: Value) -> View:
    if left.shape[-1] != right.shape[-2]:
        raise ValueError(f"a product of shapes {left.shape} and {right.shape}")
    rank = max(left.ndim, right.ndim)
    left, right = (x.reshape((1,) * (rank - x.ndim) + x.shape) for x in (left, right))
    if (
        isinstance(left, View)
        and not isinstance(right, View)
        and not without_ones(right.shape[:-2])
    ):
        return b.dense(left, right.reshape(right.shape[-2:]).T)
    if isinstance(right, View) and not isinstance(left, View) and not without_ones(left.shape[:-2]):
        result = b.dense(transpose(b, right, _flip(right)), left.reshape(left.shape[-2:]))
        return transpose(b, result, _flip(result))
    return b.matmul(left, right)


@lowers("MatMul")
def _matmul(b: Arithmetic, node: OnnxNode) -> View:
    return _product_of_any_rank(b, node.value(0), node.value(1))


def _product_of_any_rank(b: Arithmetic, left: Value, right: Value) -> View:
    result = _product(
        b,
        left.reshape((1, -1)) if left.ndim == 1 else left,
        right.reshape((-1, 1)) if right.ndim == 1 else right,
    )
    columns = right.shape[-1:] if right.ndim > 1 else ()
    return result.reshape((*result.shape[:-2], *left.shape[-2:-1], *columns))


@lowers("Gemm")
def _gemm(b: Arithmetic, node: OnnxNode) -> View:
    left, right = (
        _permute(b, x, _flip(x)) if node.get(flag) else x
        for x, flag in ((node.value(0), "transA"), (node.value(1), "transB"))
    )
    result = b.affine(_product_of_any_rank(b, left, right), node.get("alpha", 1.0))
    return b.plus(result, node.get("beta", 1.0) * node.constant(2, default=np.zeros(1)))


@lowers("Einsum")
def _einsum(b: Arithmetic, node: OnnxNode) -> View:
    """Sort the axes of two operands into stack, rows, depth and columns, and multiply."""
    given, arrow, wanted = node.get("equation").replace(" ", "").partition("->")
    terms = given.split(",")
    if len(terms) != 2 or not arrow or any("." in t or len(set(t)) < len(t) for t in terms):
        raise UnsupportedError("other than a product of two tensors with named axes")
    first, second = terms
    if (set(first) ^ set(second)) - set(wanted):
        raise UnsupportedError("that sums an axis of one operand alone")
    sizes = dict(zip(first + second, node.value(0).shape + node.value(1).shape, strict=True))
    stack = [axis for axis in first if axis in second and axis in wanted]
    depth = [axis for axis in first if axis not in wanted]
    rows = [axis for axis in first if axis not in second]
    columns = [axis for axis in second if axis not in first]

    def matrices(position: int, *parts: list[str]) -> Value:
        perm = [terms[position].index(axis) for part in parts for axis in part]
        shape = [prod(sizes[axis] for axis in part) for part in parts]
        return _permute(b, node.value(position), perm).reshape(shape)

    result = _product(b, matrices(0, stack, rows, depth), matrices(1, stack, depth, columns))
    axes = stack + rows + columns
    return transpose(b, result.reshape([sizes[a] for a in axes]), [axes.index(a) for a in wanted])
