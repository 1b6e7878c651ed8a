"""Models whose features, outputs or windows are of very different sizes."""

import numpy as np
import pytest
import torch
from torch import nn

from muforge_export.codegen import generate_c
from muforge_export.errors import ModelError
from muforge_export.network.evaluate import evaluate
from muforge_export.onnx_import import fit_windows, lower_onnx, run_float
from muforge_export.quantize import quantize_onnx
from muforge_export.quantize.calibration import beyond
from muforge_export.rewrites import simplify
from muforge_export.rewrites.ends import Affine, with_input_in_units, with_output_in_units
from muforge_export.tflite.checks import check_tflite
from muforge_export.tflite.reference import run_on_reals, run_reference
from muforge_export.tflite.write import write_tflite
from support.graphs import GraphBuilder
from support.host_c import SANITIZED, STRICT, run_checked
from support.torch_models import MODELS, Function, built, classifier, conv, exported, windows

CALIBRATION, UNSEEN = windows(96), windows(48, seed=1)
UNIT = np.array([[300], [5], [0.02], [1]], np.float32)
OFFSET = np.array([[101_300], [20], [0], [0]], np.float32)


def worst_output_db(quantized, model, given):
    expected = run_float(model, given).reshape(len(given), -1)
    noise = np.square(run_on_reals(quantized.tflite, given) - expected).mean(axis=0)
    return float(10 * np.log10(expected.var(axis=0) / noise).min())


def in_units(body):
    unit, offset = map(torch.from_numpy, (UNIT, OFFSET))
    return exported(nn.Sequential(Function(lambda x: (x - offset) / unit), built(body)))


READERS = {
    "dense": lambda: nn.Sequential(nn.Flatten(), nn.Linear(4 * 48, 3)),
    "padded": lambda: classifier(conv(padding=2), nn.ReLU()),
    "depthwise": lambda: classifier(conv(4, groups=4), nn.Tanh()),
    "pooled": lambda: classifier(nn.AvgPool1d(4), nn.Tanh()),
    "two readers": lambda: classifier(Function(lambda x, f: x + f(x).relu(), conv(4, 1))),
    "lstm": MODELS["lstm"],
}


@pytest.mark.parametrize("name", READERS)
def test_features_in_different_units_keep_their_precision(name):
    model = in_units(READERS[name])
    quantized = quantize_onnx(model, CALIBRATION * UNIT + OFFSET)
    assert quantized.record.feature_scales == ("input",)
    assert worst_output_db(quantized, model, UNSEEN * UNIT + OFFSET) > 24


def heads(x, first, second):
    return torch.cat([400 * first(x) + 1500, 1e-3 * (second(x) + 1).relu()], 1)


WRITERS = {
    "restored": lambda: Function(
        lambda x, f: f(x) * torch.tensor([400, 0.05]) + torch.tensor([1500, 0.3]), nn.LazyLinear(2)
    ),
    "heads": lambda: Function(heads, nn.LazyLinear(1), nn.LazyLinear(1)),
    "offset": lambda: Function(lambda x, f: f(x) + 960, nn.LazyLinear(1)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_outputs_of_different_sizes_keep_their_precision_in_int8(name):
    model = exported(built(lambda: nn.Sequential(nn.Flatten(), WRITERS[name]())))
    quantized = quantize_onnx(model, CALIBRATION, "int8")
    assert quantized.record.feature_scales == ("output",)
    assert worst_output_db(quantized, model, UNSEEN) > 24
    assert check_tflite(quantized.tflite) == quantized.tflite


def test_one_scale_stays_where_it_serves_and_for_a_decoder():
    assert not quantize_onnx(exported(built(READERS["dense"])), CALIBRATION).record.feature_scales
    given = CALIBRATION * UNIT + OFFSET
    assert not quantize_onnx(in_units(READERS["dense"]), given, frugal=True).record.feature_scales


@pytest.mark.parametrize("name", MODELS)
def test_a_change_of_units_keeps_the_function(name):
    model = exported(built(MODELS[name]))
    given = fit_windows(model, UNSEEN[:4])
    trace = evaluate(simplify(lower_onnx(model, given.shape[1:])), given)
    result, rng = trace.values[trace.network.output], np.random.default_rng(0)
    real, wanted = (
        Affine(*rng.uniform(0.5, 2, (2, 1, shape[1], *[1] * (len(shape) - 2))))
        for shape in (given.shape[1:], result.shape[1:])
    )
    network = simplify(with_input_in_units(with_output_in_units(trace, {0: wanted}), real))
    found = evaluate(network, (given - real.offset) / real.gain).outputs.reshape(result.shape)
    np.testing.assert_allclose(found, wanted.gain * result + wanted.offset, rtol=1e-3, atol=1e-3)


FIRMWARE = """
#include "model.h"
#include <stdio.h>
#include <stdlib.h>
int main(void) {
    float in[MODEL_INPUT_COUNT], out[MODEL_OUTPUT_COUNT];
    model_input_t input[MODEL_INPUT_COUNT];
    model_output_t output[MODEL_OUTPUT_COUNT];
    for (int offset = 0; fread(in, sizeof in, 1, stdin); offset = (offset + 1) % 16) {
        char *memory = malloc(MODEL_ARENA_BYTES + offset);
        model_quantize(in, input);
        model_invoke(input, output, memory + offset);
        model_dequantize(output, out);
        fwrite(out, sizeof out, 1, stdout);
        free(memory);
    }
    return 0;
}
"""


@pytest.mark.parametrize("scaled", [(), ("input", "output")])
@pytest.mark.parametrize("activations", ["int8", "int16"])
def test_firmware_goes_from_floats_to_the_hosts_floats_with_any_arena(
    scaled, activations, tmp_path
):
    def body():
        sizes = torch.tensor([1e6 if scaled else 1, 1])
        return nn.Sequential(conv(), nn.Flatten(), nn.LazyLinear(2), Function(lambda y: y * sizes))

    model = in_units(body) if scaled else exported(built(body))
    calibration, given = (x * UNIT + OFFSET if scaled else x for x in (CALIBRATION, UNSEEN.copy()))
    quantized = quantize_onnx(model, calibration, activations)
    assert quantized.record.feature_scales == scaled
    given[0], given[1] = 1e30, -1e30
    given[2] = quantized.graph.tensors[quantized.graph.input].scale * (np.arange(48) - 23.5)
    generate_c(quantized.graph).write(tmp_path)
    (tmp_path / "main.c").write_text(FIRMWARE)
    run_checked(["cc", *STRICT, *SANITIZED, *tmp_path.glob("*.c"), "-o", tmp_path / "main"])
    found = np.frombuffer(run_checked([tmp_path / "main"], input=given.tobytes()), np.float32)
    np.testing.assert_array_equal(found, run_on_reals(quantized.tflite, given).ravel())
    assert ("MODEL_INPUT_SCALE " in (tmp_path / "model.h").read_text()) == (not scaled)


def detector(squash):
    """Class 1 is a window of great power, and class 0 any other."""

    def scores(x):
        power = x.abs().mean((1, 2))[:, None]
        return torch.cat([x[:, 0, :1].tanh(), squash(power - 10)], 1)

    return exported(Function(scores))


@pytest.mark.parametrize("activations", ["auto", "int8"])
@pytest.mark.parametrize("squash", [lambda x: x, lambda x: 9 * x.tanh()])
def test_large_rare_windows_that_decide_the_class_are_kept(squash, activations):
    calibration, unseen = CALIBRATION.copy(), UNSEEN.copy()
    calibration[:6] *= 30
    unseen[:24] *= 30
    model = detector(squash)
    quantized = quantize_onnx(model, calibration, activations, "classification")
    expected = run_float(model, unseen).argmax(axis=1)
    assert quantized.record.windows.artefacts == 0 and 12 < expected.sum() <= 24
    assert np.mean(run_on_reals(quantized.tflite, unseen).argmax(axis=1) == expected) > 0.95


def test_a_large_window_is_left_out_where_that_keeps_its_output():
    calibration = CALIBRATION.copy()
    calibration[0] *= 1000
    model = exported(built(lambda: classifier(nn.Hardtanh(), conv())))
    counts = quantize_onnx(model, calibration, "int8").record.windows
    assert (counts.artefacts, counts.lost) == (1, 0)


def test_windows_that_a_sample_does_not_cover_are_found():
    given, outputs = windows(200) * UNIT, np.zeros((200, 1))
    given[150, 2] *= 20
    outputs[170] = 1
    assert {150, 170} <= set(beyond(given, outputs, np.arange(100))[:2])


@pytest.mark.parametrize(("steps", "gain"), [(8, 1e-9), (1000, 0.1)])
@pytest.mark.parametrize("activations", ["auto", "int8"])
def test_a_very_fine_or_long_softmax_deploys(steps, gain, activations):
    def attend(x):
        x = x.repeat(1, 1, 21)[..., :steps]
        return ((gain * x).softmax(-1) * x).sum(-1)

    model = exported(Function(attend))
    assert worst_output_db(quantize_onnx(model, CALIBRATION, activations), model, UNSEEN) > 15


def test_an_abort_in_litert_is_a_refusal_and_the_next_call_works():
    def softmax(length):
        b = GraphBuilder((1, length))
        b.add("SOFTMAX", [b.input], scale=1 / 256, zero_point=-128, beta=1.0)
        return run_reference(write_tflite(b.graph()), np.zeros((1, length), np.int8))

    with pytest.raises(ModelError, match="crashed with status"):
        softmax(1000)
    assert softmax(4).tolist() == [[[-64] * 4]]
