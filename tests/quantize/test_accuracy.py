"""The integer graph against ONNX Runtime, on windows that it was not calibrated on."""

import json
import time

import msgspec
import numpy as np
import pytest
import torch
from scipy.signal import firwin
from torch import nn

from muforge_export.errors import ModelError
from muforge_export.onnx_import import load_onnx
from muforge_export.quantization_record import QuantizationRecord
from muforge_export.quantize import quantize_onnx
from support.host_c import assert_matches_litert
from support.torch_models import (
    MODELS,
    Function,
    built,
    classifier,
    conv,
    exported,
    snr_db,
    windows,
)

CALIBRATION, UNSEEN = windows(96), windows(48, seed=1)


def activation_types(graph):
    return {tensor.dtype for tensor in graph.tensors.values() if tensor.data is None}


@pytest.mark.parametrize("name", MODELS)
def test_every_model_in_every_type(name):
    model = exported(built(MODELS[name]))
    for activations, least_db in (("int8", 15), ("auto", 24), ("int16", 35)):
        quantized = quantize_onnx(model, CALIBRATION, activations)
        assert snr_db(quantized.tflite, model, UNSEEN) > least_db
        allowed = {"int8", "int16"} if activations == "auto" else {activations}
        assert activation_types(quantized.graph) <= allowed
        stored = json.dumps(msgspec.to_builtins(quantized.record), allow_nan=False)
        assert msgspec.json.decode(stored, type=QuantizationRecord) == quantized.record


def test_the_c_of_quantized_models_gives_litert_s_bytes():
    names = ["shallow", "image", "strided", "statistics", "gru", "transformer", "upsampling"]
    graphs = [quantize_onnx(exported(built(MODELS[name])), CALIBRATION).graph for name in names]
    inputs = [graph.tensors[graph.input].quantize(UNSEEN[:4, None]) for graph in graphs]
    assert_matches_litert(graphs, inputs=inputs, flags=["-O0"])


@pytest.mark.parametrize("size", [3, 20, 1e4])
def test_one_artefact_does_no_harm(size):
    model = exported(built(MODELS["eegnet"]))
    spoilt = CALIBRATION.copy()
    spoilt[5, :, 10:20] *= size
    clean, dirty = (quantize_onnx(model, given, "int8") for given in (CALIBRATION, spoilt))
    assert snr_db(dirty.tflite, model, UNSEEN) > snr_db(clean.tflite, model, UNSEEN) - 2
    assert size < 20 or snr_db(dirty.plain_tflite, model, UNSEEN) < 15


def spread_channels(between, undo):
    """Two convolutions, with the channels between them a hundred times apart."""
    module = built(lambda: classifier(conv(), between, conv(), nn.Tanh()))
    gain = torch.logspace(0, 2, 6)
    with torch.no_grad():
        module[0].weight *= gain[:, None, None]
        module[0].bias *= gain
        module[2].weight /= undo(gain)[:, None]
    return exported(module)


@pytest.mark.parametrize(
    ("between", "undo"),
    [
        (nn.Sequential(nn.ReLU(), nn.MaxPool1d(2)), lambda gain: gain),
        (nn.Sequential(Function(torch.square), nn.AvgPool1d(8)), torch.square),
    ],
)
def test_equalisation_saves_channels_a_hundred_times_apart(between, undo):
    model = spread_channels(between, undo)
    quantized = quantize_onnx(model, CALIBRATION, "int8")
    assert snr_db(quantized.tflite, model, UNSEEN) > 20
    assert snr_db(quantized.plain_tflite, model, UNSEEN) < 12


def test_a_glitch_in_a_weak_channel_does_not_stop_its_equalisation():
    power = Function(lambda x: x.square().mean(-1).log())
    module = built(lambda: classifier(conv(4, 1, groups=4, bias=False), power))
    nn.init.ones_(module[0].weight).data[0] = 0.1
    glitch = CALIBRATION.copy()
    glitch[:, 0] /= 100
    glitch[3, 0] *= 300
    unseen = UNSEEN / np.array([[100], [1], [1], [1]], np.float32)
    model = exported(module)
    assert snr_db(quantize_onnx(model, glitch).tflite, model, unseen) > 20


def test_channels_that_cannot_be_equalised_become_int16():
    model = spread_channels(nn.ELU(), lambda gain: gain)
    quantized = quantize_onnx(model, CALIBRATION)
    assert snr_db(quantized.tflite, model, UNSEEN) > 24
    assert snr_db(quantized.plain_tflite, model, UNSEEN) < 12


def test_input_channels_a_thousand_times_apart():
    gain = np.logspace(0, 3, 4, dtype=np.float32)[:, None]
    module = built(lambda: classifier(conv(), nn.ReLU()))
    with torch.no_grad():
        module[0].weight /= torch.from_numpy(gain)
    model = exported(module)
    assert snr_db(quantize_onnx(model, CALIBRATION * gain).tflite, model, UNSEEN * gain) > 24


@pytest.mark.parametrize("unit", [1e-6, 1e4])
def test_the_unit_of_the_input_does_not_matter(unit):
    model = exported(nn.Sequential(Function(lambda x: x / unit), built(MODELS["shallow"])))
    assert snr_db(quantize_onnx(model, CALIBRATION * unit).tflite, model, UNSEEN * unit) > 24


def test_a_filter_keeps_out_a_strong_neighbouring_band():
    taps = torch.tensor(firwin(25, 0.6, pass_zero=False), dtype=torch.float32).expand(4, 1, 25)
    model = exported(Function(lambda x, w: nn.functional.conv1d(x, w, groups=4), taps.clone()))
    phases = np.random.default_rng(0).uniform(0, 7, (2, 96, 4, 1))
    calibration, unseen = (CALIBRATION + 100 * np.sin(0.3 * np.arange(48) + phases)).astype("f4")
    assert snr_db(quantize_onnx(model, calibration, "int16").tflite, model, unseen) > 30


def test_dead_channels_and_a_single_window():
    module = built(MODELS["time first"])
    with torch.no_grad():
        module[1].weight[0], module[1].weight[1], module[1].bias[2] = 0, 1e-20, -50
        module[1].weight[1, 0, 0] = 1
    model = exported(module)
    assert snr_db(quantize_onnx(model, CALIBRATION).tflite, model, UNSEEN) > 24
    assert snr_db(quantize_onnx(model, CALIBRATION[:1]).tflite, model, UNSEEN) > 5


def test_a_recurrent_layer_is_one_loop():
    graph = quantize_onnx(exported(built(MODELS["lstm"])), CALIBRATION).graph
    _, body = graph.with_bodies()
    assert [node.op for node in body.nodes].count("FULLY_CONNECTED") == 1


def test_the_result_is_repeatable_and_the_choice_is_checked():
    model = exported(built(MODELS["eegnet"]))
    assert quantize_onnx(model, CALIBRATION).tflite == quantize_onnx(model, CALIBRATION).tflite
    with pytest.raises(ModelError, match="auto, int8, int16"):
        quantize_onnx(model, CALIBRATION, "int4")


def test_time_grows_in_proportion_to_length():
    def block():
        return Function(lambda x, f: x + 0.1 * f(x).tanh(), conv(4, 3, padding=1))

    def seconds(blocks):
        model = exported(built(lambda: classifier(*(block() for _ in range(blocks)))))
        began = time.process_time()
        quantize_onnx(model, CALIBRATION[:24], "int8")
        return time.process_time() - began

    assert seconds(32) < 24 * seconds(4)


@pytest.mark.parametrize(("name", "samples"), [("eegnet", 1125), ("sccnet", 437)])
def test_large_tensors_stay_in_int8(fixtures, name, samples):
    model = load_onnx(fixtures / "models" / "bench" / f"{name}.onnx")
    given = np.load(fixtures / "models" / "bench" / f"windows_22x{samples}.npy")
    quantized = quantize_onnx(model, given)
    assert snr_db(quantized.tflite, model, given) > 20
    rows = quantized.record.tensors.values()
    assert [row.dtype for row in rows if row.op in ("INPUT", "CONV_2D")] == ["int8"] * 3
    assert any("of the output's error" in row.why for row in rows if row.is_int16)
