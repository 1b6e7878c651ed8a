"""Every operator against LiteRT: on this computer under sanitizers, and on emulated cores."""

import numpy as np
import pytest

from muforge.device import load_board, run_on_device
from muforge_export.codegen import generate_c
from muforge_export.tflite.read import read_tflite
from muforge_export.tflite.reference import run_reference
from muforge_export.tflite.write import write_tflite
from support.graphs import GraphBuilder, random_inputs
from support.host_c import assert_matches_litert, run_on_host
from support.operator_cases import CASES, every_operator, make_graphs

EVERY_INT16 = np.arange(-(2**15), 2**15).astype(np.int16)


@pytest.mark.parametrize(("op", "dtype"), CASES)
def test_operator_has_litert_bytes(op, dtype):
    has_many_forms = op in ("ADD", "MUL", "MEAN", "BATCH_MATMUL", "SOFTMAX", "GATHER")
    assert_matches_litert(make_graphs(op, dtype, 5 if has_many_forms else 2))


@pytest.mark.parametrize(
    ("board", "dtype"), [("qemu-m0", "int8"), ("qemu-m4", "int16"), ("qemu-m55", "int8")]
)
def test_operators_have_litert_bytes_on_an_emulated_core(board, dtype, tmp_path):
    target = load_board(board)
    content = write_tflite(every_operator(dtype, seed=len(board)))
    graph = read_tflite(content)
    generate_c(graph, target.isa).write(tmp_path)
    inputs = random_inputs(graph, 4)
    result = run_on_device(tmp_path, "model", target, inputs)
    assert list(result.outputs) == [output.tobytes() for output in run_reference(content, inputs)]


def test_int16_multipliers_are_rounded_in_double_precision():
    """With these scales, a ratio in single precision moves a few of the 65,536 results."""
    graphs = []
    for op in ("RELU", "ABS", "LEAKY_RELU", "MUL"):
        b = GraphBuilder([2**16], "int16", scale=0.0003137)
        inputs = [b.input, b.constant(EVERY_INT16[::-1], "int16", 0.00007)][: 1 + (op == "MUL")]
        b.add(op, inputs, scale=0.0002911, **({"alpha": 0.7} if op == "LEAKY_RELU" else {}))
        graphs.append(b.graph())
    assert_matches_litert(graphs, inputs=[EVERY_INT16[None]] * len(graphs))


@pytest.mark.parametrize("op", ["ADD", "SUB"])
def test_quick_sums_agree_for_every_pair(op):
    a, other = np.indices((256, 256)).astype(np.int8)
    b = GraphBuilder([256, 256], scale=0.043117, zero_point=-7)
    b.add(op, [b.input, b.constant(other, "int8", 0.071893, 30)], scale=0.090271, zero_point=11)
    assert "mf_linear.h" in generate_c(b.graph()).files
    assert_matches_litert(b.graph(), inputs=a[None])


def test_a_float_island_is_one_table_named_after_it():
    b = GraphBuilder([50])
    x = b.add("ELU", [b.add("DEQUANTIZE", [b.input], dtype="float32")])
    b.add("QUANTIZE", [x], dtype="int8", scale=0.03)
    program = generate_c(b.graph())
    assert [(layer.op, layer.constant_bytes) for layer in program.layers] == [("ELU", 256)]
    del program.files["model.h"]  # whose helpers take and give floats
    assert not any("float" in text for text in program.files.values())


def test_float_input_rounds_halves_away_and_saturates():
    b = GraphBuilder([9], "float32", None)
    b.add("QUANTIZE", [b.input], dtype="int8", scale=1)
    values = [0.5, -0.5, 1.5, 2.5, 0.49999997, 1e30, -1e30, np.inf, np.nan]
    [output] = run_on_host([b.graph()], [np.array([values], np.float32)])
    assert output.tolist() == [[1, -1, 2, 3, 0, 127, -128, 127, -128]]


def test_uint8_ends():
    b = GraphBuilder([3, 100], "uint8", 1 / 255)
    x = b.add("QUANTIZE", [b.input], dtype="int8", scale=1 / 255, zero_point=-128)
    x = b.add("TRANSPOSE", [x, b.constant([1, 0])], [100, 3])
    b.add("QUANTIZE", [x], dtype="uint8", scale=1 / 200, zero_point=3)
    assert_matches_litert(b.graph())
