"""Files that muforge did not write: they give LiteRT's bytes, or a refusal with its cause."""

from contextlib import suppress

import flatbuffers
import numpy as np
import pytest
from ai_edge_litert import schema_py_generated as schema
from hypothesis import given, settings
from hypothesis import strategies as st

from muforge_export.codegen import generate_c
from muforge_export.errors import ModelError
from muforge_export.tflite.checks import MOST_FILE_BYTES, check_tflite, load_tflite
from muforge_export.tflite.read import read_tflite
from muforge_export.tflite.write import write_tflite
from support.graphs import GraphBuilder
from support.host_c import assert_file_matches_litert


def small_network():
    rng = np.random.default_rng(0)
    b = GraphBuilder([1, 4, 6, 2])
    x = b.add("PAD", [b.input, b.constant([[0, 0], [1, 0], [0, 1], [0, 0]])], [1, 5, 7, 2])
    weights = b.constant(rng.integers(-127, 128, [3, 2, 2, 2]), "int8", [0.01] * 3)
    bias = b.constant([5, -9, 100], "int32", [0.0005] * 3)
    steps = {"stride_h": 1, "stride_w": 1, "padding": "VALID"}
    x = b.add("CONV_2D", [x, weights, bias], [1, 4, 6, 3], scale=0.1, **steps)
    x = b.add("ADD", [x, b.add("ELU", [x])], scale=0.2)
    x = b.add("AVERAGE_POOL_2D", [x], [1, 3, 5, 3], filter_height=2, filter_width=2, **steps)
    x = b.add("MEAN", [x, b.constant([1])], [1, 5, 3])
    x = b.add("TRANSPOSE", [x, b.constant([0, 2, 1])], [1, 3, 5])
    x = b.add("RESHAPE", [x, b.constant([1, 15])], [1, 15])
    weights = b.constant(rng.integers(-127, 128, [2, 15]), "int8", 0.003)
    x = b.add("FULLY_CONNECTED", [x, weights, b.constant([1, 2], "int32", 0.0006)], [1, 2])
    b.add("SOFTMAX", [x], scale=1 / 256, zero_point=-128, beta=1.0)
    return write_tflite(b.graph())


VALID = small_network()


def edited(edit):
    """The valid file after `edit(model, subgraph)`."""
    model = schema.ModelT.InitFromPackedBuf(VALID, 0)
    edit(model, model.subgraphs[0])
    builder = flatbuffers.Builder(0)
    builder.Finish(model.Pack(builder), file_identifier=b"TFL3")
    return bytes(builder.Output())


REFUSALS = {
    "not a .tflite": b"",
    "cut short": VALID[: len(VALID) // 2],
    "larger than the limit": VALID + bytes(MOST_FILE_BYTES),
    "nothing has computed": edited(lambda _, g: g.operators.reverse()),
    "overwrites": edited(lambda _, g: g.operators.append(g.operators[-1])),
    "impossible scale": edited(lambda _, g: setattr(g.tensors[0].quantization, "scale", [0.0])),
    "limit is 16,777,216": edited(lambda _, g: setattr(g.tensors[0], "shape", [2**20] * 4)),
    "unknown length": edited(lambda _, g: setattr(g.tensors[0], "shapeSignature", [1, -1, 6, 2])),
    "CUSTOM 'FlexErf'": edited(lambda m, _: setattr(m.operatorCodes[0], "customCode", "FlexErf")),
    "LiteRT cannot run": edited(lambda _, g: setattr(g.operators[1].builtinOptions, "strideW", 0)),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_a_file_is_refused_by_cause(cause):
    with pytest.raises(ModelError, match=cause):
        generate_c(read_tflite(check_tflite(REFUSALS[cause])))


@pytest.mark.parametrize(
    ("op", "operand", "options", "cause"),
    [
        ("ADD", ([1, 2, 3], "int8", 0.1), {"fused_activation_function": "TANH"}, "TANH"),
        ("MUL", ([1, 2, 3], "int8"), {}, "no scale"),
        ("MUL", ([1, 2, 3], "int8", 1e20), {}, "scales differ"),
        ("TRANSPOSE", ([1, 1],), {}, "do not fit"),
        ("UNPACK", ([0],), {"axis": 2}, "no axis 2"),
    ],
)
def test_what_litert_does_not_check_is_refused(op, operand, options, cause):
    b = GraphBuilder([3, 3])
    b.add(op, [b.input, b.constant(*operand)], **options)
    with pytest.raises(ModelError, match=cause):
        generate_c(b.graph())


def test_a_file_that_crashes_litert_is_refused():
    """LiteRT aborts when a softmax's exponentials add up to 512 or more."""
    b = GraphBuilder([1, 2000], scale=1e-4)
    b.add("SOFTMAX", [b.input], scale=1 / 256, zero_point=-128, beta=1.0)
    with pytest.raises(ModelError, match="crashed"):
        check_tflite(write_tflite(b.graph()))


def test_placeholder_shapes_are_mended_and_other_files_left_alone():
    assert check_tflite(VALID) == VALID
    stale = edited(lambda _, g: setattr(g.tensors[2], "shape", [1, 1, 1, 1]))
    assert list(read_tflite(check_tflite(stale)).tensors.values())[2].shape == (1, 5, 7, 2)


@settings(max_examples=40)
@given(st.integers(0, 2**32))
def test_a_mutated_file_gives_c_or_a_refusal(seed):
    rng = np.random.default_rng(seed)
    content = bytearray(VALID)
    for position in rng.integers(len(content), size=rng.integers(1, 6)):
        content[position] = rng.choice([0, 1, 255, content[position] ^ 1, rng.integers(256)])
    with suppress(ModelError):
        assert (
            "model_invoke" in generate_c(read_tflite(check_tflite(bytes(content)))).files["model.c"]
        )


@pytest.mark.parametrize("name", ["eegtcnet", "sccnet", "stft_cnn", "mlperf_kws", "mlperf_ad"])
def test_a_converted_model_has_litert_bytes(name, fixtures):
    content, _ = load_tflite(fixtures / "models" / "tflite" / f"{name}.tflite")
    assert_file_matches_litert(content)
