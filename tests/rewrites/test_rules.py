"""Each rule by itself against ONNX Runtime, and all together on random chains of layers."""

import numpy as np
import onnx
import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from onnx import helper, numpy_helper
from torch import nn

from muforge_export.network.evaluate import evaluate
from muforge_export.onnx_import import load_onnx, lower_onnx
from muforge_export.rewrites import LATE_RULES, RULES, simplify
from muforge_export.rewrites.engine import apply_rules
from support.torch_models import (
    MODELS,
    Function,
    after_conv,
    assert_same_function,
    built,
    classifier,
    conv,
    exported,
    windows,
)

SHAPE = (1, 4, 48)


def time_major():
    rows = Function(lambda x: x.reshape(-1, 1, 48, 4))
    return classifier(rows, nn.Conv2d(1, 3, (5, 4)), nn.ELU())


EXAMPLES = {
    "join_reshapes": lambda: time_major()[:2],
    "reshape_last": time_major,
    "fold_padding": MODELS["eegnet"],
    "fold_constants": MODELS["standardised"],
    "gelu_from_erf": lambda: classifier(conv(), nn.GELU()),
    "join_crops": lambda: after_conv(lambda x: x[..., 2:][..., ::3]),
    "crop_operands": MODELS["residual"],
    "crop_one_part": lambda: after_conv(lambda x: torch.cat([x, x.tanh()], 1)[:, 7:9]),
    "crop_before_convolution": MODELS["residual"],
    "last_step_only": MODELS["lstm"],
    "spatial_filter_first": MODELS["eegnet"],
    "merge_convolutions": MODELS["shallow"],
    "pool_by_stride": MODELS["sinc"],
    "gain_after_pool": MODELS["image"],
    "max_pool_first": MODELS["time first"],
    "whole_pool_as_mean": lambda: classifier(conv(), nn.ReLU(), nn.AvgPool1d(44)),
    "time_along_width": time_major,
    "erf_as_tanh": MODELS["rare activations"],
}


@pytest.mark.parametrize("rule", RULES + LATE_RULES, ids=lambda rule: rule.__name__)
def test_a_rule_matches_and_keeps_the_function(rule):
    model = exported(built(EXAMPLES[rule.__name__]), opset=17)
    others = [other for other in RULES + LATE_RULES if other is not rule]
    network, matches = lower_onnx(model, SHAPE), []

    def watched(sweep, layer):
        matches.append(rule(sweep, layer))
        return matches[-1]

    network = apply_rules(network, [watched])
    if not any(matches):  # Its pattern appears only after other rules.
        network = apply_rules(apply_rules(network, others), [watched])
    assert any(matches)
    assert_same_function(network, model, windows(4), tolerance=1e-3)


@st.composite
def chains(draw):
    """An ONNX model of convolutions, pools, pads, crops and activations, with any geometry."""
    rng = np.random.default_rng(draw(st.integers(0, 99)))
    shape = [1, draw(st.sampled_from([1, 2])), draw(st.sampled_from([1, 4, 9])), 20]
    first, nodes, constants = list(shape), [], []

    def pair(*choices):
        return [draw(st.sampled_from(choices)) if size > 1 else choices[0] for size in shape[2:]]

    def add(op, *arrays, **attributes):
        names = [f"c{len(constants) + i}" for i in range(len(arrays))]
        constants.extend(map(numpy_helper.from_array, arrays, names))
        inputs, output = [f"t{len(nodes)}", *names], [f"t{len(nodes) + 1}"]
        nodes.append(helper.make_node(op, inputs, output, **attributes))

    def slide(op, *arrays, kernel, dilations=(1, 1), **attributes):
        strides = pair(1, 1, 2, 3)
        pads = [
            min(pad, size - 1)
            for _ in "ab"
            for pad, size in zip(pair(0, 0, 1, 2), kernel, strict=True)
        ]
        extra = {"dilations": dilations} if op == "Conv" else {}
        add(op, *arrays, kernel_shape=kernel, strides=strides, pads=pads, **extra, **attributes)
        for axis in (0, 1):
            room = (
                shape[2 + axis] + pads[axis] + pads[2 + axis] - (kernel[axis] - 1) * dilations[axis]
            )
            assume(room > 0)
            shape[2 + axis] = (room - 1) // strides[axis] + 1

    kinds = ["Conv"] * 4 + ["AveragePool", "MaxPool", "Elu", "Pad", "Slice", "Mul", "Transpose"]
    for op in ["Conv", *draw(st.lists(st.sampled_from(kinds), min_size=1, max_size=4))]:
        if op == "Conv":
            groups, kernel = draw(st.sampled_from([1, shape[1]])), pair(1, 1, 2, 3)
            size = (groups * draw(st.integers(1, 3)), shape[1] // groups, *kernel)
            bias = rng.standard_normal(size[0], np.float32) * draw(st.sampled_from([0, 1]))
            weights = rng.standard_normal(size, np.float32)
            slide(op, weights, bias, kernel=kernel, dilations=pair(1, 1, 2), group=groups)
            shape[1] = size[0]
        elif op.endswith("Pool"):
            slide(op, kernel=pair(1, 2, 3))
        elif op == "Pad":
            add(op, np.array([0, 0, 0, 2, 0, 0, 1, 0]))
            shape[2:] = shape[2] + 1, shape[3] + 2
        elif op == "Slice":
            axis, step = draw(st.integers(1, 3)), draw(st.integers(1, 2))
            start = draw(st.integers(0, shape[axis] - 1))
            stop = draw(st.integers(start + 1, shape[axis]))
            add(op, *np.array([[start], [stop], [axis], [step]]))
            shape[axis] = len(range(start, stop, step))
        elif op == "Transpose":
            perm = [0, *draw(st.permutations([1, 2, 3]))]
            add(op, perm=perm)
            shape[:] = [shape[axis] for axis in perm]
        else:
            add(op, *[rng.standard_normal((shape[1], 1, 1), np.float32)] * (op == "Mul"))
    ends = [
        [helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, dims)]
        for name, dims in (("t0", first), (f"t{len(nodes)}", shape))
    ]
    graph = helper.make_graph(nodes, "chain", *ends, constants)
    model = helper.make_model(graph, opset_imports=[helper.make_opsetid("", 18)], ir_version=10)
    return model, rng.standard_normal((3, *first), np.float32)


@settings(max_examples=150)
@given(chains())
def test_random_chains_keep_their_function(chain):
    model, inputs = chain
    assert_same_function(simplify(lower_onnx(model, inputs.shape[1:])), model, inputs)


@pytest.mark.parametrize("name", ["image", "transformer", "gru", "statistics", "padding"])
def test_gradients_match_finite_differences(name):
    network = simplify(lower_onnx(exported(built(MODELS[name])), SHAPE))
    x, step = windows(16), 1e-3 * windows(16, seed=1)
    trace = evaluate(network, x)
    gradient = trace.gradients(np.ones(trace.outputs.shape))[network.input]
    change = (evaluate(network, x + step).outputs - evaluate(network, x - step).outputs).sum(1)
    predicted = 2 * (gradient[:, 0] * step).sum((1, 2))
    assert np.median(np.abs(predicted - change)) < 0.01 * np.abs(change).mean()


@pytest.mark.parametrize(
    ("path", "shape", "most_macs"),
    [
        ("bench/eegnet", (1, 22, 1125), 1_630_000),
        ("bench/eegtcnet", (1, 22, 1125), 1_080_000),
        ("braindecode/SCCNet", (1, 3, 1000), 1_470_000),
        ("braindecode/ATCNet", (1, 3, 1000), 5_100_000),
    ],
)
def test_published_networks_get_cheaper(fixtures, path, shape, most_macs):
    model = load_onnx(fixtures / "models" / f"{path}.onnx")
    network = simplify(lower_onnx(model, shape))
    assert network.macs <= most_macs
    assert_same_function(network, model, np.random.default_rng(0).standard_normal((2, *shape)))
