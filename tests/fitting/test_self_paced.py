"""Scores of a stream, the rule for commands, and the signal that self-paced training may see."""

import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from muforge_train.command_rule import CommandRule, choose_rule, commands
from muforge_train.continuous import Decisions, Task, score_commands, task_accuracy
from muforge_train.errors import DataError
from muforge_train.fitting.self_paced import sliding_trials, train_self_paced
from muforge_train.recordings import ReadOptions, read_split
from muforge_train.stretches import read_stretches

TIMES_S = np.arange(0, 100.25, 0.25)
RULE = CommandRule(idle=2, evidence_s=0.5, threshold=0.8, refractory_s=2)


def test_scores_worked_out_by_hand():
    tasks = [Task(10, 14, 0), Task(30, 34, 1), Task(50, 54, 0), Task(70, 74, 1)]
    fired = np.full(len(TIMES_S), -1)
    # A hit and its echo; a wrong one put right too late; one at the cue; a late hit; two false.
    for time_s, task in {12: 0, 13: 1, 31: 0, 33: 1, 49: 0, 75.5: 1, 20: 0, 75.75: 0}.items():
        fired[round(4 * time_s)] = task
    probabilities = np.tile([0.3, 0.2], (len(TIMES_S), 1))
    probabilities[(TIMES_S > 72) & (TIMES_S <= 74), 1] = 0.4
    followed = [Decisions(tasks, TIMES_S, probabilities, fired)]
    scores = score_commands(followed)
    assert (scores.hits, scores.wrong, scores.latency_s) == (0.5, 0.25, 2)
    assert scores.false_per_minute == pytest.approx(60 * 2 / (100 - 4 * 7.75))
    assert task_accuracy(followed, idle=2) == (13 + 0 + 13 + 8) / 52


def test_a_held_intention_fires_once_and_the_next_fires_again():
    probabilities = np.zeros((len(TIMES_S), 2))
    for start_s, end_s, task in (10, 30, 0), (33, 40, 0), (40, 45, 1), (60, 60.5, 1):
        probabilities[(start_s <= TIMES_S) & (end_s > TIMES_S), task] = 0.95
    fired = commands(RULE, probabilities, np.ones(len(TIMES_S), bool), 0.25)
    assert fired[fired >= 0].tolist() == [0, 0, 1]
    assert TIMES_S[fired >= 0].tolist() == [10.75, 33.75, 40.75]


def noisy_stream(seed, minutes):
    """Tasks of 4 s every 15 s, whose evidence stands out of slowly wandering noise."""
    rng = np.random.default_rng(seed)
    times_s = np.arange(0, 60 * minutes, 0.25)
    logits = np.cumsum(rng.normal(size=(len(times_s) + 8, 2)), axis=0)
    logits = (logits[8:] - logits[:-8]) / 2.5 - 1
    tasks = [Task(start, start + 4, int(rng.integers(2))) for start in times_s[30:-30:60]]
    for task in tasks:
        logits[(times_s > task.start_s + 0.5) & (times_s < task.end_s), task.label] += 3.5
    shares = np.exp(logits) / (1 + np.exp(logits).sum(axis=1, keepdims=True))
    return Decisions(tasks, times_s, shares, np.full(len(times_s), -1))


@pytest.mark.parametrize("allowed", [0.5, 2])
def test_the_chosen_rule_keeps_its_rate_on_new_signal(allowed):
    rule = choose_rule([noisy_stream(0, 30)], 2, 0.25, allowed).rule
    new = noisy_stream(1, 60)
    new.commands[:] = commands(rule, new.probabilities, new.times_s >= 0, 0.25)
    scores = score_commands([new])
    assert allowed / 4 < scores.false_per_minute <= 1.25 * allowed
    assert scores.hits > 0.7


def ramp(cues_s, labels, seconds, duration_s=3):
    """A recording whose first channel gives the number of each sample."""
    signal = np.random.default_rng(0).normal(size=(2, seconds * 100)) * 10
    signal[0] = np.arange(signal.shape[1])
    raw = mne.io.RawArray(signal / 1e6, mne.create_info(2, 100, "eeg"), verbose=False)
    return raw.set_annotations(mne.Annotations(cues_s, duration_s, labels))


def both_sides(raw, **reading):
    options = ReadOptions(default_window=(1, 3), unit="V", **reading)
    split = read_split(raw, (), options)
    sides = [(split.train, split.test), (split.test, split.train)]
    return split, *(list(read_stretches(raw, (), options, *side)) for side in sides)


@settings(max_examples=10)
@given(st.permutations(["left", "right"] * 8), st.integers(4, 12))
def test_the_two_sides_of_one_recording_share_no_sample(labels, period_s):
    split, train, test = both_sides(ramp(5 + period_s * np.arange(16), labels, 10 + 16 * period_s))
    seen = [set(np.rint(np.concatenate([s.signal[0] for s in side]))) for side in (train, test)]
    assert not seen[0] & seen[1]
    for trials, side, own in zip((split.train, split.test), (train, test), seen, strict=True):
        assert set(np.rint(trials.signals[:, 0, trials.lead_samples :]).ravel()) <= own
        starts = [s.signal[0, round(100 * task.start_s)] for s in side for task in s.tasks]
        np.testing.assert_allclose(starts, 100 * trials.cues_s, atol=0.1)


def test_windows_are_of_a_task_or_of_idle_time_and_each_is_held_out_in_turn():
    split, train, _ = both_sides(ramp(5 + 12 * np.arange(16), ["left", "right"] * 8, 200))
    windows = sliding_trials(train, split.train)
    since_cue_s = ((windows.signals[:, 0, -1] + 1) / 100 - 5) % 12
    idle = windows.labels == 2
    assert since_cue_s[~idle].min() == pytest.approx(1) and since_cue_s[~idle].max() < 3.3
    assert ((since_cue_s[idle] > 4.99) | (since_cue_s[idle] < 0.3)).all()

    fitted = []

    class Seen(Exception):
        pass

    def fit(trials, _):
        fitted.append(trials.signals[:, 0].min())
        raise Seen

    with pytest.raises(Seen):
        train_self_paced(train, split.train, fit, 1)
    assert fitted[0] >= 100 * (5 + 12 * 2 + 3)  # the first fit never saw the first three tasks


def test_recordings_with_no_idle_time_are_refused():
    crowded = Decisions([Task(s, s + 4, 0) for s in range(0, 100, 6)], TIMES_S, None, None)
    with pytest.raises(DataError, match="Record pauses"):
        choose_rule([crowded], 2, 0.25, 1)
