"""A user's PyTorch module, .onnx or .tflite on its way to the emulated chip."""

import json
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch import nn

import muforge

WINDOWS = np.random.default_rng(0).standard_normal((60, 3, 40)).astype(np.float32)


def network(outputs=3):
    torch.manual_seed(0)
    layers = [nn.Conv1d(3, 4, 5), nn.ELU(), nn.AvgPool1d(4), nn.Flatten(), nn.Linear(36, outputs)]
    return nn.Sequential(*layers).eval()


def outputs_of(module, windows):
    return module(torch.from_numpy(windows)).detach().numpy()


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    out = tmp_path_factory.mktemp("own") / "run"
    return muforge.export(network(), calibrate=WINDOWS[:40], out=out)


def test_without_labels_there_is_agreement_and_a_warning(exported):
    report = muforge.verify(exported)
    assert report["accuracy"] == {"float": None, "quantized": None, "device": None}
    assert report["agreement"] > 0.9 and report["scores"]["device"]["snr_db"] > 20
    assert "40 of the windows measured on were also calibration windows" in report["warnings"][0]
    with pytest.raises(muforge.InputError, match="lacks labels"):
        muforge.verify(exported, max_drop=1)


def test_with_labels_there_is_accuracy(exported, tmp_path, command):
    labels = np.array(["a", "b", "c"])[outputs_of(network(), WINDOWS[40:]).argmax(axis=1)]
    labels[:5] = np.where(labels[:5] == "a", "b", "a")
    for name, array in {"fit": WINDOWS[:40], "test": WINDOWS[40:], "labels": labels}.items():
        np.save(tmp_path / f"{name}.npy", array)
    status, _ = command(
        *["export", exported / "model.onnx", "--out", tmp_path / "run", "--classes", "a,b,c"],
        *["--calibrate", tmp_path / "fit.npy", "--test", tmp_path / "test.npy"],
        *["--labels", tmp_path / "labels.npy"],
    )
    assert status == 0
    report = muforge.report(tmp_path / "run")
    assert (report["accuracy"]["float"], report["measured_on"]) == (0.75, "windows of test.npy")
    assert not any("calibration" in warning for warning in report["warnings"])


def test_a_lone_output_is_a_score_for_the_second_class(tmp_path):
    labels = outputs_of(network(1), WINDOWS)[:, 0] > 0
    assert 0 < labels.sum() < len(labels)
    run = muforge.export(network(1), calibrate=WINDOWS, labels=labels, out=tmp_path)
    assert muforge.report(run)["accuracy"]["float"] == 1


def test_a_tflite_needs_no_data_and_no_torch(exported, tmp_path):
    script = (
        "import sys, muforge;"
        "muforge.verify(muforge.export(muforge.export(sys.argv[1]), board='qemu-m55'));"
        "assert not {'torch', 'mne', 'onnxruntime'} & set(sys.modules)"
    )
    subprocess.run(
        [sys.executable, "-c", script, exported / "model.tflite"], cwd=tmp_path, check=True
    )
    report = json.loads((tmp_path / "runs" / "model" / "report.json").read_text())
    assert (report["verdict"], report["board"]) == ("passed", "qemu-m55")
    assert (report["measured_on"], report["agreement"]) == ("seeded random inputs", None)


def test_windows_on_another_scale_than_a_tflites_are_refused(exported, tmp_path):
    tflite = exported / "model.tflite"
    assert muforge.report(muforge.export(tflite, test=WINDOWS, out=tmp_path))["trials"] == 60
    with pytest.raises(muforge.InputError, match="Give real values"):
        muforge.export(tflite, test=np.rint(40 * WINDOWS), out=tmp_path)


def test_an_import_never_replaces_a_trained_run(exported, run):
    with pytest.raises(muforge.InputError, match="holds a trained model"):
        muforge.export(exported / "model.tflite", out=run)


@pytest.mark.parametrize(
    ("windows", "cure"), [(WINDOWS.transpose(0, 2, 1), "Transpose it"), (WINDOWS[:, :2], "Save an")]
)
def test_windows_of_another_shape_than_an_onnx_models_are_refused(
    exported, windows, cure, tmp_path
):
    with pytest.raises(muforge.InputError, match=rf"{cure}.* \(windows, 3, 40\)"):
        muforge.export(exported / "model.onnx", calibrate=windows, out=tmp_path)
