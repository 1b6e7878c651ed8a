"""What it takes to pass, and what is said otherwise."""

import json
import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy.stats import binom
from torch import nn

import muforge
from muforge.reporting.outputs import Outputs
from muforge.reporting.statistics import beats_chance, clearly_over
from muforge.reporting.verdict import clear_losses
from muforge_export.fidelity import Meaning, guess_task
from support.torch_models import Function

RNG = np.random.default_rng(0)
X = RNG.standard_normal((300, 4)).astype(np.float32)


def losses(exact, found, labels=None, targets=None, **meaning):
    by_model = {"float": exact, "quantized": found}
    meaning = Meaning(**{"task": guess_task(exact)} | meaning)
    return " ".join(
        clear_losses(Outputs(by_model, labels, np.arange(len(exact)), targets, meaning), "abc")
    )


@pytest.mark.parametrize(
    ("counts", "lost", "said"),
    [
        ((100, 100, 0), range(0, 200, 25), "Accuracy falls from 100.0 % in float to 96.0 %"),
        ((20, 20, 0), range(2), ""),  # 5 points, which 40 trials cannot tell from luck
        ((1000, 1000, 0), range(0, 2000, 100), ""),  # clear, but 1 point
        ((500, 500, 10), range(1000, 1010), "The recall of class c falls from 100.0 %"),
    ],
)
def test_a_loss_fails_if_it_is_over_two_points_and_clear(counts, lost, said):
    labels = np.repeat(np.arange(3), counts)
    exact = np.eye(3)[labels]
    found = exact.copy()
    found[lost] = np.roll(found[lost], 1, axis=1)
    text = losses(exact, found, labels)
    assert text.startswith(said) and bool(text) == bool(said)


def test_without_labels_each_output_and_each_window_counts():
    exact = X[:, :2] * [400, 0.05] + [1500, 0.3]
    assert not losses(exact, exact + X[:, 2:] * [20, 0.002])
    assert losses(exact, exact * [1, 0]).startswith("Output 1 has lost its signal")
    stray = np.vstack([X[:, :2] + [20, 0], [[0, 20]]])
    assert "lost its signal" in losses(stray, np.rint(stray / 4) * 4)
    wild = np.vstack([X[:, :1], [[1e4]]])
    assert "Output 0" in losses(wild, np.rint(wild / 40) * 40)
    assert not losses(wild, np.clip(wild, -5, 5))


def test_a_class_that_never_wins_has_no_signal_to_lose():
    exact = torch.tensor(X[:, :3] * 3 - [0, 0, 20]).softmax(1).numpy()
    assert not losses(exact, np.rint(exact * 256) / 256, probabilities=True)


def test_a_regression_fails_on_a_clear_loss_of_fit():
    exact, targets = X[:, :1], X[:, :1] + 0.1 * X[:, 1:2]
    assert not losses(exact, exact + 0.05 * X[:, 2:3], targets=targets)
    assert "points of R²" in losses(exact, exact + 0.2 * X[:, 2:3], targets=targets)


def test_the_binomial_test_is_scipys():
    counts = np.arange(31)
    expected = binom.sf(counts - 1, 400, 0.02) < 0.025 / len(counts)
    assert clearly_over(counts, 400, 0.02).tolist() == expected.tolist()


def test_finding_a_rare_class_is_better_than_chance_and_one_answer_is_not():
    labels = np.repeat([0, 1], [180, 20])
    assert beats_chance(np.arange(200) % 7 > 0, labels)
    assert not beats_chance(labels == 0, labels)
    assert not beats_chance(np.arange(200) % 2 > 0, labels)


def test_a_class_that_calibration_lacks_fails_and_the_tensor_is_named(tmp_path, command, capsys):
    module = Function(lambda x: torch.cat([x[:, :1].tanh(), x[:, 1:2].abs() - 20], 1))
    test = X[100:] * np.where(np.arange(200) < 20, 100, 1)[:, None].astype(np.float32)
    labels = module(torch.from_numpy(test)).argmax(1).numpy()
    run = muforge.export(module, calibrate=X[:100], test=test, labels=labels, out=tmp_path)
    assert "`muforge verify` will fail" in capsys.readouterr().err
    status, said = command("verify", run, "--trials", 2)
    assert status == 1
    assert "input) is clipped. Export again with --calibrate" in said
    assert command("verify", run, "--max-drop", 20)[0] == 0
    report = json.loads((run / "report.json").read_text())
    recall = report["scores"]["device"]["recall"]
    assert recall["0"] == 1 and recall["1"] < 0.5
    assert report["scores"]["device"]["balanced_accuracy"] == (1 + recall["1"]) / 2
    assert "is clipped" in report["warnings"][-1]


def test_a_hidden_tensor_that_int8_cannot_hold_is_named_with_its_cure(tmp_path):
    module = Function(lambda x: (x[:, :1].tanh() + 30 * x[:, 1:2]) - 30 * x[:, 1:2])
    run = muforge.export(module, calibrate=X, activations="int8", out=tmp_path)
    with pytest.raises(muforge.VerificationError, match=r"lost its signal.*--activations auto"):
        muforge.verify(run, trials=2)
    assert json.loads((run / "culprit.json").read_text())["op"] not in ("INPUT", "TANH")
    assert muforge.verify(muforge.export(run), trials=2)["verdict"] == "passed"


def test_the_verdicts_line_tells_of_chance_and_of_no_float_form(tmp_path, capsys):
    torch.manual_seed(0)
    run = muforge.export(nn.Linear(4, 2), calibrate=X, out=tmp_path / "float")
    labels = np.arange(len(X)) % 2
    run = muforge.export(run / "model.tflite", test=X, labels=labels, out=tmp_path / "integer")
    muforge.verify(run, trials=2)
    line = "assed, but never compared with float and no better than chance"
    assert line in capsys.readouterr().out and line in (run / "report.html").read_text()


@pytest.mark.parametrize("rounding", [lambda y: y, np.rint])
def test_a_regression_takes_real_labels_and_has_errors_in_its_unit(rounding, tmp_path):
    targets = rounding(10 * X[:, 0] + 96 + 2 * X[:, 1])
    module = Function(lambda x: 10 * x[:, :1] + 96)
    run = muforge.export(module, calibrate=X, labels=targets, out=tmp_path)
    report = muforge.report(run)
    assert (report["task"], report["classes"], report["agreement"]) == ("regression", [], None)
    [output] = report["outputs"]
    assert output["rmse"]["quantized"] == pytest.approx(2, rel=0.1) and output["rms_error"] < 0.2
    assert not report["caveats"] and "<svg" in (run / "report.html").read_text()


@pytest.mark.parametrize("activations", ["auto", "int8"])
@pytest.mark.parametrize("name", ["rare_falls", "sensor_units", "two_units", "regression"])
def test_users_models_that_once_passed_broken_are_kept(name, activations, fixtures, tmp_path):
    model = fixtures / "cases" / "models" / f"{name}.onnx"
    files = {"calibrate": "cal", "test": "test", "labels": "labels"}
    data = {key: model.with_name(f"{name}_{end}.npy") for key, end in files.items()}
    data = {key: path for key, path in data.items() if path.exists()}
    report = muforge.report(muforge.export(model, activations=activations, out=tmp_path, **data))
    assert not report["warnings"]
    if "labels" in data:
        assert report["accuracy"]["quantized"] >= report["accuracy"]["float"] - 0.01 > 0.97
    else:
        assert report["task"] == "regression"
        assert min(output["snr_db"] for output in report["outputs"]) > 30


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_full_disk_is_one_line_and_status_2(finished, tmp_path):
    def limit():
        import resource

        resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))

    out = tmp_path / "full"
    arguments = [sys.executable, "-m", "muforge", "export", finished / "model.tflite", "--out", out]
    done = subprocess.run(arguments, preexec_fn=limit, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert f"Cannot write {out}: File too large" in done.stderr and not out.exists()
