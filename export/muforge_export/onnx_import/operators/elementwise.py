"""Arithmetic and activations. Those that TFLite lacks in integers are built from the rest."""

from functools import reduce
from math import inf

import numpy as np
import onnx

from muforge_export.arrays import Array, compact
from muforge_export.onnx_import.arithmetic import Arithmetic
from muforge_export.onnx_import.registry import Call, UnsupportedError, lowers
from muforge_export.onnx_import.views import Value, View

_CURVES = {
    "Abs": "ABS",
    "Erf": "ERF",
    "Exp": "EXP",
    "Log": "LOG",
    "Sigmoid": "LOGISTIC",
    "Sqrt": "SQRT",
    "Tanh": "TANH",
}
_LARGEST_PRODUCT = 8


@lowers(*_CURVES)
def _curve(b: Arithmetic, call: Call) -> View:
    return b.curve(_CURVES[call.op], call.x)


@lowers("Identity", "Dropout", "Cast", "CastLike")
def _identity(b: Arithmetic, call: Call) -> Value:
    if call.op == "Dropout" and call.constant(2, default=False):
        raise UnsupportedError("in training mode (call model.eval() before exporting)")
    if call.op == "Cast" and onnx.helper.tensor_dtype_to_np_dtype(call.get("to")).kind != "f":
        raise UnsupportedError("to integers")
    return call.value(0)


@lowers("IsNaN")
def _is_nan(b: Arithmetic, call: Call) -> Array:
    return np.zeros(call.x.shape, bool)


def _operands(call: Call) -> list[Value]:
    """Return the operands, less the repeats that a constant has for a batch of several."""
    values = [call.value(position) for position in range(len(call.operands))]
    if call.batch == 1:
        return values
    return [value if isinstance(value, View) else compact(value) for value in values]


@lowers("Add", "Sum", "Mean")
def _add(b: Arithmetic, call: Call) -> View:
    terms = sorted(_operands(call), key=lambda term: not isinstance(term, View))
    assert isinstance(terms[0], View)
    total = reduce(b.plus, terms[1:], terms[0])
    return b.affine(total, 1 / len(terms)) if call.op == "Mean" else total


@lowers("Sub")
def _subtract(b: Arithmetic, call: Call) -> View:
    return b.minus(*_operands(call))


@lowers("Mul")
def _multiply(b: Arithmetic, call: Call) -> View:
    return b.times(*_operands(call))


@lowers("Neg")
def _negate(b: Arithmetic, call: Call) -> View:
    return b.affine(call.x, -1.0)


@lowers("Div")
def _divide(b: Arithmetic, call: Call) -> View:
    dividend, divisor = _operands(call)
    return b.times(dividend, _inverse(b, divisor) if isinstance(divisor, View) else 1 / divisor)


@lowers("Reciprocal")
def _reciprocal(b: Arithmetic, call: Call) -> View:
    return _inverse(b, call.x)


def _inverse(b: Arithmetic, x: View) -> View:
    """Return 1 / x, for positive x only: RSQRT is the one division that TFLite has in integers."""
    if x.layer.op == "SQRT":
        return View(b.add("RSQRT", b.source(x.layer)), x.index)
    root = b.curve("RSQRT", x)
    return b.times(root, root)


@lowers("Pow")
def _power(b: Arithmetic, call: Call) -> View:
    exponents = np.unique(call.constant(1))
    if len(exponents) > 1:
        raise UnsupportedError("with several exponents")
    x, exponent = call.x, float(exponents[0])
    if abs(exponent) == 0.5:
        return b.curve("SQRT" if exponent > 0 else "RSQRT", x)
    if exponent.is_integer() and 0 < abs(exponent) <= _LARGEST_PRODUCT:
        product = reduce(b.times, [x] * int(abs(exponent)))
        return product if exponent > 0 else _inverse(b, product)
    return b.curve("EXP", b.affine(b.curve("LOG", x), exponent))


@lowers("Max", "Min")
def _extreme(b: Arithmetic, call: Call) -> View:
    def pair(x: View, other: Value) -> View:
        bound = "low" if call.op == "Max" else "high"
        if not isinstance(other, View) and other.size == 1:
            return b.clamp(x, **{bound: float(other.item())})
        return b.plus(x, b.clamp(b.minus(other, x), **{bound: 0.0}))

    first, *rest = sorted(_operands(call), key=lambda term: not isinstance(term, View))
    assert isinstance(first, View)
    return reduce(pair, rest, first)


@lowers("Where")
def _where(b: Arithmetic, call: Call) -> Value:
    mask = call.constant(0)
    _, yes, no = _operands(call)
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
def _relu(b: Arithmetic, call: Call) -> View:
    return b.clamp(call.x, 0.0)


@lowers("Clip")
def _clip(b: Arithmetic, call: Call) -> View:
    bounds = call.constant(1, "min", -inf), call.constant(2, "max", inf)
    return b.clamp(call.x, *(float(np.asarray(bound).item()) for bound in bounds))


@lowers("LeakyRelu", "PRelu")
def _leaky_relu(b: Arithmetic, call: Call) -> View:
    slope = np.asarray(call.constant(1, "alpha", 0.01))
    if compact(slope).size == 1 and 0 < slope.flat[0] < 1:
        return b.curve("LEAKY_RELU", call.x, alpha=float(slope.flat[0]))
    return b.plus(b.clamp(call.x, 0.0), b.times(b.clamp(call.x, high=0.0), slope))


@lowers("Elu", "Selu")
def _elu(b: Arithmetic, call: Call) -> View:
    selu = call.op == "Selu"
    alpha = call.get("alpha", 1.6732632 if selu else 1.0)
    result = b.curve("ELU", call.x)
    if alpha != 1:
        result = b.plus(b.clamp(result, 0.0), b.affine(b.clamp(result, high=0.0), alpha))
    return b.affine(result, call.get("gamma", 1.050701)) if selu else result


@lowers("Celu")
def _celu(b: Arithmetic, call: Call) -> View:
    alpha = call.get("alpha", 1.0)
    return b.affine(b.curve("ELU", b.affine(call.x, 1 / alpha)), alpha)


@lowers("Gelu")
def _gelu(b: Arithmetic, call: Call) -> View:
    return b.curve("GELU", call.x, approximate=call.get("approximate") == "tanh")


@lowers("HardSigmoid", "HardSwish")
def _hard_gate(b: Arithmetic, call: Call) -> View:
    slope = 1 / 6 if call.op == "HardSwish" else call.get("alpha", 0.2)
    gate = b.clamp(b.affine(call.x, slope, call.get("beta", 0.5)), 0.0, 1.0)
    return b.times(call.x, gate) if call.op == "HardSwish" else gate


@lowers("Swish")
def _swish(b: Arithmetic, call: Call) -> View:
    return b.times(call.x, b.curve("LOGISTIC", b.affine(call.x, call.get("alpha", 1.0))))


@lowers("Softplus", "Mish")
def _softplus(b: Arithmetic, call: Call) -> View:
    """softplus(x) = relu(x) - log(sigmoid(|x|)), where nothing grows faster than x."""
    x = call.x
    result = b.minus(b.clamp(x, 0.0), b.curve("LOG", b.curve("LOGISTIC", b.curve("ABS", x))))
    return b.times(x, b.curve("TANH", result)) if call.op == "Mish" else result
