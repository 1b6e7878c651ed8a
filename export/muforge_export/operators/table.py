"""One record for each operator, under its TFLite name.

CLAMP, CONV, ERF, ROUND_TO and the parts of a loop are muforge's own, and become other operators in
a .tflite.
"""

from math import inf

import numpy as np
import scipy

from muforge_export.operators import functions as f
from muforge_export.operators.record import Operator, Trait

_ELEMENTWISE = Trait.ELEMENTWISE
_ACTIVATION = Trait.ACTIVATION | _ELEMENTWISE
_TABULATED = _ACTIVATION | Trait.INT16_TABLE
_ARITHMETIC = _ELEMENTWISE | Trait.FUSES_RELU
_COPY = Trait.COPIES | Trait.SAME_SCALE
_MOVEMENT = Trait.DATA_MOVEMENT | _COPY
_CONVOLUTION = Trait.CONVOLUTION | Trait.WEIGHTED
_POOL = Trait.POOL | Trait.KEEPS_GAIN | Trait.SAME_SCALE
_REDUCTION = Trait.REDUCTION | Trait.KEEPS_GAIN

# Each activation has its function of x, and its slope given x and the result y.
_ACTIVATIONS = {
    "ABS": Operator(
        _ACTIVATION | Trait.KEEPS_GAIN, f.activation(np.abs, lambda x, y: np.sign(x)), (2, 3)
    ),
    "CLAMP": Operator(
        _ACTIVATION | _COPY,
        f.activation(lambda x, low, high: np.clip(x, low, high), lambda x, y, **_: x == y),
    ),
    "ELU": Operator(
        _TABULATED | Trait.AFTER_MAX_POOL,
        f.activation(
            lambda x: np.maximum(x, np.expm1(np.minimum(x, 0))), lambda x, y: np.minimum(y, 0) + 1
        ),
        not_flat=(-8.0, inf),
        results=(-1.0, inf),
        int16_instructions=140,
        int16_calls=4,
    ),
    "ERF": Operator(_ACTIVATION, f.activation(f.erf, lambda x, y: 1.1283792 * np.exp(-x * x))),
    "EXP": Operator(_TABULATED, f.activation(np.exp, lambda x, y: y), (2, 2)),
    "GELU": Operator(
        _TABULATED,
        f.activation(f.gelu, f.gelu_slope),
        (2, 2),
        options="GeluOptions",
        not_flat=(-4.0, inf),
        results=(-0.17, inf),
        int16_instructions=15,
    ),
    "LEAKY_RELU": Operator(
        _ACTIVATION | Trait.KEEPS_GAIN | Trait.AFTER_MAX_POOL,
        f.activation(
            lambda x, alpha: np.where(x > 0, x, alpha * x),
            lambda x, y, alpha: np.where(x > 0, np.float32(1), np.float32(alpha)),
        ),
        (1, 2),
        options="LeakyReluOptions",
    ),
    "LOG": Operator(
        _TABULATED | Trait.STEEP_AT_ZERO, f.activation(np.log, lambda x, y: 1 / x), (2, 2)
    ),
    "LOGISTIC": Operator(
        _ACTIVATION | Trait.AFTER_MAX_POOL,
        f.activation(lambda x: scipy.special.expit(x), lambda x, y: y * (1 - y)),
        (2, 3),
        fixed_scale=(1 / 256, -128),
        not_flat=(-8.0, 8.0),
        results=(0.0, 1.0),
    ),
    # A model's own quantization of a tensor. Its gradient passes straight through.
    "ROUND_TO": Operator(
        _ELEMENTWISE, f.activation(f.round_to, f.round_to_slope), int16_instructions=0
    ),
    "RSQRT": Operator(
        _TABULATED | Trait.REFUSES_NEGATIVE | Trait.STEEP_AT_ZERO,
        f.activation(lambda x: 1 / np.sqrt(x), lambda x, y: -0.5 * y / x),
        (2, 3),
    ),
    "SQRT": Operator(
        _TABULATED | Trait.REFUSES_NEGATIVE,
        f.activation(np.sqrt, lambda x, y: 0.5 / np.where(y > 0, y, np.inf)),
        (2, 2),
    ),
    "TANH": Operator(
        _ACTIVATION | Trait.AFTER_MAX_POOL,
        f.activation(np.tanh, lambda x, y: 1 - y * y),
        (2, 3),
        fixed_scale=(1 / 128, 0),
        not_flat=(-4.2, 4.2),
        results=(-1.0, 1.0),
    ),
}

_DATA_MOVEMENT = {
    "GATHER": Operator(
        _MOVEMENT,
        f.movement(lambda x, axis, indices: np.take(x, indices, axis + 1), repeats=True),
        (2, 4),
        options="GatherOptions",
    ),
    "PAD": Operator(
        _MOVEMENT,
        f.movement(lambda x, edges: np.pad(x, [(0, 0), *edges])),
        (2, 3),
        five_axes_version=4,
    ),
    "RESHAPE": Operator(
        _MOVEMENT | Trait.RESHAPE,
        f.movement(lambda x, shape: x.reshape(len(x), *shape)),
        options="ReshapeOptions",
        int16_instructions=0,
    ),
    "STRIDED_SLICE": Operator(
        _MOVEMENT,
        f.movement(lambda x, slices: x[:, *slices]),
        (2, 2),
        five_axes_version=4,
        options="StridedSliceOptions",
    ),
    "TRANSPOSE": Operator(
        _MOVEMENT,
        f.movement(lambda x, perm: x.transpose(0, *(axis + 1 for axis in perm))),
        (2, 5),
        five_axes_version=4,
    ),
}

_OTHER_LAYERS = {
    "ADD": Operator(
        _ARITHMETIC,
        lambda a, b: (a + b, lambda g: [g, g]),
        (2, 3),
        options="AddOptions",
        int16_instructions=60,
    ),
    "AVERAGE_POOL_2D": Operator(_POOL, f.average_pool, (2, 3), options="Pool2DOptions"),
    "BATCH_MATMUL": Operator(
        Trait.NONE,
        lambda a, b: (a @ b, lambda g: [g @ b.mT, a.mT @ g]),
        (2, 3),
        options="BatchMatMulOptions",
    ),
    "CONCATENATION": Operator(_COPY, f.concatenate, (2, 3), options="ConcatenationOptions"),
    "CONV": Operator(Trait.FUSES_RELU, f.convolution, int16_instructions=10),
    "MAX_POOL_2D": Operator(_POOL | _COPY, f.max_pool, (2, 3), options="Pool2DOptions"),
    "MEAN": Operator(_REDUCTION, f.mean, (2, 3), options="ReducerOptions"),
    "MUL": Operator(
        _ARITHMETIC, lambda a, b: (a * b, lambda g: [g * b, g * a]), (2, 4), options="MulOptions"
    ),
    "REDUCE_MAX": Operator(_REDUCTION | _COPY, f.maximum, (2, 3), options="ReducerOptions"),
    "SOFTMAX": Operator(
        Trait.NONE,
        f.softmax,
        (2, 3),
        options="SoftmaxOptions",
        fixed_scale=(1 / 256, -128),
        results=(0.0, 1.0),
    ),
    "SUB": Operator(
        _ARITHMETIC,
        lambda a, b: (a - b, lambda g: [g, -g]),
        (2, 5),
        five_axes_version=3,
        options="SubOptions",
        int16_instructions=60,
    ),
    "SUM": Operator(_REDUCTION, f.total, (2, 2), options="ReducerOptions"),
}

# The parts of a loop, which `network.layers.Loop` describes.
_LOOP_PARTS = dict.fromkeys(("CARRY", "LOOP", "STEP"), Operator(_COPY, int16_instructions=0))

# These have no float function: the quantizer emits them, or they come in a user's .tflite.
_TFLITE_ONLY = {
    "ARG_MAX": Operator(options="ArgMaxOptions"),
    "ARG_MIN": Operator(options="ArgMinOptions"),
    "BROADCAST_TO": Operator(_MOVEMENT, versions=(2, 2), float_version=2),
    "CALL_ONCE": Operator(options="CallOnceOptions"),
    "CONV_2D": Operator(_CONVOLUTION, versions=(3, 4), options="Conv2DOptions"),
    "DEPTHWISE_CONV_2D": Operator(_CONVOLUTION, versions=(3, 5), options="DepthwiseConv2DOptions"),
    "DEPTH_TO_SPACE": Operator(_MOVEMENT, options="DepthToSpaceOptions"),
    "DEQUANTIZE": Operator(_ELEMENTWISE | Trait.INT16_TABLE),
    "DIV": Operator(_ELEMENTWISE, options="DivOptions"),
    "EXPAND_DIMS": Operator(_MOVEMENT | Trait.RESHAPE),
    "FAKE_QUANT": Operator(_ELEMENTWISE, options="FakeQuantOptions"),
    "FULLY_CONNECTED": Operator(Trait.WEIGHTED, versions=(4, 7), options="FullyConnectedOptions"),
    "HARD_SWISH": Operator(_TABULATED),
    "L2_NORMALIZATION": Operator(options="L2NormOptions"),
    "MAXIMUM": Operator(_ELEMENTWISE | _COPY, versions=(2, 4)),
    "MINIMUM": Operator(_ELEMENTWISE | _COPY, versions=(2, 4)),
    "MIRROR_PAD": Operator(_MOVEMENT, options="MirrorPadOptions"),
    "PACK": Operator(_COPY, options="PackOptions"),
    "PADV2": Operator(_MOVEMENT, versions=(2, 3)),
    "QUANTIZE": Operator(_ELEMENTWISE, versions=(1, 2)),
    "REDUCE_MIN": Operator(_REDUCTION | _COPY, options="ReducerOptions"),
    "REDUCE_PROD": Operator(options="ReducerOptions"),
    "RNN": Operator(Trait.WEIGHTED, options="RNNOptions", variables=(4,)),
    "RESIZE_BILINEAR": Operator(options="ResizeBilinearOptions"),
    "RESIZE_NEAREST_NEIGHBOR": Operator(_MOVEMENT, options="ResizeNearestNeighborOptions"),
    "SPACE_TO_DEPTH": Operator(_MOVEMENT, options="SpaceToDepthOptions"),
    "SPLIT": Operator(_COPY, options="SplitOptions"),
    "SPLIT_V": Operator(_COPY, options="SplitVOptions"),
    "SQUEEZE": Operator(_MOVEMENT | Trait.RESHAPE, options="SqueezeOptions"),
    "SVDF": Operator(Trait.WEIGHTED, versions=(3, 3), options="SVDFOptions", variables=(4,)),
    "TRANSPOSE_CONV": Operator(Trait.WEIGHTED, options="TransposeConvOptions"),
    "UNIDIRECTIONAL_SEQUENCE_LSTM": Operator(
        Trait.WEIGHTED, options="UnidirectionalSequenceLSTMOptions", variables=(18, 19)
    ),
    "UNIDIRECTIONAL_SEQUENCE_RNN": Operator(
        Trait.WEIGHTED, options="SequenceRNNOptions", variables=(4,)
    ),
    "UNPACK": Operator(_COPY, options="UnpackOptions"),
    "VAR_HANDLE": Operator(options="VarHandleOptions"),
    "WHILE": Operator(options="WhileOptions"),
}
# Of these, traits are all that there is to know.
_BY_TRAITS = {
    _ACTIVATION: "CEIL COS FLOOR NEG RELU RELU6 RELU_0_TO_1 RELU_N1_TO_1 ROUND SIGN SIN SQUARE",
    _ELEMENTWISE: "CAST EQUAL FLOOR_DIV FLOOR_MOD GREATER GREATER_EQUAL LESS LESS_EQUAL "
    "LOGICAL_AND LOGICAL_NOT LOGICAL_OR NOT_EQUAL POW PRELU SELECT SELECT_V2 SQUARED_DIFFERENCE",
    _MOVEMENT: "BATCH_TO_SPACE_ND GATHER_ND REVERSE_V2 SLICE SPACE_TO_BATCH_ND TILE",
    Trait.NONE: "LOG_SOFTMAX SHAPE",
}

OPERATORS = {op: Operator(traits) for traits, ops in _BY_TRAITS.items() for op in ops.split()}
OPERATORS |= _ACTIVATIONS | _DATA_MOVEMENT | _OTHER_LAYERS | _LOOP_PARTS | _TFLITE_ONLY
_UNKNOWN = Operator()


def record_of(op: str) -> Operator:
    """Return an operator's record. A file may hold any operator: an unknown one has no traits."""
    return OPERATORS.get(op, _UNKNOWN)


def names_with(trait: Trait) -> list[str]:
    """Return the operators that have a trait, or any of several joined by `|`."""
    return [op for op, record in OPERATORS.items() if record.traits & trait]
