"""Every kernel of a convolution, dense or pool layer gives LiteRT's bytes on the host.

`benchmarks/equality.py` runs the same cases by the thousand.
"""

import re
from functools import cache

import numpy as np
import pytest

from muforge_export.codegen import generate_c
from muforge_export.codegen.generate import ISAS
from muforge_export.firmware_files import firmware_dir
from support import conv_cases as cases
from support.graphs import GraphBuilder
from support.host_c import STRICT, assert_matches_litert, run_checked
from support.planning import random_plans

TYPES = ["int8", "int16"]


@cache
def random_layers(dtype, repeats):
    return cases.many_cases(cases.KINDS[:-1] * repeats + [cases.odd_multiplier] * 4, dtype, repeats)


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize(("isa", "repeats"), [("dsp", 3), ("portable", 1), ("helium", 1)])
def test_random_layers_equal_litert(isa, repeats, dtype):
    assert_matches_litert(random_layers(dtype, repeats), isa)


def test_the_random_layers_reach_every_kernel_and_rounding():
    text = "".join(generate_c(random_layers(dtype, 3), "dsp").files["model.c"] for dtype in TYPES)
    kernels = {"mf_dsp_conv", "mf_dsp_depthwise", "mf_fir", "mf_channelwise", "mf_dense"}
    kernels |= {"mf_direct", "mf_binary_rows", "mf_matmul", "mf_matmul_direct"}
    kernels |= {"MF_INT8", "MF_INT16", "MF_OVERLAID", "MF_SLIDING", "MF_PAIRED"}
    roundings = {"MF_TWICE", "MF_TWICE_QUICK", "MF_ONCE", "MF_ONCE_QUICK", "MF_DOUBLE"}
    assert kernels | roundings | {"table", "rescale", "bias_int64"} <= set(re.findall(r"\w+", text))


@pytest.mark.parametrize(("isa", "dtype"), [("portable", "int16"), ("dsp", "int8")])
def test_specialised_kernels_build_without_warnings(isa, dtype):
    """Only an optimizing build sees each layer's constants, and sanitizers hide its warnings."""
    kinds = [*cases.KINDS[:6], cases.sliding, cases.elementwise, cases.product]
    assert_matches_litert(cases.many_cases(kinds, dtype, 1), isa, flags=["-O2"])


@pytest.mark.parametrize(
    ("isa", "kinds"),
    [
        ("dsp", [*cases.KINDS[:6], cases.sliding, cases.winograd, cases.product, cases.fusable]),
        ("portable", [cases.conv, cases.fir, cases.elementwise]),
        ("helium", [cases.spatial, cases.fir, cases.dense]),
    ],
    ids=["dsp", "portable", "helium"],
)
def test_no_kernel_reaches_past_its_buffers(isa, kinds):
    seed = ISAS.index(isa)
    graphs = [cases.single_case(kind, TYPES[(i + seed) % 2], seed) for i, kind in enumerate(kinds)]
    assert_matches_litert(graphs, isa)


@pytest.mark.parametrize(("isa", "repeats"), [("dsp", 5), ("portable", 2), ("helium", 2)])
def test_any_run_of_layers_can_be_tiled(isa, repeats):
    graph = cases.many_cases(cases.RUNS * repeats, "int8", ISAS.index(isa))
    optimize = "size" if isa == "helium" else "speed"
    with random_plans(0):
        text = generate_c(graph, isa, optimize=optimize).files["model.c"]
        assert text.count("mf_fusion(") >= 2 * repeats and ".join" in text
        assert ("mf_dsp_winograd" in text) == (isa == "dsp")
        assert_matches_litert(graph, isa, optimize=optimize)


@pytest.mark.parametrize("dtype", TYPES)
def test_dense_layers_round_near_halves_as_doubles_do(dtype):
    """With a scale of 1/98, the double nearest to 49/98 is below a half, and to 147/98 is not."""
    builder = GraphBuilder((256, 1), dtype, scale=1.0)
    weights = builder.constant([[1], [7], [49]], "int8", 1.0)
    builder.add("FULLY_CONNECTED", [builder.input, weights, ""], (256, 3), scale=98.0)
    every_value = np.arange(-128, 128).astype(dtype).reshape(1, 256, 1)
    assert_matches_litert(builder.graph(), inputs=every_value)


def test_an_int8_dense_layer_rounds_every_sum_as_litert_does():
    """Two inputs with weights 127 and 1 give every sum from -16,384 to 16,256."""
    scales = np.random.default_rng(0).uniform(0.004, 0.2, 24)
    builder = GraphBuilder((65536, 2), scale=0.731)
    weights = builder.constant([[127, 1]] * 24, "int8", [2**-7, *scales[1:]])
    builder.add("FULLY_CONNECTED", [builder.input, weights, ""], (65536, 24), None, 0.731, -9)
    assert "MF_ONCE_QUICK," in generate_c(builder.graph()).files["model.c"]
    pairs = np.arange(65536, dtype=np.uint16).view(np.int8).reshape(1, 65536, 2)
    assert_matches_litert(builder.graph(), inputs=pairs)


@pytest.mark.parametrize("taps", [64, 65])
def test_a_fir_filter_at_the_limit_of_its_fields(taps):
    """64 taps of 127 are the most for which sums of -128 stay within 21 bits."""
    layers = cases.Layers(GraphBuilder((1, 1, 90, 2)), np.random.default_rng(0))
    options = {"gain": 5e-5, "fused_activation_function": "NONE", "same": True}
    layers.depthwise(layers.builder.input, 2, (1, taps), weights=[127, -127] * 2, **options)
    assert_matches_litert(layers.builder.graph(), "dsp")


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("isa", ISAS)
def test_all_kernel_files_can_share_one_model_in_any_order(isa, order):
    paths = sorted((firmware_dir() / "kernels").rglob("mf_*.h"))
    others = r"mf_(helium|portable|conv\.h)" if isa == "dsp" else "mf_(dsp|helium|portable)"
    names = [path.name for path in paths if not re.match(others, path.name)]
    flags = [f'-DMF_LOOPS="mf_{isa}.h"', *{f"-I{path.parent}" for path in paths}]
    source = "".join(f'#include "{name}"\n' for name in names[::order]).encode()
    run_checked(["cc", *STRICT, *flags, "-fsyntax-only", "-xc", "-"], input=source)
