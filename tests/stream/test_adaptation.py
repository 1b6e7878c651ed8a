"""Running alignment in the C, against NumPy's, and what it promises."""

import numpy as np
import pytest

from muforge.streaming.continuous import requests_for
from muforge.streaming.episodes import Episode, judge
from muforge.streaming.feed import Reset
from muforge_train.frontend.apply import run_in_turn
from muforge_train.frontend.design import design_front_end
from muforge_train.frontend.following import Follower, bad_steps
from support.host_c import STRICT, run_checked
from support.signals import noise_trials, stage
from support.streams import Network, export_stream, feed_on_host

FIRST = [stage("highpass", low_hz=2), stage("mains"), stage("resample", sfreq=125)]
FRONT_END = design_front_end([*FIRST, stage("adapt"), stage("scale")], noise_trials())
SIGNAL = noise_trials(count=1, seconds=40, lead_s=0, seed=1).signals[0]
SPOILT = SIGNAL.copy()
SPOILT[1, 2500:3500], SPOILT[2, 6000:6500] = 187_500, np.nan


@pytest.fixture(scope="module")
def feed(tmp_path_factory):
    network = Network(FRONT_END.input_shape, "int16").spatial(4).pool(32, 32).classify()
    return export_stream(tmp_path_factory.mktemp("c"), network, FRONT_END)


def test_the_c_is_numpys_through_faults_and_resets_that_keep_or_forget(feed):
    signals = [SPOILT, 3 * SIGNAL[:, :1111], SIGNAL[:, :1000], SIGNAL[:, :1000]]
    resets = [Reset.ALL, Reset.KEEPING, Reset.KEEPING, Reset.ALL]
    episodes = [Episode(feed, s, range(7, -1, -1), r) for s, r in zip(signals, resets, strict=True)]
    requests = [episode.requests() for episode in episodes]
    replies = feed_on_host(feed, [request for own in requests for request in own])
    parts, follower = (
        np.split(replies, np.cumsum([len(own) for own in requests])),
        Follower(FRONT_END),
    )
    comparisons = [e.compare(own, follower) for e, own in zip(episodes, parts, strict=False)]
    assert judge(feed, comparisons)[1:] in [(0, 0), (0, 1)]
    assert abs(comparisons[2].host_windows - comparisons[3].host_windows).max() > 0.1


def test_numpys_watch_raises_the_chips_alarms(feed):
    signal = SPOILT[:, 1:]  # an even number of samples, as from a reset to a decision
    signal = signal[:, : signal.shape[1] // 2 * 2].copy()
    signal[3, 8000:8800] *= 60
    replies = feed_on_host(feed, requests_for(feed, signal))
    alarms = replies["signal"][replies["decisions"] > 0] > 0
    filtered = run_in_turn(FRONT_END.channel_stages, signal[None].astype(float))[..., 1:]
    expected = bad_steps(FRONT_END, signal[None, :, 1::2], filtered)[0]
    ends = feed.schedule.window_samples + feed.schedule.hop_samples * np.arange(len(alarms))
    assert alarms.tolist() == expected[ends // 2 - 1].tolist() and 0.2 < alarms.mean() < 0.5


def test_a_changed_gain_is_cancelled_and_nothing_looks_ahead():
    tripled = SIGNAL * np.float32([[1], [3], [1], [1]])
    usual, changed, early = (
        Follower(FRONT_END).run(signal[None])[0] for signal in (SIGNAL, tripled, SIGNAL[:, :3000])
    )
    errors = (changed - usual).std(axis=0)
    assert errors[-500:].mean() < 0.2 * errors[:100].mean()
    np.testing.assert_allclose(early, usual[:, :1500], atol=1e-9)


def test_nothing_is_learned_from_a_bad_signal():
    follower = Follower(FRONT_END)
    follower.run(SIGNAL[None, :, :2500])
    before = follower.estimate
    follower.run(SPOILT[None, :, 2500:3500])
    assert follower.estimate is before and before.blocks == 4 + 10


PROGRAM = r"""
#include <stdio.h>
#include <string.h>
#include "model.h"
static model_state state;
int main(void) {
    model_adaptation start, learned, again, erased;
    model_decision decision;
    unsigned noise = 1;
    model_reset(&state);
    model_save_adaptation(&state, &start);
    for (int sample = 0; sample < 2000; sample++) {
        float microvolts[MODEL_CHANNELS];
        for (int i = 0; i < MODEL_CHANNELS; i++) {
            microvolts[i] = (float)((noise = noise * 1664525u + 1013904223u) >> 26);
        }
        model_push(&state, microvolts, 1, &decision);
    }
    model_save_adaptation(&state, &learned);
    model_reset(&state);
    printf("%d", model_restore_adaptation(&state, &learned));
    memset(&erased, 0xFF, sizeof erased);
    printf("%d", model_restore_adaptation(&state, &erased));
    ((char *)&start)[9] ^= 1;
    printf("%d", model_restore_adaptation(&state, &start));
    ((char *)&start)[9] ^= 1;
    model_save_adaptation(&state, &again);
    printf(" %d", !memcmp(&again, &learned, sizeof again));
    printf("%d", !memcmp(&start, &learned, sizeof start));
}
"""


def test_firmware_restores_what_it_saved_and_nothing_damaged(feed, tmp_path):
    (tmp_path / "main.c").write_text(PROGRAM)
    sources = [tmp_path / "main.c", *feed.c_dir.glob("*.c")]
    run_checked(["cc", *STRICT, "-I", feed.c_dir, *sources, "-o", tmp_path / "main"])
    assert run_checked([tmp_path / "main"]) == b"100 10"
