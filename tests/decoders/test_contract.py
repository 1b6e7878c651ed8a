"""What every decoder promises, under both of its recipes."""

import re

import numpy as np
import onnxruntime
import pytest

import muforge
from muforge_train.errors import DataError
from muforge_train.fitting import load_trained, train_decoder
from muforge_train.recipes import MODELS, load_recipe
from muforge_train.recordings import ReadOptions, read_trials
from muforge_train.sizes import describe_decoders
from support.signals import noise_trials

ONE_EPOCH = {"training.epochs": 1}


@pytest.mark.parametrize("model", MODELS)
def test_saved_and_exported_decoder_is_the_trained_one(model, tmp_path):
    trials = noise_trials(count=12, channels=5, sfreq=160.0, seconds=2.5, classes=3)
    trained = train_decoder(trials, load_recipe(model, overrides={"training.epochs": 2}))
    assert trained.front_end.causal
    logits = trained.predict(trials)
    assert logits.shape == (12, 3)
    assert logits.std(axis=0).min() > 0

    trained.save(tmp_path)
    loaded = load_trained(tmp_path)
    np.testing.assert_array_equal(loaded.predict(trials), logits)
    assert (loaded.recipe, loaded.history) == (trained.recipe, trained.history)

    exported = loaded.to_onnx()
    assert b".py" not in exported
    session = onnxruntime.InferenceSession(exported)
    outputs = [session.run(None, {"input": w[None]})[0][0] for w in trained.windows(trials)]
    np.testing.assert_allclose(outputs, logits, atol=1e-4 * np.abs(logits).max())


@pytest.mark.parametrize("name", ["device", "paper"])
@pytest.mark.parametrize("model", MODELS)
def test_trains_on_real_trials(model, name, fixtures):
    recipe = load_recipe(model, name, ONE_EPOCH)
    options = ReadOptions(sfreq=250, default_window=recipe.default_window)
    trials = read_trials([fixtures / "data/bci-iv-2b/B0401T.mat"], options).take(np.arange(10))
    if model == "shnn":
        assert trials.start_s == 0  # this copy has nothing before the cue
    assert np.isfinite(train_decoder(trials, recipe).predict(trials)).all()


@pytest.mark.parametrize("model", MODELS)
def test_one_channel_at_a_low_rate(model):
    trials = noise_trials(count=6, channels=1, sfreq=50.0, seconds=4)
    trained = train_decoder(trials, load_recipe(model, overrides=ONE_EPOCH))
    assert np.isfinite(trained.predict(trials)).all()


@pytest.mark.parametrize("model", ["eegnet", "shnn", "deep", "sccnet", "cwt-lstm", "fbcsp"])
def test_short_window_is_refused_with_a_length_that_works(model):
    recipe = load_recipe(model, overrides=ONE_EPOCH)
    with pytest.raises(DataError, match="needs a window of at least") as refusal:
        train_decoder(noise_trials(seconds=0.2), recipe)
    needed_s = float(re.search(r"at least ([\d.]+) s", str(refusal.value))[1])
    train_decoder(noise_trials(seconds=needed_s), recipe)


@pytest.mark.parametrize("model", ["mcnn", "shnn", "cwt-lstm"])  # most flash in `make bench`
def test_the_largest_device_recipes_leave_room_in_512_kb_of_flash(model, tmp_path):
    """The linker refuses an image whose code, constants or buffers overflow the board's memory."""
    trials = noise_trials(count=8, channels=22, seconds=4, lead_s=0, classes=4)
    test = noise_trials(count=4, channels=22, seconds=4, lead_s=0, classes=4, seed=1)
    data, test = [(trials.signals, trials.labels)], [(test.signals, test.labels)]
    run = muforge.train(data, test=test, model=model, epochs=1, sfreq=250, unit="uV", out=tmp_path)
    muforge.export(run, board="nucleo-f411re", activations="int8")
    assert (run / "firmware/nucleo-f411re.bin").stat().st_size < 512 * 1024 / 2


def test_the_catalogue_counts_each_recipes_parameters():
    sizes = {entry["name"]: entry["parameters"] for entry in describe_decoders()}
    assert tuple(sizes) == MODELS
    assert max(size["device"] for size in sizes.values()) < 100_000
    assert sizes["mcnn"]["paper"] > 512 * 1024
