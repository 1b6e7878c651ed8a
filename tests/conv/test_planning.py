"""What is fused, what is tiled and what is refused."""

from dataclasses import replace

import numpy as np
import pytest

from muforge_export.codegen import generate_c
from muforge_export.errors import ModelError
from muforge_export.graph import Quantization
from support.conv_cases import Layers
from support.graphs import GraphBuilder
from support.host_c import assert_matches_litert


def start(shape, dtype="int8"):
    layers = Layers(GraphBuilder(shape, dtype), np.random.default_rng(0))
    return layers, layers.builder.input


def eegnet_front(samples):
    layers, x = start((1, 20, samples, 1))
    x = layers.depthwise(layers.pad(layers.conv(x, 12, (20, 1)), (0, 0), (20, 19)), 1, (1, 40))
    layers.pool(layers.builder.add("ELU", [x]), "AVERAGE_POOL_2D", (1, 10), strides=(1, 10))
    return layers.builder.graph()


@pytest.mark.parametrize("isa", ["portable", "dsp", "helium"])
def test_tensors_between_fused_layers_never_exist(isa):
    program = generate_c(eegnet_front(2000), isa)
    assert [layer.op for layer in program.layers] == [
        "CONV_2D+PAD+DEPTHWISE_CONV_2D+ELU+AVERAGE_POOL_2D"
    ]
    assert program.arena_bytes <= 12 * 2000 // 4


def test_an_int16_convolution_takes_in_an_int8_activation():
    layers, x = start((1, 1, 50, 4), "int16")
    x = layers.builder.add("QUANTIZE", [layers.conv(x, 5, (1, 3))], None, "int8", 11.3, 7)
    layers.builder.add("QUANTIZE", [layers.builder.add("ELU", [x])], None, "int16", 0.04)
    assert len(generate_c(layers.builder.graph()).layers) == 1
    assert_matches_litert(layers.builder.graph())


def test_small_tensors_are_not_tiled():
    assert len(generate_c(eegnet_front(100), "dsp").layers) == 3


def test_a_tensor_with_two_readers_is_not_fused_away():
    layers, x = start((1, 1, 900, 8))
    x = layers.conv(x, 8, (1, 3))
    layers.builder.add("ADD", [layers.builder.add("ELU", [x]), layers.conv(x, 8, (1, 1))])
    assert generate_c(layers.builder.graph()).layers[0].output == x


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("t1", {"quantization": Quantization((0.1,), (3,))}, "zero point of 0"),
        ("t1", {"quantization": Quantization((0.1, 0.2), (0, 0))}, "one scale"),
        ("t1", {"data": np.zeros((4, 1, 3, 3), np.int8)}, "do not fit"),
        ("t1", {"data": None}, "must be a constant"),
        ("t2", {"data": np.zeros(3, np.int32)}, "bias must be 4 values"),
        ("t3", {"shape": (1, 1, 9, 4)}, "its options give"),
        ("t3", {"dtype": "int16"}, "both must be int8"),
        ("t3", {"quantization": Quantization((1e-18,), (0,))}, "too fine"),
    ],
)
def test_a_malformed_convolution_is_refused_by_cause(name, change, cause):
    layers, x = start((1, 1, 10, 2))
    layers.conv(x, 4, (1, 3), fused_activation_function="NONE")
    graph = layers.builder.graph()
    graph.tensors[name] = replace(graph.tensors[name], **change)
    with pytest.raises(ModelError, match=cause):
        generate_c(graph)
