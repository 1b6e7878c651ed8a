"""The stream's C on a bad day's signal, and its commands."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import softmax

from muforge.streaming.continuous import requests_for
from muforge_export.stream import CAUSE_SPAN, SIGNAL_CAUSES, StreamOptions
from muforge_train.command_rule import CommandRule, class_probabilities, commands
from muforge_train.frontend.design import design_front_end
from support.signals import noise_trials, stage
from support.streams import FIXED_POINT, Network, export_stream, feed_on_host

TRIALS = noise_trials()
STAGES = [
    stage("highpass", low_hz=0.5),
    stage("mains"),
    stage("resample", sfreq=125),
    stage("scale"),
    stage("clip", limit=8),
]
FRONT_END = design_front_end(STAGES, TRIALS)
SIGNAL = noise_trials(count=1, seconds=30, lead_s=0).signals[0]
SECONDS = np.arange(SIGNAL.shape[1]) / 250
FAULT = (SECONDS >= 7) & (SECONDS < 16)
RULE = CommandRule(idle=2, evidence_s=0.5, threshold=0.5, refractory_s=1)


def follow(folder, signals, options=None, front_end=FRONT_END, classes="ab", flags=()):
    """Return the times of the decisions on a signal, and those on each of the signals."""
    network = Network(front_end.input_shape).classify(len(classes))
    feed = export_stream(folder, network, front_end, options, classes)
    requests = [request for signal in signals for request in requests_for(feed, signal)]
    replies = feed_on_host(feed, requests, *flags)
    decided = replies[replies["decisions"] > 0].reshape(len(signals), -1)
    ends = feed.schedule.window_samples + feed.schedule.hop_samples * np.arange(decided.shape[1])
    return feed, ends / 250, decided


def spoilt(rows, values):
    signal = SIGNAL.copy()
    signal[rows] = np.where(FAULT, values, SIGNAL[rows])
    return signal


@pytest.mark.parametrize("flags", [(), FIXED_POINT], ids=["float", "fixed"])
def test_a_fault_is_named_silences_the_stream_and_passes(flags, tmp_path):
    fade = np.interp(SECONDS, [7, 7.5, 15.5, 16], [0, 1, 1, 0])
    faults = [
        ("railed", 2, spoilt(2, 187_500)),
        ("flat", 1, spoilt(1, 0)),
        ("flat", 0, spoilt(slice(None), 0)),
        ("missing", 3, spoilt(3, np.nan)),
        ("strong", 1, spoilt(1, SIGNAL[1] + fade * 600 * np.sin(2 * np.pi * 20 * SECONDS))),
        ("weak", 2, spoilt(2, SIGNAL[2, 1750] + (SIGNAL[2] - SIGNAL[2, 1750]) / 100)),
    ]
    options = StreamOptions(threshold=0.01, commands=RULE)
    _, times_s, (clean, *bad) = follow(
        tmp_path, [SIGNAL, *(f[2] for f in faults)], options, flags=flags
    )
    over = (times_s < 7) | (times_s > 21)
    assert not clean["signal"].any() and (clean["command"][~over] >= 0).any()
    for (cause, channel, _), replies in zip(faults, bad, strict=True):
        start_s, end_s = {"strong": (9, 17.9), "weak": (13.5, 17)}.get(cause, (7.5, 17.9))
        during = (times_s > start_s) & (times_s < end_s)
        expected = SIGNAL_CAUSES.index(cause) + CAUSE_SPAN * channel
        assert set(replies["signal"][during]) == {expected}, cause
        assert set(replies["label"][during]) == set(replies["command"][during]) == {-1}
        assert not replies["signal"][over].any() and (replies["label"][over] >= 0).all()


def test_another_unit_is_noticed_and_with_no_threshold_the_label_stays_a_class(tmp_path):
    _, _, (counts, volts) = follow(tmp_path, [SIGNAL / 0.02235, SIGNAL / 1e6])
    assert {SIGNAL_CAUSES[code % CAUSE_SPAN] for code in counts["signal"]} == {"strong"}
    assert {SIGNAL_CAUSES[code % CAUSE_SPAN] for code in volts["signal"]} == {"weak"}
    assert (counts["label"] >= 0).all() and (counts["command"] == -1).all()


def test_hum_a_brief_loss_an_artefact_and_coarse_steps_are_no_fault(tmp_path):
    hums = [SIGNAL + 500 * np.sin(2 * np.pi * hz * SECONDS) for hz in (49.8, 50.2, 59.8, 60.2)]
    brief = np.where((SECONDS > 10) & (SECONDS < 10.15), np.nan, SIGNAL)
    artefact = SIGNAL + (abs(SECONDS - 10) < 0.5) * 900 * np.sin(2 * np.pi * 20 * SECONDS)
    signals = [SIGNAL, *hums, brief, artefact, 4 * np.rint(SIGNAL / 4)]
    _, _, (clean, *others) = follow(tmp_path, signals)
    assert not np.any([replies["signal"] for replies in others])
    for replies in others[:4]:
        assert np.mean(replies["label"] == clean["label"]) >= 0.95
        assert abs(replies["input"][8:].astype(int) - clean["input"][8:]).max() <= 1


def test_a_channel_that_was_dead_in_training_neither_counts_nor_alarms(tmp_path):
    signals = TRIALS.signals.copy()
    signals[:, 1] = 187_500
    front_end = design_front_end([stage("reference"), *STAGES], replace(TRIALS, signals=signals))
    _, _, (alive, dead) = follow(tmp_path, [SIGNAL, spoilt(1, 187_500)], front_end=front_end)
    assert front_end.dead_channels == (1,)
    assert not dead["signal"].any()
    np.testing.assert_array_equal(alive["output"], dead["output"])


@pytest.mark.parametrize(("classes", "idle"), [("ab", 2), ("abc", 0)])
def test_the_commands_are_those_of_the_rule(classes, idle, tmp_path):
    rule = CommandRule(idle=idle, evidence_s=0.4, threshold=0.45, refractory_s=0.75)
    options = StreamOptions(commands=rule)
    feed, _, (replies,) = follow(tmp_path, [spoilt(2, 0)], options, classes=classes)
    logits = feed.tensors[1].dequantize(replies["output"])
    with_idle = np.c_[logits, np.zeros(len(logits))] if idle == len(classes) else logits
    expected = softmax(with_idle, axis=1)[:, : len(classes)]
    np.testing.assert_allclose(replies["probabilities"], expected, atol=1e-6)
    hop_s = feed.schedule.hop_samples / 250
    fired = commands(rule, class_probabilities(logits, idle), replies["signal"] == 0, hop_s)
    assert replies["command"].tolist() == fired.tolist()
    assert set(fired) == set(range(-1, len(classes))) - {idle}
