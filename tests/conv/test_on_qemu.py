"""Every kernel of a convolution, dense or pool layer gives LiteRT's bytes on five cores."""

import pytest

from muforge.device import load_board, run_on_device
from muforge_export.codegen import generate_c
from muforge_export.tflite.read import read_tflite
from muforge_export.tflite.reference import run_reference
from muforge_export.tflite.write import write_tflite
from support import conv_cases as cases
from support.graphs import random_inputs

CORES = ["m0", "m4", "m7", "m33", "m55"]


def assert_matches_on(core, graph, folder, isa=None, flags=()):
    board = load_board(f"qemu-{core}")
    content = write_tflite(graph)
    generate_c(read_tflite(content), isa or board.isa).write(folder)
    inputs = random_inputs(graph, 4)
    strict = ["-std=c99", "-Wall", "-Wextra", "-Werror", *flags]
    result = run_on_device(folder, "model", board, inputs, cflags=strict)
    assert result.outputs == [output.tobytes() for output in run_reference(content, inputs)]


@pytest.mark.parametrize("dtype", ["int8", "int16"])
@pytest.mark.parametrize("core", ["m0", "m4", "m55"])
def test_random_layers_equal_litert(core, dtype, tmp_path):
    assert_matches_on(core, cases.many_cases(cases.KINDS[:-2], dtype, CORES.index(core)), tmp_path)


@pytest.mark.parametrize(("core", "dtype"), [("m7", "int8"), ("m33", "int16")])
def test_the_other_dsp_cores(core, dtype, tmp_path):
    assert_matches_on(core, cases.many_cases(cases.KINDS[:6], dtype, CORES.index(core)), tmp_path)


@pytest.mark.parametrize(
    ("core", "isa", "level"),
    [
        ("m4", "dsp", "-O0"),
        ("m55", "helium", "-Os"),
        ("m55", "dsp", "-Og"),
        ("m4", "helium", "-Os"),
    ],
)
def test_other_optimisation_levels_and_cores(core, isa, level, tmp_path):
    graph = cases.many_cases([*cases.KINDS[:6], cases.sliding, cases.residual], "int8", 5)
    assert_matches_on(core, graph, tmp_path, isa, [level])
