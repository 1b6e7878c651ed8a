"""Graphs with several inputs and outputs, and with state, from the float graph to LiteRT."""

import numpy as np
import pytest

from muforge_export.graph import State
from muforge_export.network.builder import Builder
from muforge_export.network.evaluate import evaluate
from muforge_export.operators.sliding import Convolution
from muforge_export.quantize.equalise import equalise
from muforge_export.quantize.integer import Emitter
from muforge_export.quantize.measure import measure
from muforge_export.quantize.ranges import measure_ranges
from muforge_export.quantize.weights import round_convolutions
from muforge_export.rewrites import simplify
from muforge_export.tflite.checks import check_tflite
from muforge_export.tflite.read import read_tflite
from muforge_export.tflite.reference import trace_reference
from muforge_export.tflite.write import write_tflite
from support.host_c import assert_matches_litert

SHAPE = (1, 1, 1, 4)
RNG = np.random.default_rng(0)
A, B, C = RNG.normal(0, 0.5, (3, 4, 4))
X, Z, H = RNG.uniform(-1, 1, (3, 64, 4))


def expected(x, z, h):
    """Each output feeds a layer that would absorb it, and only the next call uses the state."""
    drive = x @ A.T + h
    rectified = np.maximum(drive, 0) @ B.T
    last = rectified @ C.T + z
    return np.hstack([drive, rectified, last]), np.tanh(last)


def cell():
    b = Builder()
    b.origin = "cell"

    def dense(x, weights):
        return b.convolve(x, Convolution(weights.reshape(4, 1, 1, 4), np.zeros(4)))

    x, z, h = (b.input(SHAPE) for _ in range(3))
    drive = b.add("ADD", dense(b.add("RESHAPE", x, shape=SHAPE), A), h)
    rectified = dense(b.add("CLAMP", drive, low=0, high=np.inf), B)
    outputs = drive, rectified, b.add("ADD", dense(rectified, C), z)
    state = State(h.name, b.add("TANH", outputs[2]).name)
    b.add("EXP", x)
    return b.finish([x.name, z.name], [layer.name for layer in outputs], [state])


def emitter(int16=lambda network: set()):
    trace = evaluate(simplify(cell()), X, Z, state=[H])
    network = trace.network
    return Emitter(network, measure_ranges(trace), int16(network), round_convolutions(trace)), trace


@pytest.mark.parametrize(
    "change", [lambda n: n, simplify, lambda n: equalise(evaluate(n, X, Z, state=[H]))]
)
def test_outputs_and_state_keep_their_values_from_call_to_call(change):
    network, state, h = change(cell()), (), 0 * H
    assert "EXP" not in [layer.op for layer in network.layers.values()]
    for x in (X, -X, Z):
        trace = evaluate(network, x, Z, state=state)
        state, (outputs, h) = trace.next_state, expected(x, Z, h)
        np.testing.assert_allclose(trace.outputs, outputs, atol=1e-5)


def test_gradients_add_up_over_the_outputs():
    trace = evaluate(cell(), X, Z, state=[H])
    direction = RNG.normal(size=trace.outputs.shape)
    gradient = trace.gradients(direction)[trace.network.state[0].read].reshape(H.shape)
    change = (expected(X, Z, H + 1e-7 * Z)[0] - expected(X, Z, H)[0]) / 1e-7
    np.testing.assert_allclose((gradient * Z).sum(1), (change * direction).sum(1), atol=1e-4)


@pytest.mark.parametrize(
    "int16", [lambda n: set(), lambda n: {n.outputs[0]}, lambda n: set(n.layers)]
)
def test_litert_carries_the_state_from_call_to_call(int16):
    measured = measure(*emitter(int16))
    assert measured.snr_db > 25
    content = write_tflite(measured.graph)
    graph = read_tflite(content)
    assert (graph.inputs, graph.outputs) == (measured.graph.inputs, measured.graph.outputs)
    [(read, written)] = graph.state
    tensors, h = graph.tensors, 0 * H
    assert tensors[read].quantization == tensors[written].quantization
    state = tensors[read].quantize(h)
    for x in (X, -X, X):
        inputs = (tensors[name].quantize(v) for name, v in zip(graph.inputs, (x, Z), strict=True))
        found = trace_reference(content, *inputs, state)
        state, (outputs, h) = found[written], expected(x, Z, h)
        real = [tensors[name].dequantize(found[name]).reshape(-1, 4) for name in graph.outputs]
        np.testing.assert_allclose(np.hstack(real), outputs, atol=0.15)


def test_both_ends_of_the_state_get_one_range():
    made, trace = emitter()
    [(read, written)] = trace.network.state
    assert made.ranges.int8[read] == made.ranges.int8[written]


def test_the_c_carries_the_state_from_call_to_call():
    assert_matches_litert(read_tflite(check_tflite(write_tflite(emitter()[0].graph()))))
