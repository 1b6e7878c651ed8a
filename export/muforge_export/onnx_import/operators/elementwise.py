"""Arithmetic and activations. Those that TFLite lacks in integers are built from the rest."""

from functools import reduce
from math import inf

import numpy as np
import onnx

from muforge_export.arrays import Array, compact
from muforge_export.onnx_import.arithmetic import Arithmetic
from muforge_export.onnx_import.registry import OnnxNode, UnsupportedError, lowers
from muforge_export.onnx_import.views import Value, View

_ACTIVATIONS = {
    "Abs": "ABS",
    "Erf": "ERF",
    "Exp": "EXP",
    "Log": "LOG",
    "Sigmoid": "LOGISTIC",
    "Sqrt": "SQRT",
    "Tanh": "TANH",
}
_LARGEST_PRODUCT = 8
_FLOATS = ("bfloat16", "float16", "float32", "float64")


@lowers(*_ACTIVATIONS)
def _activation(b: Arithmetic, node: OnnxNode) -> View:
    return b.activation(_ACTIVATIONS[node.op], node.x)


@lowers("Identity", "Dropout", "Cast", "CastLike")
def _identity(b: Arithmetic, node: OnnxNode) -> Value:
    if node.op == "Dropout" and node.constant(2, default=False):
        raise UnsupportedError("in training mode (call model.eval() before exporting)")
    dtype: np.dtype = np.dtype(np.float32)
    if node.op == "Cast":
        dtype = onnx.helper.tensor_dtype_to_np_dtype(node.get("to"))
    elif node.op == "CastLike" and not isinstance(node.value(1), View):
        dtype = node.constant(1).dtype
    if dtype.name not in _FLOATS:
        raise UnsupportedError(f"to {dtype.name}")
    return node.value(0)


@lowers("IsNaN")
def _is_nan(b: Arithmetic, node: OnnxNode) -> Array:
    return np.zeros(node.x.shape, bool)


def _operands(node: OnnxNode) -> list[Value]:
    """Return the operands, less the repeats that a constant has for a batch of several."""
    values = [node.value(position) for position in range(len(node.operands))]
    if node.batch == 1:
        return values
    return [value if isinstance(value, View) else compact(value) for value in values]


@lowers("Add", "Sum", "Mean")
def _add(b: Arithmetic, node: OnnxNode) -> View:
    terms = sorted(_operands(node), key=lambda term: not isinstance(term, View))
    assert isinstance(terms[0], View)
    total = reduce(b.plus, terms[1:], terms[0])
    return b.affine(total, 1 / len(terms)) if node.op == "Mean" else total


@lowers("Sub")
def _subtract(b: Arithmetic, node: OnnxNode) -> View:
    return b.minus(*_operands(node))


@lowers("Mul")
def _multiply(b: Arithmetic, node: OnnxNode) -> View:
    return b.times(*_operands(node))


@lowers("Neg")
def _negate(b: Arithmetic, node: OnnxNode) -> View:
    return b.affine(node.x, -1.0)


@lowers("Div")
def _divide(b: Arithmetic, node: OnnxNode) -> View:
    dividend, divisor = _operands(node)
    if any(not isinstance(x, View) and x.dtype.kind in "iu" for x in (dividend, divisor)):
        raise UnsupportedError("of integers")
    return b.times(dividend, b.inverse(divisor) if isinstance(divisor, View) else 1 / divisor)


@lowers("Reciprocal")
def _reciprocal(b: Arithmetic, node: OnnxNode) -> View:
    return b.inverse(node.x)


@lowers("Pow")
def _power(b: Arithmetic, node: OnnxNode) -> View:
    exponents = np.unique(node.constant(1))
    if len(exponents) > 1:
        raise UnsupportedError("with several exponents")
    x, exponent = node.x, float(exponents[0])
    if abs(exponent) == 0.5:
        return b.activation("SQRT" if exponent > 0 else "RSQRT", x)
    if exponent.is_integer() and 0 < abs(exponent) <= _LARGEST_PRODUCT:
        product = reduce(b.times, [x] * int(abs(exponent)))
        return product if exponent > 0 else b.inverse(product)
    return b.activation("EXP", b.affine(b.activation("LOG", x), exponent))


@lowers("Max", "Min")
def _extreme(b: Arithmetic, node: OnnxNode) -> View:
    def pair(x: View, other: Value) -> View:
        bound = "low" if node.op == "Max" else "high"
        if not isinstance(other, View) and other.size == 1:
            return b.clamp(x, **{bound: float(other.item())})
        return b.plus(x, b.clamp(b.minus(other, x), **{bound: 0.0}))

    first, *rest = sorted(_operands(node), key=lambda term: not isinstance(term, View))
    assert isinstance(first, View)
    return reduce(pair, rest, first)


@lowers("Where")
def _where(b: Arithmetic, node: OnnxNode) -> Value:
    mask = node.constant(0)
    _, yes, no = _operands(node)
    if mask.all() or not mask.any():
        return yes if mask.all() else no
    parts = [
        b.times(part, compact(where).astype(float))
        if isinstance(part, View)
        else np.where(compact(where), part, 0.0)
        for part, where in ((yes, mask), (no, ~mask))
    ]
    return b.plus(*parts)


@lowers("Relu")
def _relu(b: Arithmetic, node: OnnxNode) -> View:
    return b.clamp(node.x, 0.0)


@lowers("Clip")
def _clip(b: Arithmetic, node: OnnxNode) -> View:
    bounds = node.constant(1, "min", -inf), node.constant(2, "max", inf)
    return b.clamp(node.x, *(float(np.asarray(bound).item()) for bound in bounds))


@lowers("LeakyRelu", "PRelu")
def _leaky_relu(b: Arithmetic, node: OnnxNode) -> View:
    slope = np.asarray(node.constant(1, "alpha", 0.01))
    if compact(slope).size == 1 and 0 < slope.flat[0] < 1:
        return b.activation("LEAKY_RELU", node.x, alpha=float(slope.flat[0]))
    return b.plus(b.clamp(node.x, 0.0), b.times(b.clamp(node.x, high=0.0), slope))


@lowers("Elu", "Selu")
def _elu(b: Arithmetic, node: OnnxNode) -> View:
    selu = node.op == "Selu"
    alpha = node.get("alpha", 1.6732632 if selu else 1.0)
    result = b.activation("ELU", node.x)
    if alpha != 1:
        result = b.plus(b.clamp(result, 0.0), b.affine(b.clamp(result, high=0.0), alpha))
    return b.affine(result, node.get("gamma", 1.050701)) if selu else result


@lowers("Celu")
def _celu(b: Arithmetic, node: OnnxNode) -> View:
    alpha = node.get("alpha", 1.0)
    return b.affine(b.activation("ELU", b.affine(node.x, 1 / alpha)), alpha)


@lowers("Gelu")
def _gelu(b: Arithmetic, node: OnnxNode) -> View:
    return b.activation("GELU", node.x, approximate=node.get("approximate") == "tanh")


@lowers("HardSigmoid", "HardSwish")
def _hard_gate(b: Arithmetic, node: OnnxNode) -> View:
    slope = 1 / 6 if node.op == "HardSwish" else node.get("alpha", 0.2)
    gate = b.clamp(b.affine(node.x, slope, node.get("beta", 0.5)), 0.0, 1.0)
    return b.times(node.x, gate) if node.op == "HardSwish" else gate


@lowers("Softsign")
def _softsign(b: Arithmetic, node: OnnxNode) -> View:
    return b.times(node.x, b.inverse(b.affine(b.activation("ABS", node.x), offset=1.0)))


@lowers("Swish")
def _swish(b: Arithmetic, node: OnnxNode) -> View:
    return b.times(node.x, b.activation("LOGISTIC", b.affine(node.x, node.get("alpha", 1.0))))


@lowers("Softplus", "Mish")
def _softplus(b: Arithmetic, node: OnnxNode) -> View:
    """softplus(x) = relu(x) - log(sigmoid(|x|)), where nothing grows faster than x."""
    x = node.x
    result = b.minus(
        b.clamp(x, 0.0), b.activation("LOG", b.activation("LOGISTIC", b.activation("ABS", x)))
    )
    return b.times(x, b.activation("TANH", result)) if node.op == "Mish" else result
