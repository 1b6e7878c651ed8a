"""The memory plan never overwrites what is still needed, and spends no byte on views."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from muforge_export.codegen import generate_c
from support.graphs import GraphBuilder
from support.host_c import assert_matches_litert
from support.operator_cases import Draw

WIDTH = 6


def add_random_node(b, draw, names):
    """Append a node that reads any earlier tensors. Each has rows of WIDTH values."""
    x, y = draw.choice(names[-3:]), draw.choice(names)
    rows, other_rows = b.tensors[x].shape[0], b.tensors[y].shape[0]

    def part(name, start, count):
        limits = [b.constant([start, 0]), b.constant([count, WIDTH])]
        return b.add("SLICE", [name, *limits], [count, WIDTH])

    kind = draw.choice(["view", "unary", "binary", "broadcast", "join", "shuffle"])
    if kind == "view":
        start = draw.integer(0, rows // 2)
        return part(x, start, rows - start)
    if kind == "unary":
        return b.add("LEAKY_RELU", [x], alpha=0.9)
    if kind == "join" and rows < 200:
        return b.add("CONCATENATION", [x, y], [rows + other_rows, WIDTH])
    if kind == "shuffle":
        turned = b.add("TRANSPOSE", [x, b.constant([1, 0])], [WIDTH, rows])
        return b.add("RESHAPE", [turned, b.constant([rows, WIDTH])], [rows, WIDTH])
    count = rows if kind == "binary" and other_rows >= rows else 1
    other = part(y, draw.integer(0, other_rows - count), count)
    return b.add("SUB", [x, other], pot_scale_int16=False)


@settings(max_examples=12)
@given(st.integers(0, 2**32), st.sampled_from(["int8", "int16"]))
def test_tangled_graphs_have_litert_bytes(seed, dtype):
    draw = Draw(seed, dtype)
    b = GraphBuilder([draw.integer(4, 120), WIDTH], dtype)
    names = [b.input]
    for _ in range(40):
        names.append(add_random_node(b, draw, names))
    kept = names[3::6]
    b.add("CONCATENATION", kept, [sum(b.tensors[name].shape[0] for name in kept), WIDTH])
    assert_matches_litert(b.graph())


def test_views_and_steps_in_place_cost_no_memory():
    b = GraphBuilder([10, 80])
    x = b.add("TRANSPOSE", [b.input, b.constant([1, 0])], [80, 10])
    x = b.add("RESHAPE", [b.add("ELU", [x]), b.constant([8, 100])], [8, 100])
    x = b.add("ADD", [x, b.constant(np.arange(100), "int8", 0.01)])
    x = b.add("SLICE", [x, b.constant([2, 0]), b.constant([5, 100])], [5, 100])
    b.add("SUM", [x, b.constant([1])], [5], scale=2.0)
    program = generate_c(b.graph())
    assert [layer.op for layer in program.layers] == ["TRANSPOSE", "ELU", "ADD", "SUM"]
    assert program.arena_bytes == 800
    assert_matches_litert(b.graph())


def test_an_output_that_is_part_of_a_tensor_is_copied():
    graphs = []
    for computed in (False, True):
        b = GraphBuilder([4, 5])
        x = b.add("RELU", [b.input]) if computed else b.input
        b.add("SLICE", [x, b.constant([1, 0]), b.constant([2, 5])], [2, 5])
        graphs.append(b.graph())
    assert_matches_litert(graphs)
