"""The check of a decoder's size before it is trained."""

import dataclasses

import pytest
import torch

import muforge
from muforge import early_fit
from muforge.device import load_board
from muforge.early_fit import check_fit_untrained
from muforge.fit import TooLargeError, estimate_needs
from muforge.options import Exporting
from muforge.run_folder import RunFolder
from muforge_train.frontend.design import design_front_end
from muforge_train.recipes import MODELS, load_recipe
from support.signals import noise_trials

BOARD = load_board("nucleo-f411re")


def check(recipe, board=BOARD, channels=3):
    front_end = design_front_end(recipe.front_end, noise_trials(8, channels, seconds=4))
    check_fit_untrained(recipe, front_end, 2, board, Exporting())


def test_device_recipes_pass_without_being_exported_or_drawing_a_random_number(monkeypatch):
    monkeypatch.delattr(early_fit, "to_onnx")
    state = torch.get_rng_state()
    for model in MODELS:
        check(load_recipe(model), channels=22)
    assert torch.get_rng_state().equal(state)


def test_a_layer_that_fits_no_board_is_refused_without_being_quantized(monkeypatch):
    monkeypatch.delattr(early_fit, "quantize_onnx")
    recipe = load_recipe("stft-cnn", "paper", {"network.dense": 1300})
    with pytest.raises(TooLargeError, match=r"(?s)4,809,848 bytes.*No known board.*recipe device"):
        check(recipe)


def test_a_board_that_just_holds_the_trained_decoder_is_not_refused(tmp_path):
    model = "stft-lstm"  # whose tables depend most on training
    sets = (noise_trials(count, 3, seconds=4, lead_s=0, seed=count) for count in (8, 4))
    data, test = ([(trials.signals, trials.labels)] for trials in sets)
    run = muforge.train(data, test=test, model=model, epochs=2, sfreq=250, unit="uV", out=tmp_path)
    needs = estimate_needs(RunFolder(muforge.export(run)).program)._asdict()
    snug = dataclasses.replace(BOARD, **needs)
    check(load_recipe(model), snug)
    for memory, needed in needs.items():
        with pytest.raises(TooLargeError, match=r"(?s)not trained.*CONV_2D.*It would fit --board"):
            check(load_recipe(model), dataclasses.replace(snug, **{memory: needed // 4}))
