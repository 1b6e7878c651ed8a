"""Training on classes of unequal size, and on channels that are dead."""

from dataclasses import replace

import numpy as np
import pytest

from muforge_train.fitting import train_decoder
from muforge_train.fitting.rare_classes import train_evenly
from muforge_train.recipes import load_recipe
from support.signals import noise_trials


def faint_rhythm(labels, seed):
    trials = noise_trials(count=len(labels), channels=3, lead_s=0, seed=seed)
    rng = np.random.default_rng(seed)
    signals = rng.normal(size=trials.signals.shape) * 10
    signals[:, 0] *= np.exp(0.2 * rng.normal(size=len(labels)) + 0.35 * labels)[:, None]
    return replace(trials, signals=signals.astype(np.float32), labels=labels)


@pytest.mark.parametrize("model", ["sccnet", "csp-lda"])
def test_a_rare_class_is_found_about_as_often_as_a_common_one(model):
    skewed = faint_rhythm((np.arange(200) % 10 == 0).astype(int), seed=0)
    even = faint_rhythm(np.arange(200) % 2, seed=1)
    recalls = {}
    for balance in (True, False):
        changes = {"training.epochs": 6, "training.balance_classes": balance}
        trained = train_decoder(skewed, load_recipe(model, "device", changes))
        right = trained.predict(even).argmax(axis=1) == even.labels
        recalls[balance] = [right[even.labels == label].mean() for label in (0, 1)]
        assert any("weighted" in note for note in trained.notes) == balance
    assert min(recalls[True]) > 0.55 and recalls[True][1] > recalls[False][1] + 0.15


def test_a_rare_class_that_is_learned_by_heart_gets_its_threshold_from_held_out_trials():
    recipe, fits = load_recipe("sccnet", "device", {"training.epochs": 12}), []
    even = faint_rhythm(np.arange(300) % 2, seed=1)

    def gap(trained):
        right = trained.predict(even).argmax(axis=1) == even.labels
        return right[even.labels == 0].mean() - right[even.labels == 1].mean()

    def fit(trials, _title):
        trained = train_decoder(trials, recipe)
        fits.append(gap(trained))
        return trained

    trained = train_evenly(faint_rhythm((np.arange(120) % 10 == 0).astype(int), seed=0), fit)
    assert len(fits) == 4 and abs(gap(trained)) < fits[0] - 0.1
    train_evenly(faint_rhythm(np.arange(24) % 2, seed=0), fit)
    assert len(fits) == 5


@pytest.mark.parametrize("stuck", [187_500, 0, np.nan])
@pytest.mark.parametrize("tuned", [False, True])
def test_a_dead_channel_is_named_and_counts_for_nothing_when_it_wakes(stuck, tuned):
    alive, recipe = faint_rhythm(np.arange(40) % 2, seed=0), load_recipe("csp-lda")
    signals = alive.signals.copy()
    signals[4:, 2] = stuck
    dead = replace(alive, signals=signals)
    trained = train_decoder(dead, recipe, start=train_decoder(alive, recipe) if tuned else None)
    assert any(note.endswith("no weight: E2.") for note in trained.notes)
    np.testing.assert_array_equal(trained.predict(alive), trained.predict(dead))
