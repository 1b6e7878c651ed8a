"""Choosing a decoder and its electrodes, on signals whose class is planted."""

import math
from dataclasses import replace

import numpy as np
import pytest

from muforge_train.errors import DataError
from muforge_train.recipes import load_recipe
from muforge_train.selection.candidates import Candidate
from muforge_train.selection.channels import choose_channels
from muforge_train.selection.folds import narrowed, trial_folds
from muforge_train.selection.race import Race
from support.signals import noise_trials


def planted(rhythms, count=120, channels=6):
    """Class 1 has a rhythm of each (channel, hertz, microvolts). There are three sessions."""
    trials = noise_trials(count=count, channels=channels, lead_s=0)
    rng, time_s = np.random.default_rng(0), np.arange(trials.window_samples) / trials.sfreq
    signals = rng.normal(size=trials.signals.shape) * 10
    for channel, hz, size in rhythms:
        waves = np.sin(2 * np.pi * (hz * time_s + rng.random((count, 1))))
        signals[:, channel] += size * trials.labels[:, None] * waves
    sessions = np.repeat(["1", "2", "3"], count // 3)
    return replace(trials, signals=signals.astype(np.float32), sessions=sessions)


def test_the_electrodes_with_the_rhythms_are_kept_and_not_the_eyes():
    choice = choose_channels(planted([(1, 10, 2), (4, 20, 2.5), (0, 2, 30)]), 2)
    accuracies = {each.channels: each.accuracy for each in choice.accuracies}
    assert choice.kept == ["E1", "E4"] and sorted(choice.ranking) == [f"E{k}" for k in range(6)]
    assert accuracies[2] > accuracies[1] and accuracies[2] >= accuracies[6] - 0.03


def test_folds_hold_out_sessions_or_else_time_and_never_part_a_group():
    trials = planted([], count=24)
    assert trial_folds(trials).numbers.tolist() == [0] * 8 + [1] * 8 + [2] * 8
    in_blocks = replace(trials, labels=np.arange(24) // 12, groups=np.arange(24) // 2)
    folds = trial_folds(replace(in_blocks, sessions=in_blocks.labels.astype(str)))
    assert folds.count == 4 and (folds.numbers[::2] == folds.numbers[1::2]).all()
    with pytest.raises(DataError, match="too few"):
        trial_folds(replace(in_blocks, groups=in_blocks.labels))


def test_a_narrowed_trial_keeps_what_came_before_as_its_lead():
    trials = noise_trials(seconds=4)
    early = narrowed(trials, (0.5, 2.5))
    assert (early.start_s, early.lead_samples, early.window_samples) == (0.5, 375, 500)
    np.testing.assert_array_equal(early.signals, trials.signals[..., :875])


class Bands:
    """CSP on one band each. A name's cost is its length."""

    def __init__(self, **bands):
        self.bands = bands

    def first(self):
        for name, (low_hz, high_hz) in self.bands.items():
            stages = [{"stage": "bandpass", "low_hz": low_hz, "high_hz": high_hz, "order": 4}]
            stages += [{"stage": "scale"}] * len(name)
            yield Candidate(load_recipe("csp-lda", "device", {"front_end": stages}), (name,))

    def variations(self, _):
        return ()


def race(trials, field, folder, deadline=math.inf):
    heats = []

    def measure(trained, _):
        if len(trained.recipe.front_end) > 10:
            raise DataError("it does not fit")
        return len(trained.recipe.front_end), 1000

    def workers(function, tasks):
        heats.extend(tasks)
        return ((name, function(build())) for name, build in tasks.items())

    racing = Race(trial_folds(trials), measure, workers, folder, "", 0, "cpu", deadline, print)
    winner, search = racing.run(field)
    return winner.settings[0], {c.name.split(", ")[1]: c for c in search.candidates}, heats


def test_the_cheapest_of_the_best_wins_and_the_race_resumes(tmp_path):
    field = Bands(dearer=(8, 13), cheap=(8, 12.9), no=(20, 30), much_too_large=(8, 13))
    trials = planted([(1, 10, 10)])
    winner, scores, _ = race(trials, field, tmp_path)
    assert winner == "cheap" and scores["dearer"].status == "finished"
    assert (scores["no"].status, scores["no"].folds) == ("dropped early", 1)
    assert scores["much_too_large"].status == "it does not fit"
    assert race(trials, field, tmp_path) == (winner, scores, ["csp-lda, much_too_large"])


def test_a_candidate_that_reads_slow_signal_is_distrusted(tmp_path):
    field = Bands(a=(1, 5), rhythms=(8, 13))
    winner, scores, _ = race(planted([(0, 2, 30), (1, 10, 2)]), field, tmp_path)
    assert scores["a"].reads_slow_signal and scores["a"].accuracy > scores["rhythms"].accuracy
    assert winner == "rhythms"


def test_with_no_time_the_first_candidate_still_finishes(tmp_path):
    winner, scores, _ = race(planted([(1, 10, 10)]), Bands(a=(20, 30), bb=(8, 13)), tmp_path, 0)
    assert (winner, scores["bb"].status) == ("a", "out of time")
