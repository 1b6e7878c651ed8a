"""Fused recurrent operators, variables, loops, uint8 and float tails give LiteRT's bytes."""

import numpy as np
import pytest

from muforge_export.codegen import generate_c
from muforge_export.tflite.checks import check_tflite
from muforge_export.tflite.float_softmax import without_float_softmax
from muforge_export.tflite.read import read_tflite
from muforge_export.tflite.reference import run_reference
from muforge_export.tflite.write import write_tflite
from support import tflite_kinds as kinds
from support.graphs import random_inputs
from support.host_c import assert_file_matches_litert, assert_matches_litert


def check(graphs, count=12):
    assert_matches_litert(graphs, inputs=[random_inputs(graph, count) for graph in graphs])


def test_the_fused_lstm():
    rng = np.random.default_rng(0)
    graphs = [kinds.fused_lstm(rng, [1, 40, 3], cell_exponent=n) for n in range(-15, -8)]
    graphs.append(kinds.fused_lstm(rng, [3, 4, 6], cell_clip=0.0))
    graphs.append(kinds.fused_lstm(rng, [4, 3, 6], time_major=True, cell_clip=0.7, keep=True))
    graphs.append(kinds.fused_lstm(rng, [1, 1, 6]))
    assert [bool(graph.state) for graph in graphs[-3:]] == [False, True, True]
    check(graphs, 40)


def test_svdf():
    rng = np.random.default_rng(0)
    check([kinds.svdf(rng, rank=1), kinds.svdf(rng, rank=2, batch=2)], 30)


def test_a_uint8_model():
    check([kinds.uint8_network(np.random.default_rng(seed)) for seed in range(3)], 40)


@pytest.mark.parametrize("initial", [4, [1, -7, 90]])
def test_resource_variables(initial):
    content = check_tflite(kinds.file_with_variable(np.random.default_rng(0), initial))
    assert_file_matches_litert(content)
    same = np.full((6, 1, 1, 3), 50, np.int8)
    first, second = run_reference(content, same, sequence=3).reshape(2, 3, 2)
    assert np.array_equal(first, second) and not np.array_equal(first[0], first[2])


def test_a_loop_is_a_while_in_the_file_and_does_not_grow_in_c():
    check([kinds.loop("int8"), kinds.loop("int16")])
    short, long = (generate_c(read_tflite(write_tflite(kinds.loop("int8", n)))) for n in (2, 999))
    assert short.constant_bytes == long.constant_bytes
    assert short.files["model.c"].count("\n") == long.files["model.c"].count("\n")


def test_a_float_softmax_is_spelt_to_within_rounding():
    graphs = [
        kinds.float_tail("SOFTMAX", 12, beta=0.5),
        kinds.float_tail("SOFTMAX", 3, "uint8", beta=1.0),
        *(kinds.float_tail("LOG_SOFTMAX", classes) for classes in (2, 35, 255)),
    ]
    spelt = [without_float_softmax(graph) for graph in graphs]
    check(spelt)
    for old, new in zip(graphs, spelt, strict=True):
        both = (run_reference(write_tflite(each), random_inputs(old, 30)) for each in (new, old))
        np.testing.assert_allclose(*both, atol=2e-5)
