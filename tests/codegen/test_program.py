"""The generated files as a firmware engineer meets them."""

import shutil
import subprocess
from dataclasses import replace

import pytest

from muforge_export.codegen import generate_c
from muforge_export.errors import ModelError
from support.graphs import GraphBuilder
from support.host_c import STRICT, assert_matches_litert, run_checked
from support.operator_cases import every_operator

M4 = ["-mcpu=cortex-m4", "-mthumb"]


def small_graph():
    b = GraphBuilder([2, 9])
    b.add("SOFTMAX", [b.add("ELU", [b.input])], scale=1 / 256, zero_point=-128, beta=1.0)
    return b.graph()


@pytest.mark.parametrize(
    ("command", "dtype"),
    [
        (["arm-none-eabi-gcc", *M4, "-Os", "-mfloat-abi=soft"], "int8"),
        (["arm-none-eabi-gcc", *M4, "-O0", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"], "int16"),
        (["clang", "-O2"], "int8"),
    ],
)
def test_the_c_is_clean_and_needs_only_memory_routines(command, dtype, tmp_path):
    if shutil.which(command[0]) is None:
        pytest.skip(f"needs {command[0]}")
    generate_c(every_operator(dtype), "dsp").write(tmp_path)
    run_checked([*command, *STRICT, "-Wshadow", "-c", "model.c"], cwd=tmp_path)
    lister = "arm-none-eabi-nm" if "arm" in command[0] else "nm"
    lines = run_checked([lister, "model.o"], cwd=tmp_path).decode().splitlines()
    symbols = [line.split()[-2:] for line in lines]
    foreign = {name.lstrip("_") for kind, name in symbols if kind == "U"}
    assert all(name.startswith(("mem", "aeabi", "stack_chk", "GLOBAL")) for name in foreign)
    assert [name.lstrip("_") for kind, name in symbols if kind in "TDBRCb"] == ["model_invoke"]


def test_two_models_link_into_a_cpp_program(tmp_path):
    for prefix in ("left", "right"):
        generate_c(small_graph(), prefix=prefix).write(tmp_path)
    (tmp_path / "main.cpp").write_text(
        """
        #include "left.h"
        #include "right.h"
        int main() {
            alignas(16) char arena[LEFT_ARENA_BYTES];
            left_input_t input[LEFT_INPUT_COUNT] = {90};
            right_output_t a[RIGHT_OUTPUT_COUNT], b[RIGHT_OUTPUT_COUNT];
            left_invoke(input, a, arena);
            right_invoke(input, b, arena);
            return !(a[0] == b[0] && (a[0] - LEFT_OUTPUT_ZERO_POINT) * LEFT_OUTPUT_SCALE > 0.9f);
        }
        """
    )
    run_checked(["cc", "-c", "left.c", "right.c"], cwd=tmp_path)
    run_checked(["c++", "-std=c++11", *STRICT[1:], "main.cpp", "left.o", "right.o"], cwd=tmp_path)
    run_checked([tmp_path / "a.out"])


@pytest.mark.parametrize("name", ["*/ #error x /*", "a\n#error\\", "??/\n", "naïve \0 %s {x}"])
def test_tensor_names_stay_comments(name):
    graph = small_graph()
    last = replace(graph.nodes[-1], outputs=(name,))
    tensors = graph.tensors | {name: replace(graph.tensors[graph.output], name=name)}
    assert_matches_litert(
        replace(graph, tensors=tensors, nodes=(*graph.nodes[:-1], last), outputs=(name,))
    )


@pytest.mark.parametrize(
    "prefix", ["", "9a", "a-b", "../a", "a\n", "é", "mf_x", "string", "a" * 41]
)
def test_a_prefix_that_c_cannot_take_is_refused(prefix):
    with pytest.raises(ModelError, match="name"):
        generate_c(small_graph(), prefix=prefix)


def test_every_unsupported_node_is_named_in_one_message():
    b = GraphBuilder([2, 9])
    first = b.add("REDUCE_PROD", [b.input, b.constant([0])], [9])
    second = b.add("CUMSUM", [first, b.constant(0)])
    with pytest.raises(ModelError, match=f"(?s)REDUCE_PROD: .* at {first}.*CUMSUM: .* at {second}"):
        generate_c(b.graph())


def test_several_ends_are_members_of_structs_under_names_that_c_allows():
    b = GraphBuilder([3])
    wide = b.tensor([3], "int16", b.tensors[b.input].quantization)
    outputs = b.add("ADD", [b.input, b.input]), b.add("ABS", [wide]), b.input
    graph = replace(b.graph(), inputs=(b.input, wide), outputs=outputs)
    for old, new in zip(graph.tensors, ["serving_default_int:0", "7", "a*/b", "A.b"], strict=True):
        graph = graph.renamed(old, new)
    members = [end.member for end in generate_c(graph).ends]
    assert members == ["int_input", "input7", "a_b", "a_b_2", "int_output"]
    assert_matches_litert(graph)


def test_constants_are_named_after_their_layer():
    source = generate_c(small_graph()).files["model.c"]
    assert "int8_t layer0_table[256]" in source
    assert "int32_t layer1_softmax_int8[256]" in source


def test_small_layers_of_one_kind_share_their_code():
    b = GraphBuilder([20])
    x = b.input
    for step in range(30):
        x = b.add("ADD", [x, b.constant(range(step, step + 20), "int8", 0.01)], scale=1 + step / 9)
    assert generate_c(b.graph()).files["model.c"].count("MF_LAYER") == 1
    assert_matches_litert(b.graph())


@pytest.mark.skipif(not shutil.which("clang"), reason="needs clang")
@pytest.mark.parametrize(("target", "message"), [("msp430", "32 bits"), ("armeb", "little-endian")])
def test_a_target_that_would_answer_wrongly_does_not_compile(target, message, tmp_path):
    builder = GraphBuilder([50])
    builder.add("LOGISTIC", [builder.input], scale=1 / 256, zero_point=-128)
    generate_c(builder.graph()).write(tmp_path)
    (tmp_path / "string.h").touch()
    command = ["clang", f"--target={target}-none-elf", "-ffreestanding", "-I.", "-E", "model.c"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode and message in done.stderr
