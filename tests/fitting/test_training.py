"""Training repeats, resumes, stops early, fine-tunes, and learns only what is there."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from muforge_train.decoders.base import Signal
from muforge_train.errors import DataError
from muforge_train.fitting import load_trained, train_decoder
from muforge_train.fitting.augment import Batches
from muforge_train.fitting.checkpoint import Checkpoint
from muforge_train.fitting.trainer import rate_factor
from muforge_train.recipes import Training, load_recipe
from support.signals import noise_trials


def recipe(model="shallow", **training):
    return load_recipe(model, overrides={f"training.{k}": v for k, v in training.items()})


def same_weights(first, second):
    theirs = second.network.state_dict()
    return all(value.equal(theirs[name]) for name, value in first.network.state_dict().items())


def accuracy(trained, trials):
    return (trained.predict(trials).argmax(axis=1) == trials.labels).mean()


def shuffled(trials):
    return replace(trials, labels=np.random.default_rng(0).permutation(trials.labels))


def interrupt_at(number):
    def on_epoch(epoch):
        if epoch.number == number:
            raise KeyboardInterrupt

    return on_epoch


@pytest.fixture(scope="module")
def trials():
    return noise_trials(count=80, sfreq=125.0, seconds=1.2, lead_s=0)


def test_the_seed_alone_decides_the_weights(trials):
    before = torch.get_rng_state()
    first, again, other = (train_decoder(trials, recipe(epochs=2), seed=s) for s in (1, 1, 2))
    assert same_weights(first, again)
    assert not same_weights(first, other)
    assert torch.get_rng_state().equal(before)


@pytest.mark.parametrize(
    ("model", "stop"), [("stft-lstm", 2), ("mcnn", 4), ("mcnn", 6), ("deep", 4)]
)
def test_an_interrupted_training_resumes_to_the_same_weights(
    model, stop, trials, tmp_path, monkeypatch
):
    monkeypatch.setattr(Checkpoint, "due", True)
    chosen, path, resumed_epochs = recipe(model, epochs=4), tmp_path / "checkpoint", []
    with pytest.raises(KeyboardInterrupt):
        train_decoder(trials, chosen, checkpoint=path, on_epoch=interrupt_at(stop))
    resumed = train_decoder(trials, chosen, checkpoint=path, on_epoch=resumed_epochs.append)
    whole = train_decoder(trials, chosen)
    assert same_weights(resumed, whole)
    assert resumed.history == whole.history
    assert resumed_epochs == whole.history[stop:]
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("damage", [False, True])
def test_a_damaged_checkpoint_or_one_of_other_trials_is_ignored(damage, trials, tmp_path):
    path, earlier = tmp_path / "checkpoint", trials if damage else shuffled(trials)
    with pytest.raises(KeyboardInterrupt):
        train_decoder(earlier, recipe(epochs=2), checkpoint=path, on_epoch=interrupt_at(1))
    if damage:
        path.write_bytes(path.read_bytes()[:-9])
    trained = train_decoder(trials, recipe(epochs=2), checkpoint=path)
    assert same_weights(trained, train_decoder(trials, recipe(epochs=2)))
    assert not trained.notes


def test_early_stopping_returns_the_best_epoch(trials):
    fixed = {"warm_up_share": 0, "schedule": "constant", "final_share": 0, "learning_rate": 0.02}
    fixed["refit_norms"] = False  # its batches depend on the number of the last epoch
    stopped = train_decoder(shuffled(trials), recipe(epochs=100, patience=3, **fixed))
    best = min(stopped.history, key=lambda epoch: epoch.validation_loss).number
    assert len(stopped.history) == stopped.history[-1].total == best + 3
    assert same_weights(stopped, train_decoder(shuffled(trials), recipe(epochs=best, **fixed)))


def test_the_final_epochs_hold_nothing_out(trials):
    history = train_decoder(trials, recipe(epochs=5, final_share=0.4)).history
    assert [epoch.validation_loss is None for epoch in history] == [False] * 3 + [True] * 2


def test_the_rate_warms_up_and_then_follows_a_cosine():
    training = Training(schedule="cosine", warm_up_share=0.2)
    factors = [rate_factor(training, done) for done in (0, 0.1, 0.2, 0.6, 1)]
    assert factors == pytest.approx([0, 0.5, 1, 0.5, 0])


def test_recombined_pieces_keep_their_class_and_stay_near_their_time():
    labels = torch.arange(30) % 3
    windows = (1000 * torch.arange(30)[:, None, None] + torch.arange(100)).float().expand(-1, 2, -1)
    batches = Batches(windows, labels, Signal((2, 100), 100, 3), Training(segments=8, shift_s=0.03))
    torch.manual_seed(0)
    drawn = batches.draw(torch.arange(30)).long()
    sources, times = drawn // 1000, drawn % 1000
    assert (labels[sources] == labels[:, None, None]).all()
    assert min(len(trial.unique()) for trial in sources) > 2
    assert (times - torch.arange(100)).abs().max() == 3


@pytest.mark.parametrize("model", ["eegnet", "csp-lda"])
def test_with_shuffled_labels_accuracy_is_at_chance(model):
    everything = noise_trials(count=260, sfreq=125.0, seconds=1.2, lead_s=0)
    train, test = everything.take(np.arange(60)), everything.take(np.arange(60, 260))
    chosen = recipe(model, epochs=12)
    assert accuracy(train_decoder(train, chosen), test) > 0.9
    scores = []
    for seed in range(4):
        labels = train.labels.copy()
        for label in (0, 1):  # half of each true class gets each label
            own = train.labels == label
            labels[own] = np.random.default_rng([seed, label]).permutation(30) % 2
        scores.append(accuracy(train_decoder(replace(train, labels=labels), chosen), test))
    assert np.mean(scores) == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize("model", ["shallow", "csp-lda"])
def test_fine_tuning_on_a_few_trials_keeps_what_was_learned(model, trials):
    start = train_decoder(trials, recipe(model, epochs=10))
    tuned = train_decoder(trials.take(np.arange(8)), recipe(model, epochs=1), start=start)
    assert accuracy(tuned, trials) > 0.95
    assert tuned.front_end.to_json() == start.front_end.to_json()
    assert not same_weights(tuned, start)
    assert tuned.notes == ("100% of the weights came from the earlier run.",)


def test_pre_training_on_other_data_matches_channels_and_classes_by_name(trials):
    start = train_decoder(trials, recipe(epochs=1))
    other = noise_trials(channels=3, sfreq=125.0, seconds=1.2, classes=3)
    other = replace(other, channels=("e2", "Oz", "E0"), classes=("rest", "class 1", "class 0"))
    tuned = train_decoder(other, recipe(epochs=1, fine_tune_factor=1e-9), start=start)
    old, new = start.network, tuned.network
    torch.testing.assert_close(
        new.body.filters.weight[:, [2, 0]], old.body.filters.weight[:, [0, 2]]
    )
    torch.testing.assert_close(new.classifier.weight[[2, 1]], old.classifier.weight)
    assert "The earlier run lacks the channels Oz." in tuned.notes


def test_alignment_undoes_a_sessions_own_mixing(trials):
    front_end = [{"stage": "highpass", "low_hz": 4}, {"stage": "align"}]
    chosen = recipe("csp-lda").changed({"front_end": front_end})
    louder = replace(trials, signals=trials.signals * np.float32([[3], [0.3], [1], [1]]))
    start = train_decoder(trials, chosen)
    tuned = train_decoder(louder, chosen, start=start)
    windows = tuned.windows(louder)
    covariance = (windows @ windows.transpose(0, 2, 1)).mean(axis=0) / windows.shape[-1]
    np.testing.assert_allclose(covariance, np.eye(4), atol=0.05)


def test_refusals_name_their_cause(trials):
    trained = train_decoder(trials, recipe("csp-lda"))
    for message, call in {
        "fewer of class 1": lambda: train_decoder(trials.take(np.arange(3)), recipe()),
        "no device 'tpu'": lambda: train_decoder(trials, recipe(), device="tpu"),
        "cannot start shallow": lambda: train_decoder(trials, recipe(), start=trained),
        "takes E0, E1": lambda: trained.predict(replace(trials, channels=trials.channels[::-1])),
    }.items():
        with pytest.raises(DataError, match=message):
            call()


@pytest.mark.parametrize(
    "name", ["weights.safetensors", "recipe.toml", "frontend.json", "training.json"]
)
def test_a_damaged_file_is_refused(name, trials, tmp_path):
    train_decoder(trials, recipe("csp-lda")).save(tmp_path)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:12])
    with pytest.raises(DataError, match="is damaged"):
        load_trained(tmp_path)
