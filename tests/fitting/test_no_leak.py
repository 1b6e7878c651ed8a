"""Test trials choose nothing: no weight, epoch, filter, normalisation or quantization range."""

import numpy as np
import pytest

import muforge
from muforge_train.recipes import load_recipe
from support.signals import noise_trials

LEARNED = ("weights.safetensors", "frontend.json", "training.json", "model.onnx", "model.tflite")


@pytest.mark.parametrize("model", ["eegnet", "stft-cnn", "fbcsp"])
def test_other_test_trials_and_labels_change_nothing_that_is_learned(model, tmp_path):
    train = noise_trials(count=40, channels=3, sfreq=125.0, lead_s=0)
    changes = {"training.epochs": 6, "training.validation_share": 0.25, "training.patience": 1}
    recipe = load_recipe(model, overrides=changes)
    recipe.front_end.insert(2, {"stage": "align"})
    (tmp_path / "recipe.toml").write_text(recipe.to_toml())
    test = noise_trials(count=8, channels=3, sfreq=125.0, lead_s=0, seed=1)
    tests = {
        "honest": (test.signals, test.labels),
        "altered": (3 * test.signals[:6, ::-1] + 40, 1 - test.labels[:6]),
    }
    for name, given in tests.items():
        run = muforge.train(
            [(train.signals, train.labels)],
            test=[given],
            recipe=tmp_path / "recipe.toml",
            out=tmp_path / name,
            sfreq=125,
            unit="uV",
        )
        muforge.export(run)
    honest, altered = tmp_path / "honest", tmp_path / "altered"
    for file in LEARNED:
        assert (honest / file).read_bytes() == (altered / file).read_bytes(), file
    with np.load(honest / "windows.npz") as first, np.load(altered / "windows.npz") as second:
        assert not np.allclose(first["test"][:6], second["test"])
