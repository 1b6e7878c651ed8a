"""Seeded random convolutions, dense layers, pools and runs of them, as integer graphs."""

import numpy as np

from support.graphs import GraphBuilder

CHANNELS = [1, 2, 3, 4, 5, 7, 8, 12, 16, 17, 22, 33]
ACTIVATIONS = ["NONE", "NONE", "RELU", "RELU6", "RELU_N1_TO_1"]


class Layers:
    """Appends layers to a graph, drawing whatever is not given."""

    def __init__(self, builder, rng):
        self.builder, self.rng = builder, rng

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def zero_point(self, dtype):
        return self.pick(-128, 127, 0, *self.rng.integers(-99, 99, 4)) if dtype == "int8" else 0

    def conv(self, x, outputs, taps, groups=1, **options):
        shape = (outputs, *taps, self.builder.tensors[x].shape[3] // groups)
        return self._weighted("CONV_2D", x, shape, 0, **self._window(x, outputs, taps, **options))

    def depthwise(self, x, multiplier, taps, **options):
        outputs = self.builder.tensors[x].shape[3] * multiplier
        window = self._window(x, outputs, taps, depth_multiplier=multiplier, **options)
        return self._weighted("DEPTHWISE_CONV_2D", x, (1, *taps, outputs), 3, **window)

    def dense(self, x, outputs, **options):
        rows, inputs = self.builder.tensors[x].shape
        shape = (outputs, inputs)
        return self._weighted("FULLY_CONNECTED", x, shape, 0, shape=(rows, outputs), **options)

    def pool(self, x, op, taps, **options):
        window = self._window(x, self.builder.tensors[x].shape[3], taps, **options)
        window = {key: value for key, value in window.items() if "dilation" not in key}
        return self.builder.add(op, [x], filter_height=taps[0], filter_width=taps[1], **window)

    def pad(self, x, rows, columns):
        amounts = np.array([(0, 0), rows, columns, (0, 0)])
        shape = self.builder.tensors[x].shape + amounts.sum(axis=1)
        return self.builder.add("PAD", [x, self.builder.constant(amounts)], shape)

    def function(self, x):
        """One of the operators that a layer takes in."""
        tensor = self.builder.tensors[x]
        scale = tensor.quantization.scale
        if self.pick(False, False, True):
            dtype, ratio = ("int16", 1 / 201) if tensor.dtype == "int8" else ("int8", 177)
            return self.builder.add(
                "QUANTIZE", [x], None, dtype, scale * ratio, self.zero_point(dtype)
            )
        if tensor.dtype == "int8":
            return self.builder.add("ELU", [x], scale=scale * 0.6, zero_point=-70)
        return self.builder.add("MUL", [x, x], scale=scale * scale * self.rng.uniform(9e3, 3e4))

    def reshape(self, x, shape, **quantization):
        return self.builder.add("RESHAPE", [x, self.builder.constant(shape)], shape, **quantization)

    def _window(self, x, outputs, taps, strides=(1, 1), dilations=(1, 1), same=False, **options):
        batches, *sizes, _ = self.builder.tensors[x].shape
        extents = (np.array(taps) - 1) * dilations + 1
        same = same or bool((extents > sizes).any())
        counts = (np.array(sizes) - (1 if same else extents)) // strides + 1
        return options | {
            "shape": (batches, *counts, outputs),
            "padding": "SAME" if same else "VALID",
            "stride_h": strides[0],
            "stride_w": strides[1],
            "dilation_h_factor": dilations[0],
            "dilation_w_factor": dilations[1],
        }

    def _weighted(self, op, x, weight_shape, axis, gain=None, weights=None, **options):
        """With `gain` left out, outputs fill their range and some saturate."""
        source, rng, outputs = self.builder.tensors[x], self.rng, weight_shape[axis]
        if weights is None:
            weights = rng.integers(self.pick(-127, -127, -127, -128), 128, weight_shape)
        depth = np.prod(weight_shape) // outputs
        gain = gain or 1 / (100 * depth**0.5)
        count = outputs if self.pick(True, True, False) else 1
        # Powers of two put many sums exactly between two outputs.
        gains = gain * rng.uniform(0.3, 1.5, count)
        gains, ratio = self.pick((2 ** np.round(np.log2(gains)), 1), (gains, 0.9), (gains, 1.1))
        scale = source.quantization.scale
        wide = source.dtype == "int16" and (op != "CONV_2D" or self.pick(True, True, False))
        bias = rng.normal(0, np.iinfo(source.dtype).max / 4 / max(gain, 1e-4), outputs)
        operands = [
            self.builder.constant(np.broadcast_to(weights, weight_shape), "int8", gains, 0, axis),
            self.builder.constant(bias, "int64" if wide else "int32", gains * scale),
        ]
        options.setdefault("fused_activation_function", self.pick(*ACTIVATIONS))
        zero_point = self.zero_point(source.dtype)
        return self.builder.add(
            op, [x, *operands], scale=scale * ratio, zero_point=zero_point, **options
        )


def _window_options(layers, dilate=True):
    pick = layers.pick
    return {
        "strides": (pick(1, 1, 2, 3), pick(1, 1, 2, 3)),
        "dilations": (pick(1, 1, 2), pick(1, 1, 3)) if dilate else (1, 1),
        "same": pick(True, False),
    }


def _image(layers, channels):
    pick = layers.pick
    return (pick(1, 1, 1, 2), pick(1, 2, 5, 9), pick(1, 3, 8, 13), channels)


def _maybe_padded(layers, x):
    amounts = layers.rng.integers(0, 4, (2, 2))
    return layers.pad(x, *amounts) if layers.pick(True, False, False) else x


def conv(layers, source):
    pick = layers.pick
    groups = pick(1, 1, 1, 2, 3)
    x = _maybe_padded(layers, source(_image(layers, groups * pick(*CHANNELS))))
    taps = (pick(1, 1, 2, 3, 5), pick(1, 1, 3, 4))
    return layers.conv(x, groups * pick(*CHANNELS[:8]), taps, groups, **_window_options(layers))


def spatial(layers, source):
    pick = layers.pick
    electrodes = pick(2, 3, 8, 21, 22, 64)
    x = source((1, electrodes, pick(5, 38, 67, 131), 1))
    return layers.conv(x, pick(*CHANNELS[:9]), (electrodes, pick(1, 1, 1, 12)))


def fir(layers, source):
    pick = layers.pick
    channels = pick(1, 1, 2, 5, 16)
    x = source((1, pick(1, 1, 3), pick(20, 77, 161), channels))
    options = {"strides": (1, pick(1, 1, 1, 2, 4)), "same": pick(True, False)}
    taps = (1, pick(3, 6, 8, 9, 16, 25, 33, 34, 64, 97, 131))
    if channels == 1:
        return layers.conv(x, pick(1, 3, 8), taps, **options)
    return layers.depthwise(x, pick(1, 1, 2), taps, **options)


def depthwise(layers, source):
    pick = layers.pick
    x = _maybe_padded(layers, source(_image(layers, pick(*CHANNELS))))
    taps = (pick(1, 3, 3, 7), pick(1, 3, 3, 5))
    return layers.depthwise(x, pick(1, 1, 2, 3), taps, **_window_options(layers))


def dense(layers, source):
    x = source((layers.pick(1, 1, 2, 3, 9), layers.pick(*CHANNELS, 64, 131)))
    return layers.dense(x, layers.pick(*CHANNELS))


def pool(layers, source):
    pick = layers.pick
    x = source(_image(layers, pick(*CHANNELS)))
    options = _window_options(layers, dilate=False)
    options["fused_activation_function"] = pick(*ACTIVATIONS)
    op = pick("AVERAGE_POOL_2D", "MAX_POOL_2D")
    return layers.pool(x, op, (pick(1, 2, 3, 5), pick(1, 2, 3, 8)), **options)


def long_pool(layers, source):
    """Windows on both sides of the limits for packed sums and for division by multiplying."""
    taps = layers.pick(181, 182, 256, 257)
    x = source((1, 1, taps + 9, layers.pick(4, 6)))
    return layers.pool(
        x, "AVERAGE_POOL_2D", (1, taps), strides=(1, 3), same=layers.pick(True, False)
    )


def odd_multiplier(layers, source):
    """Multipliers too small or too large for the quick roundings."""
    gain, x = layers.pick(1e-9, 0.8, 3.0), source((1, 2, 5, 5))
    kind = layers.pick("conv", "depthwise", "dense")
    if kind == "dense":
        return layers.dense(layers.reshape(x, (10, 5)), 3, gain=gain)
    weights = layers.rng.integers(-1, 2, (1, 1, 2, 5))
    return getattr(layers, kind)(x, 1, (1, 2), gain=gain, weights=weights, same=True)


def deep(layers, source):
    """Sums that outgrow 32 bits, and windows too large for im2col."""
    depth, weights = layers.pick(600, 2100, 4200), layers.pick(None, -127)
    if layers.pick(True, False):
        return layers.dense(source((layers.pick(1, 5), depth)), 3, gain=1e-5, weights=weights)
    return layers.conv(source((1, 2, 3, depth)), 3, (1, 2), same=True, gain=1e-5, weights=weights)


def fusable(layers, source):
    """Layers in a row, with tensors between them that are worth tiling."""
    pick = layers.pick
    if pick(True, False):
        x = source((1, pick(3, 4), pick(401, 530), 1))
        if pick(True, False):
            x = layers.conv(layers.pad(x, (0, 0), (7, 8)), pick(12, 16), (3, pick(1, 5)))
            x = layers.depthwise(x, 1, (1, pick(4, 16)), same=pick(True, False))
        else:
            x = layers.depthwise(layers.conv(x, 6, (1, 9), same=True), 2, (3, 1))
        taps, strides = (1, pick(8, 30)), (1, pick(8, 12))
    else:
        x = layers.conv(source((1, pick(47, 60), pick(14, 19), 2)), 14, (3, 3), same=True)
        x = layers.depthwise(x, 1, (3, 3), dilations=(pick(1, 2), 1), same=pick(True, False))
        x = layers.conv(x, 13, (1, 1)) if pick(True, False) else x
        taps, strides = (pick(2, 3), 2), (pick(3, 4), 3)
    op = pick("AVERAGE_POOL_2D", "MAX_POOL_2D")
    return layers.pool(layers.function(x), op, taps, strides=strides, same=pick(True, False))


def run_of_layers(layers, source):
    """Any small layers in a row. Only a test that forces it runs them in tiles."""
    pick = layers.pick
    x = source((1, *pick((1, 90), (70, 1), (3, 60), (40, 5), (21, 22)), pick(1, 3, 4)))
    for _ in range(pick(2, 3, 5)):
        kind, taps = pick("conv", "depthwise", "pool"), (pick(1, 1, 2, 3), pick(1, 1, 3, 9))
        options = _window_options(layers, dilate=kind != "pool")
        if kind == "pool":
            x = layers.pool(x, pick("AVERAGE_POOL_2D", "MAX_POOL_2D"), taps, **options)
        elif kind == "conv":
            x = layers.conv(_maybe_padded(layers, x), pick(1, 4, 5), taps, **options)
        else:
            x = layers.depthwise(_maybe_padded(layers, x), pick(1, 2), taps, **options)
    return x


def sliding(layers, source):
    """Depthwise windows that slide, between layers whose outputs they may overwrite."""
    pick = layers.pick
    x = source((1, pick(2, 3, 7, 12), pick(2, 5, 6, 13, 21), pick(2, 3, 8, 12)))
    for _ in range(pick(1, 2)):
        x = layers.conv(x, pick(3, 4, 8), (1, 1)) if pick(True, False) else x
        options = {"strides": (pick(1, 1, 2), pick(1, 1, 2)), "dilations": (pick(1, 1, 2), 1)}
        taps = pick((3, 3), (3, 3), (5, 5), (2, 4), (4, 2))
        x = layers.depthwise(_maybe_padded(layers, x), 1, taps, same=pick(True, False), **options)
    return layers.conv(x, pick(2, 4, 9), (1, 1))


def winograd(layers, source):
    """Rows of taps that are cut into threes, on enough positions for that to pay."""
    pick = layers.pick
    x = source((1, *pick((1, 141), (12, 12), (9, 15), (2, 80)), pick(1, 3, 8, 10)))
    stride = pick(1, 1, 2)
    taps = (pick(1, 2, 3), pick(3, 3, 5, 6, 12) * stride)
    return layers.conv(x, pick(7, 12, 16), taps, strides=(1, stride), same=pick(True, False))


def separable(layers, source):
    """FIR filters between a spatial convolution and a pointwise one or a pool."""
    pick = layers.pick
    x = layers.conv(source((1, 3, pick(60, 171), 1)), pick(3, 4, 8), (3, 1))
    x = layers.depthwise(x, 1, (1, pick(3, 4, 7, 16)), same=pick(True, False))
    x = layers.conv(x, pick(2, 4, 8), (1, 1)) if pick(True, False) else x
    return layers.pool(x, "AVERAGE_POOL_2D", (1, pick(3, 4)), strides=(1, 4))


def residual(layers, source):
    """Layers whose input is combined with their output."""
    pick, channels = layers.pick, layers.pick(3, 4, 8)
    x = layers.conv(source((1, *pick((1, 70), (11, 6), (8, 8)), 2)), channels, (1, 1))
    y = layers.conv(x, pick(2, 5), (pick(1, 3), pick(1, 3)), same=True)
    y = layers.depthwise(y, 1, (3, 3), same=True) if pick(True, False) else y
    y = layers.conv(y, channels, (pick(1, 3), pick(1, 3)), same=True)
    tensor, op = layers.builder.tensors[x], pick("ADD", "ADD", "SUB", "MUL")
    scale = tensor.scale * (tensor.scale * np.iinfo(tensor.dtype).max / 2 if op == "MUL" else 1.7)
    options = {} if op == "MUL" else {"pot_scale_int16": False}
    zero_point = layers.zero_point(tensor.dtype)
    operands = pick([x, y], [y, x])
    return layers.builder.add(op, operands, scale=scale, zero_point=zero_point, **options)


def pruned(layers, source):
    """Channels without weights, and channels that nothing reads."""
    pick, rng, channels = layers.pick, layers.rng, layers.pick(9, 16, 22)
    x = source((1, pick(1, 5), 6, 3))
    written = rng.integers(-127, 128, (channels, 1, 1, 3)) * rng.integers(0, 2, (channels, 1, 1, 1))
    x = layers.conv(x, channels, (1, 1), weights=written, gain=pick(None, None, 1e-8))
    between = pick("depthwise", "pool", "function", None)
    if between == "depthwise":
        x = layers.depthwise(x, 1, (pick(1, 3), 3), same=pick(True, False))
    elif between == "pool":
        x = layers.pool(x, pick("AVERAGE_POOL_2D", "MAX_POOL_2D"), (2, 2), same=True)
    elif between == "function":
        x = layers.function(x)
    taps, reads = pick(1, 1, 2), rng.integers(0, 4, channels) > 0
    read = rng.integers(-127, 128, (3, 1, taps, channels)) * reads
    if taps == 1 and pick(True, False):
        rows = layers.reshape(x, (layers.builder.tensors[x].size // channels, channels))
        return layers.dense(rows, 3, weights=read[:, 0, 0])
    return layers.conv(x, 3, (1, taps), weights=read, same=pick(True, False))


def elementwise(layers, source):
    """Sums and products along rows that seldom divide by four, of which one may be broadcast."""
    pick = layers.pick
    shape = pick((1, 131), (9, 18), (5, 4, 7), (50, 3))
    x = source(shape)
    builder, op = layers.builder, pick("ADD", "SUB", "MUL", "MUL")
    tensor = builder.tensors[x]
    other = _extreme_constant(layers, tensor, pick(shape, shape[-1:], (*shape[:-1], 1)))
    reach = tensor.scale * np.iinfo(tensor.dtype).max if op == "MUL" else 1
    options = {} if op == "MUL" else {"pot_scale_int16": False}
    return builder.add(
        op,
        pick([x, other], [other, x], [x, x]),
        shape,
        scale=tensor.scale * reach * pick(0.3, 1.0, 2.0, 3.7),
        zero_point=layers.zero_point(tensor.dtype),
        fused_activation_function=pick(*ACTIVATIONS),
        **options,
    )


def product(layers, source):
    """Matrix products of one panel or several, either way round, and too deep for panels."""
    pick = layers.pick
    rows, depth, columns = pick(1, 2, 7), pick(3, 4, 9, 16, 70, 131, 520), pick(1, 3, 8, 13, 22)
    adj_x, adj_y = pick(True, False), pick(True, False)
    x = source((2, depth, rows) if adj_x else (2, rows, depth))
    tensor = layers.builder.tensors[x]
    shape = (pick(1, 2), *((columns, depth) if adj_y else (depth, columns)))
    return layers.builder.add(
        "BATCH_MATMUL",
        [x, _extreme_constant(layers, tensor, shape)],
        (2, rows, columns),
        scale=tensor.scale**2 * np.iinfo(tensor.dtype).max * depth**0.5 * pick(0.5, 1.3),
        zero_point=layers.zero_point(tensor.dtype),
        adj_x=adj_x,
        adj_y=adj_y,
    )


def _extreme_constant(layers, like, shape):
    """Values of a tensor's type and of about its scale, a fifth of them the least or greatest."""
    limits = np.iinfo(like.dtype)
    values = layers.rng.integers(1.25 * limits.min, 1.25 * limits.max, shape)
    return layers.builder.constant(
        values.clip(limits.min, limits.max),
        like.dtype,
        like.scale * layers.pick(1.0, 0.5, 0.37, 2.9),
        layers.zero_point(like.dtype),
    )


KINDS = [
    conv,
    spatial,
    fir,
    depthwise,
    dense,
    pool,
    long_pool,
    odd_multiplier,
    deep,
    sliding,
    winograd,
    separable,
    residual,
    pruned,
    elementwise,
    product,
    run_of_layers,
    fusable,
]
RUNS = [run_of_layers, sliding, separable, residual, winograd]
_SCALES = {"int8": 0.0613, "int16": 2.39e-4}


def single_case(kind, dtype, seed):
    """A graph of one case alone, so that a sanitizer sees every access past its buffers."""
    layers = Layers(None, np.random.default_rng([KINDS.index(kind), seed]))

    def source(shape):
        layers.builder = GraphBuilder(shape, dtype, _SCALES[dtype], layers.zero_point(dtype))
        return layers.builder.input

    kind(layers, source)
    return layers.builder.graph()


def many_cases(kinds, dtype, seed):
    """One graph that runs a case of each of `kinds` on its input, and joins the results."""
    builder = GraphBuilder((4400,), dtype, _SCALES[dtype])
    layers = Layers(builder, np.random.default_rng(seed))

    def source(shape):
        size, x = int(np.prod(shape)), builder.input
        while builder.tensors[x].size < size + 3:
            x = builder.add("CONCATENATION", [x, x], (2 * builder.tensors[x].size,), axis=0)
        bounds = [builder.constant([layers.pick(0, 1, 2, 3)]), builder.constant([size])]
        part = builder.add("SLICE", [x, *bounds], (size,))
        return layers.reshape(
            part, shape, scale=_SCALES[dtype], zero_point=layers.zero_point(dtype)
        )

    results = []
    for kind in kinds:
        y = kind(layers, source)
        for _ in range(layers.pick(0, 0, 0, 1, 2)):
            y = layers.function(y)
        tensor = builder.tensors[y]
        if tensor.dtype != dtype:
            ratio = 256 if dtype == "int8" else 1 / 256
            y = builder.add("QUANTIZE", [y], None, dtype, tensor.quantization.scale * ratio)
        results.append(layers.reshape(y, (tensor.size,), scale=1.0))
    size = sum(builder.tensors[name].size for name in results)
    builder.add("CONCATENATION", results, (size,), axis=0)
    return builder.graph()
