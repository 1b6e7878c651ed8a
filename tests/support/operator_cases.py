"""Random one-operator graphs. Each maker takes a NumPy generator and "int8" or "int16"."""

import numpy as np

from muforge_export.graph import Node
from support.graphs import GraphBuilder, quantization, side_by_side

ACTIVATIONS = ["NONE", "NONE", "RELU", "RELU6", "RELU_N1_TO_1"]
CASES = {}


def case(*ops, dtypes=("int8", "int16")):
    def register(maker):
        CASES.update({(op, dtype): maker for op in ops for dtype in dtypes})
        return maker

    return register


def make_graphs(op, dtype, count, seed=(0,)):
    return [CASES[op, dtype](Draw([*seed, index], dtype), op).graph() for index in range(count)]


class Draw:
    """Random shapes, scales and values for one type."""

    def __init__(self, seed, dtype):
        self.rng = np.random.default_rng(seed)
        self.dtype = dtype

    def integer(self, low, high):
        return int(self.rng.integers(low, high, endpoint=True))

    def choice(self, options):
        return options[self.integer(0, len(options) - 1)]

    def shape(self, least_rank=1, most_rank=4):
        return [self.integer(1, 9) for _ in range(self.integer(least_rank, most_rank))]

    def levels(self, low=1.0, high=30.0):
        """A scale and zero point for a range between `low` and `high`; at times a power of two."""
        exponent = self.rng.uniform(np.log2(low), np.log2(high))
        limit = 2.0 ** (round(exponent) if self.integer(0, 4) == 0 else exponent)
        if self.dtype == "int16":
            return {"scale": limit / 2**15, "zero_point": 0}
        return {"scale": limit / 2**7, "zero_point": self.choice([-128, self.integer(-128, 127)])}

    def builder(self, shape, **levels):
        return GraphBuilder(shape, self.dtype, **(levels or self.levels()))

    def constant(self, builder, shape, **levels):
        limits = np.iinfo(self.dtype)
        values = self.rng.integers(limits.min, limits.max, shape, endpoint=True)
        return builder.constant(values, self.dtype, **(levels or self.levels()))

    def fixed(self, scale, zero_point):
        """The output levels that an operator demands, given for int8."""
        if self.dtype == "int16":
            return {"scale": 2**-15, "zero_point": 0}
        return {"scale": scale, "zero_point": zero_point}


def every_value(draw, **levels):
    return draw.builder([4096 if draw.dtype == "int16" else draw.integer(200, 600)], **levels)


@case("ABS", "EXP", "GELU", "LOG", "RELU", "RELU6", "QUANTIZE")
@case("ELU", "HARD_SWISH", "RELU_N1_TO_1", dtypes=["int8"])
def unary(draw, op):
    b = every_value(draw)
    b.add(op, [b.input], **draw.levels())
    return b


@case("SQRT", "RSQRT")
def root(draw, op):
    b = every_value(draw)
    positive = b.add("RELU", [b.input], **draw.levels())
    b.add(op, [positive], **draw.levels())
    return b


@case("LEAKY_RELU")
def leaky_relu(draw, op):
    b = every_value(draw)
    b.add(op, [b.input], **draw.levels(), alpha=draw.rng.uniform(-0.5, 1.5))
    return b


@case("TANH", "LOGISTIC")
def sigmoid(draw, op):
    b = every_value(draw)
    b.add(op, [b.input], **(draw.fixed(1 / 128, 0) if op == "TANH" else draw.fixed(1 / 256, -128)))
    return b


@case("change of element size")
def change_of_element_size(draw, _):
    b = every_value(draw)
    draw.dtype = "int8" if draw.dtype == "int16" else "int16"
    b.add("QUANTIZE", [b.input], dtype=draw.dtype, **draw.levels())
    return b


@case("float island")
def float_island(draw, _):
    b = every_value(draw)
    x = b.add("DEQUANTIZE", [b.input], dtype="float32")
    y = b.add(draw.choice(["ELU", "SQUARE", "NEG", "SIN", "LOGISTIC"]), [x])
    y = b.add("ADD", [y, b.constant(0.3, "float32")])
    b.add("QUANTIZE", [b.add("MUL", [x, y])], dtype=draw.dtype, **draw.levels())
    return b


@case("float ends")
def float_ends(draw, _):
    b = GraphBuilder([33, 31], "float32", None)
    x = b.add("QUANTIZE", [b.input], dtype=draw.dtype, **draw.levels())
    x = b.add("TRANSPOSE", [x, b.constant([1, 0])], [31, 33])
    x = b.add("DEQUANTIZE", [x], dtype="float32")
    if draw.dtype == "int8" and draw.integer(0, 1):
        b.add("EXP", [x])
    return b


@case("ADD", "SUB", "MUL", "MAXIMUM", "MINIMUM")
@case("SQUARED_DIFFERENCE", "PRELU", dtypes=["int8"])
def binary(draw, op):
    shape = draw.shape()
    shapes = [[size if draw.integer(0, 3) else 1 for size in shape] for _ in range(2)]
    if draw.integer(0, 2) == 0:
        shapes = [[draw.integer(500, 700)]] * 2
    shapes[1] = shapes[1][draw.integer(0, 3) // 3 :]
    if op == "PRELU":
        shapes[0] = np.broadcast_shapes(*shapes)
    levels = [draw.levels() for _ in range(3)]
    if op in ("MAXIMUM", "MINIMUM"):
        levels = levels[:1] * 3
    b = draw.builder(shapes[0], **levels[0])
    inputs = [b.input, draw.constant(b, shapes[1], **levels[1])]
    options = {}
    if op in ("ADD", "SUB", "MUL"):
        options["fused_activation_function"] = draw.choice(ACTIVATIONS)
    if op in ("ADD", "SUB"):
        options["pot_scale_int16"] = False
    if op != "PRELU" and draw.integer(0, 1):
        inputs.reverse()
    b.add(op, inputs, np.broadcast_shapes(*shapes), **levels[2], **options)
    return b


@case("DIV")
def divide(draw, op):
    b = draw.builder([draw.integer(1, 9), 255])
    levels = draw.levels(10, 30)
    limits = np.iinfo(draw.dtype)
    divisors = np.linspace(limits.min, limits.max, 256).round()
    divisors = divisors[divisors != levels["zero_point"]][:255]
    b.add(op, [b.input, b.constant(divisors, draw.dtype, **levels)], **draw.levels())
    return b


@case("float arithmetic", dtypes=["int8"])
def float_arithmetic(draw, _):
    b = draw.builder([7, 30])
    x = b.add("DEQUANTIZE", [b.input], dtype="float32")
    for op in draw.rng.permutation(["ADD", "SUB", "MUL", "DIV", "MAXIMUM", "MINIMUM"]):
        x = b.add(str(op), [x, b.constant(draw.rng.normal(0, 5, 30), "float32")])
    padding = [b.constant([[1, 0], [0, 2]]), b.constant([-1.5], "float32")]
    b.add("PADV2", [b.add("SQUARE", [x]), *padding], [8, 32])
    return b


@case("float AVERAGE_POOL_2D", "float MAX_POOL_2D", dtypes=["int8"])
def float_pool(draw, op):
    shape = draw.shape(4)
    b = draw.builder(shape)
    x = b.add("DEQUANTIZE", [b.input], dtype="float32")
    x = b.add("SQUARE", [x]) if draw.integer(0, 1) else x
    taps, steps = ([draw.integer(1, size) for size in shape[1:3]] for _ in range(2))
    padding = draw.choice(["SAME", "VALID"])
    size = (np.subtract(shape[1:3], 1 if padding == "SAME" else taps)) // steps + 1
    options = {"filter_height": taps[0], "filter_width": taps[1], "padding": padding}
    options |= {"stride_h": steps[0], "stride_w": steps[1]}
    b.add(op.split()[1], [x], [shape[0], *size, shape[3]], **options)
    return b


@case("LOG_SOFTMAX", "L2_NORMALIZATION", dtypes=["int8"])
def normalization(draw, op):
    b = draw.builder([*draw.shape(0, 2), draw.integer(1, 70)], **draw.levels(0.1, 200))
    b.add(op, [b.input], **(draw.fixed(1 / 16, 127) if "LOG" in op else draw.fixed(1 / 128, 0)))
    return b


@case("TRANSPOSE_CONV")
def transpose_conv(draw, op):
    shape, channels = [draw.integer(1, 2), *draw.shape(3, 3)], draw.integer(1, 4)
    taps, steps = (draw.rng.integers(1, 5, 2) for _ in range(2))
    padding = draw.choice(["SAME", "VALID"])
    size = shape[1:3] * steps + (np.maximum(taps - steps, 0) if padding == "VALID" else 0)
    result = [shape[0], *size, channels]
    b = draw.builder(shape)
    scales = draw.rng.uniform(0.001, 0.01, channels)
    weights = b.constant(draw.rng.integers(-127, 128, [channels, *taps, shape[3]]), "int8", scales)
    bias_type = "int32" if draw.dtype == "int8" else "int64"
    bias_scales = scales * b.tensors[b.input].quantization.scale
    bias = b.constant(draw.rng.integers(-9999, 9999, channels), bias_type, bias_scales)
    inputs = [b.constant(result), weights, b.input, bias][: draw.integer(3, 4)]
    options = {"padding": padding, "stride_h": int(steps[0]), "stride_w": int(steps[1])}
    options["fused_activation_function"] = draw.choice(ACTIVATIONS)
    b.add(op, inputs, result, draw.dtype, **draw.levels(10, 60), **options)
    return b


@case("shifted ADD", "shifted SUB", dtypes=["int16"])
def powers_of_two(draw, op):
    scales = [2.0**-10, 2.0 ** -draw.integer(10, 14)][:: draw.choice([1, -1])]
    b = draw.builder([300], scale=scales[0])
    other = draw.constant(b, [300], scale=scales[1])
    b.add(op.split()[1], [b.input, other], scale=2.0**-10, pot_scale_int16=True)
    return b


@case("MEAN", "SUM", "REDUCE_MAX", "REDUCE_MIN")
def reduction(draw, op):
    shape = draw.shape(most_rank=5)
    axes = draw.rng.permutation(len(shape))[: draw.integer(1, len(shape))]
    keep = bool(draw.integer(0, 1))
    b = draw.builder(shape)
    levels = draw.levels() if op in ("MEAN", "SUM") and draw.integer(0, 3) else {}
    result = np.empty(shape).max(tuple(axes), keepdims=keep).shape
    named = b.constant(axes - draw.choice([0, len(shape)]))
    b.add(op, [b.input, named], result, **levels, keep_dims=keep)
    return b


@case("ARG_MAX", "ARG_MIN", dtypes=["int8"])
def position(draw, op):
    shape = draw.shape()
    axis = draw.integer(0, len(shape) - 1)
    dtype, code = draw.choice([("int32", 2), ("int64", 4)])
    b = draw.builder(shape)
    b.add(op, [b.input, b.constant(axis)], np.delete(shape, axis), dtype, output_type=code)
    return b


@case("BATCH_MATMUL")
def matmul(draw, op):
    rows, depth, columns = (draw.integer(1, 20) for _ in range(3))
    adj_x, adj_y = bool(draw.integer(0, 1)), bool(draw.integer(0, 1))
    batches = [[draw.choice([1, size]) for size in (2, 3)][draw.integer(0, 2) :] for _ in range(2)]
    b = draw.builder(batches[0] + ([depth, rows] if adj_x else [rows, depth]))
    other = draw.constant(b, batches[1] + ([columns, depth] if adj_y else [depth, columns]))
    shape = [*np.broadcast_shapes(*batches), rows, columns]
    b.add(op, [b.input, other], shape, **draw.levels(30, 900), adj_x=adj_x, adj_y=adj_y)
    return b


@case("SOFTMAX")
def softmax(draw, op):
    b = draw.builder([*draw.shape(0, 2), draw.choice([2, 3, 10, 70, 511])], **draw.levels(0.1, 200))
    output = draw.fixed(1 / 256, -128)
    if draw.dtype == "int8" and draw.integer(0, 3) == 0:
        output = {"dtype": "int16", "scale": 2**-16, "zero_point": -(2**15)}
    b.add(op, [b.input], **output, beta=draw.choice([1.0, 1.0, 0.37]))
    return b


@case("TRANSPOSE")
def transpose(draw, op):
    shape = draw.shape(most_rank=5)
    order = draw.rng.permutation(len(shape))
    b = draw.builder(shape)
    b.add(op, [b.input, b.constant(order)], np.take(shape, order))
    return b


@case("STRIDED_SLICE", "SLICE")
def slices(draw, op):
    shape = draw.shape()
    begin = [draw.choice([0, draw.integer(0, size - 1)]) for size in shape]
    steps = [1 if op == "SLICE" else draw.choice([1, 1, 2, -1, -3]) for _ in shape]
    result = np.empty(shape)[tuple(slice(a, None, s) for a, s in zip(begin, steps, strict=True))]
    b = draw.builder(shape)
    if op == "SLICE":
        b.add(op, [b.input, b.constant(begin), b.constant(result.shape)], result.shape)
    else:
        limits = [b.constant(values) for values in (begin, shape, steps)]
        b.add(op, [b.input, *limits], result.shape, end_mask=15)
    return b


@case("PAD", "PADV2", "MIRROR_PAD")
def pad(draw, op):
    shape = draw.shape()
    widths = np.array([[draw.integer(0, min(size - 1, 2)) for _ in range(2)] for size in shape])
    levels = draw.levels()
    b = draw.builder(shape, **levels)
    value = [draw.constant(b, [1], **levels)] if op == "PADV2" else []
    options = {"mode": draw.integer(0, 1)} if op == "MIRROR_PAD" else {}
    b.add(op, [b.input, b.constant(widths), *value], shape + widths.sum(axis=1), **options)
    return b


@case("GATHER")
def gather(draw, op):
    shape = draw.shape()
    axis = draw.integer(0, len(shape) - 1)
    indices = draw.rng.integers(0, shape[axis], draw.shape(0, 2))
    b = draw.builder(shape)
    b.add(op, [b.input, b.constant(indices)], np.empty(shape).take(indices, axis).shape, axis=axis)
    return b


@case("SPACE_TO_DEPTH", "DEPTH_TO_SPACE", dtypes=["int8"])
def blocks(draw, op):
    (height, width, channels), size = draw.shape(3, 3), draw.integer(2, 3)
    shapes = [[1, height * size, width * size, channels], [1, height, width, channels * size**2]]
    before, after = shapes if op == "SPACE_TO_DEPTH" else shapes[::-1]
    b = draw.builder(before)
    b.add(op, [b.input], after, block_size=size)
    return b


@case("REVERSE_V2", "BROADCAST_TO", "GATHER_ND", dtypes=["int8"])
def other_moves(draw, op):
    rows, columns = draw.shape(2, 2)
    setting, shape = {
        "REVERSE_V2": ([draw.integer(0, 2)], [rows, 1, columns]),
        "BROADCAST_TO": ([2, rows, 3, columns], [2, rows, 3, columns]),
        "GATHER_ND": (draw.rng.integers(0, [rows, 1], (5, 2)), [5, columns]),
    }[op]
    b = draw.builder([rows, 1, columns])
    b.add(op, [b.input, b.constant(setting)], shape)
    return b


@case("TILE", dtypes=["int8"])
def tile(draw, op):
    shape = draw.shape()
    times = draw.rng.integers(1, 4, len(shape))
    b = draw.builder(shape)
    b.add(op, [b.input, b.constant(times)], shape * times)
    return b


@case("RESIZE_BILINEAR", "RESIZE_NEAREST_NEIGHBOR")
def resize(draw, op):
    shape, size = draw.shape(4), [draw.integer(1, 20), draw.integer(1, 20)]
    options = draw.choice([{}, {"align_corners": True}, {"half_pixel_centers": True}])
    b = draw.builder(shape)
    b.add(op, [b.input, b.constant(size)], [shape[0], *size, shape[3]], **options)
    return b


@case("SPACE_TO_BATCH_ND", dtypes=["int8"])
def space_to_batch(draw, op):
    block, length, channels = draw.integer(2, 4), draw.integer(5, 20), draw.integer(1, 5)
    before = draw.integer(0, 3)
    after = -(length + before) % block
    b = draw.builder([1, length, channels])
    settings = [b.constant([block]), b.constant([[before, after]])]
    x = b.add(op, [b.input, *settings], [block, (length + before + after) // block, channels])
    if draw.integer(0, 1):
        crops = b.constant([[0, before + after]])
        b.add("BATCH_TO_SPACE_ND", [x, settings[0], crops], [1, length, channels])
    return b


@case("CONCATENATION", "PACK")
def join(draw, op):
    shape, levels = draw.shape(1, 3), draw.levels()
    axis = draw.integer(-len(shape), len(shape) - 1)
    b = draw.builder(shape, **levels)
    inputs = [b.input, draw.constant(b, shape, **levels), b.input]
    joined = (np.stack if op == "PACK" else np.concatenate)([np.empty(shape)] * 3, axis)
    b.add(op, inputs, joined.shape, axis=axis, **({"values_count": 3} if op == "PACK" else {}))
    return b


@case("SPLIT", "SPLIT_V", "UNPACK")
def split(draw, op):
    part, levels = draw.shape(2, 3), draw.levels()
    axis = draw.integer(-len(part), len(part) - 1)
    whole = (np.stack if op == "UNPACK" else np.concatenate)([np.empty(part)] * 3, axis)
    b = draw.builder(whole.shape, **levels)
    outputs = tuple(b.tensor(part, draw.dtype, quantization(**levels)) for _ in range(3))
    inputs, options = {
        "SPLIT": ((b.constant(axis), b.input), {"num_splits": 3}),
        "SPLIT_V": ((b.input, b.constant([part[axis]] * 3), b.constant(axis)), {"num_splits": 3}),
        "UNPACK": ((b.input,), {"num": 3, "axis": axis}),
    }[op]
    b.nodes.append(Node(op, inputs, outputs, options))
    b.add("SUB", [outputs[2], outputs[1]], **draw.levels(), pot_scale_int16=False)
    return b


def one_of_each(dtype, seed):
    """A case of each operator that keeps this type."""
    graphs = [
        make_graphs(op, dtype, 1, [*seed, i])[0] for i, (op, d) in enumerate(CASES) if d == dtype
    ]
    ends = [{g.tensors[g.input].dtype, g.tensors[g.output].dtype} for g in graphs]
    return [g for g, types in zip(graphs, ends, strict=True) if types == {dtype}]


def every_operator(dtype, seed=0):
    """One graph with all of those."""
    return side_by_side(one_of_each(dtype, [seed]))
