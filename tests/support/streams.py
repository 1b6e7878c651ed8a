"""Streaming C on this computer: small networks for it, and a driver under sanitizers."""

import numpy as np

from muforge.streaming.episodes import Episode, judge
from muforge.streaming.feed import Feed
from muforge.streaming.on_host import run_on_host
from muforge_export.codegen import generate_c
from muforge_export.stream import add_stream
from muforge_export.tflite.read import read_tflite
from muforge_export.tflite.write import write_tflite
from support.graphs import GraphBuilder
from support.host_c import SANITIZED, STRICT

FIXED_POINT = ["-DMODEL_FIXED_POINT=1"]


class Network(GraphBuilder):
    """Layers with random weights, scaled so that their outputs use most of the range."""

    def __init__(self, shape, dtype="int8", seed=0):
        self.dtype, self.rng = dtype, np.random.default_rng(seed)
        self.step = 8 / np.iinfo(dtype).max
        self.zero = -3 if dtype == "int8" else 0
        super().__init__((1, *shape), dtype, self.step, self.zero)
        self.last = self.input

    @property
    def shape(self):
        return self.tensors[self.last].shape

    def then(self, op, operands, shape=None, **options):
        self.last = self.add(op, [self.last, *operands], shape, **options)
        return self

    def reshape(self, *shape):
        return self.then("RESHAPE", [self.constant(shape)], shape)

    def _weighted(self, op, weights_shape, fan_in, shape, **options):
        scale = np.float32(1.5 / 73 / np.sqrt(fan_in))
        weights = self.constant(self.rng.integers(-127, 128, weights_shape), "int8", scale)
        bias_type = "int32" if self.dtype == "int8" else "int64"
        bias = self.constant(self.rng.integers(-99, 99, shape[-1]), bias_type, scale * self.step)
        return self.then(op, [weights, bias], shape, **options)

    def conv(self, maps, taps, height=1, stride=1, dilation=1, padding="VALID"):
        """A convolution along W; `maps` of None makes it depthwise."""
        _, rows, steps, depth = self.shape
        span = (taps - 1) * dilation + 1 if padding == "VALID" else 1
        shape = (1, rows - height + 1, (steps - span) // stride + 1, maps or depth)
        options = {"padding": padding, "stride_w": stride, "stride_h": 1}
        options |= {"dilation_w_factor": dilation, "dilation_h_factor": 1}
        if maps:
            weights = (maps, height, taps, depth)
            return self._weighted("CONV_2D", weights, height * taps * depth, shape, **options)
        options["depth_multiplier"] = 1
        return self._weighted("DEPTHWISE_CONV_2D", (1, 1, taps, depth), taps, shape, **options)

    def pool(self, taps, stride, op="AVERAGE_POOL_2D"):
        _, rows, steps, depth = self.shape
        options = {"filter_width": taps, "filter_height": 1, "stride_w": stride, "stride_h": 1}
        shape = (1, rows, (steps - taps) // stride + 1, depth)
        return self.then(op, [], shape, padding="VALID", **options)

    def spatial(self, maps):
        _, rows, steps = self.shape
        return self.reshape(1, rows, steps, 1).conv(maps, 1, height=rows)

    def classify(self, classes=2):
        size = self.tensors[self.last].size
        return self.reshape(1, size)._weighted(
            "FULLY_CONNECTED", (classes, size), size, (1, classes)
        )


def export_stream(
    folder, network, front_end, options=None, classes="ab", prefix="model", isa="portable"
):
    """Write the network's streaming C into `folder`, and return its feed."""
    tflite = write_tflite(network.graph())
    graph = read_tflite(tflite)
    program = generate_c(graph, isa, prefix)
    program = add_stream(program, graph, front_end, classes, isa, prefix, options)
    program.write(folder)
    return Feed(folder, prefix, front_end, tflite, program.schedule)


def feed_on_host(feed, requests, *flags):
    """Return the replies of the C, built with every warning and under sanitizers, without libm."""
    return run_on_host(feed, requests, [*STRICT, *SANITIZED, *flags])


def check_stream(feed, signal, decisions=6, flags=()):
    """Stream the signal, hold every decision to its references, and return their replies."""
    episode = Episode(feed, signal, range(decisions)[::-1])
    replies = feed_on_host(feed, episode.requests(), *flags)
    comparison = episode.compare(replies)
    verdict = judge(feed, [comparison])
    assert replies["decisions"].sum() == verdict.decisions == decisions
    assert verdict.mismatched_decisions == 0
    assert verdict.input_error_steps <= 1
    assert len(np.unique(comparison.inputs)) > 8
    return replies[replies["decisions"] > 0]
