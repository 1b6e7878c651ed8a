from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from muforge_train.errors import DataError
from muforge_train.studies.cohort import hold_out_per_subject
from muforge_train.studies.design import SCHEMES, Design, parse_grid, parse_variant
from muforge_train.studies.schemes import calibration_trials, partitions
from support.cohorts import make_trials

TRIALS = make_trials()
OWN_1, OWN_2 = "sub-01_ses-1", "sub-01_ses-2"
OTHERS_1, OTHERS_2 = ({f"sub-02_ses-{n}", f"sub-03_ses-{n}"} for n in (1, 2))


def split(trials=TRIALS, seed=0, **options):
    return list(partitions(hold_out_per_subject(trials), Design((), **options), seed))


@pytest.mark.parametrize(
    ("scheme", "others", "train", "test"),
    [
        ("within", "all", {OWN_1}, {OWN_2}),
        ("pooled", "all", {OWN_1} | OTHERS_1, {OWN_2} | OTHERS_2),
        ("cross", "all", OTHERS_1 | OTHERS_2, {OWN_2}),
        ("cross", "training", OTHERS_1, {OWN_2}),
        ("dependent", "all", {OWN_1} | OTHERS_1 | OTHERS_2, {OWN_2}),
        ("finetune", "all", {OWN_1}, {OWN_2}),
    ],
)
def test_each_scheme_takes_its_sessions_whole(scheme, others, train, test):
    first = split(schemes=(scheme,), others=others)[0]
    assert np.array_equal(first.train, np.isin(TRIALS.files, list(train)))
    assert np.array_equal(first.test, np.isin(TRIALS.files, list(test)))


def test_no_group_is_on_both_sides_in_any_scheme():
    trials = replace(TRIALS, groups=TRIALS.groups // 3)
    for partition in split(trials, schemes=SCHEMES, shares=(0.3, 1.0), folds=3):
        assert not set(trials.groups[partition.train]) & set(trials.groups[partition.test])


def test_folds_test_every_trial_once_and_change_with_the_seed():
    folds = split(schemes=("kfold",), folds=4)
    assert (np.sum([fold.test for fold in folds], axis=0) == 1).all()
    assert all(np.bincount(TRIALS.labels[fold.test]).tolist() == [6, 6] for fold in folds)
    assert not np.array_equal(folds[0].test, split(seed=1, schemes=("kfold",), folds=4)[0].test)


@given(st.integers(2, 100))
def test_calibration_is_the_earliest_share_of_each_class(percent):
    labels = np.arange(300) % 2
    picked = calibration_trials(labels, np.arange(300) >= 100, percent / 100)
    assert np.flatnonzero(picked).tolist() == list(range(100, 100 + 2 * percent))


def test_a_fingerprint_follows_its_own_trials_only():
    whole, alone = (hold_out_per_subject(t) for t in (TRIALS, TRIALS.take(slice(48, None))))
    relabelled = hold_out_per_subject(replace(TRIALS, labels=1 - TRIALS.labels))
    prints = [c.fingerprint(c.trials.subjects == "sub-03") for c in (whole, alone, relabelled)]
    assert prints[0] == prints[1] != prints[2]


def test_a_recording_filed_under_two_subjects_is_refused():
    signals = TRIALS.signals.copy()
    signals[48] = signals[47]
    with pytest.raises(DataError, match="same trial"):
        hold_out_per_subject(replace(TRIALS, signals=signals))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"schemes": ("cross",)}, "none beside sub-01"),
        ({"schemes": ("kfold",), "folds": 25}, "too few for 25 folds"),
        ({"schemes": ("loso",)}, "within, pooled"),
        ({"schemes": ("finetune",), "shares": (50,)}, "fraction"),
        ({"shares": (0.5,)}, "dependent and finetune"),
        ({"seeds": 0}, "--seeds"),
        ({"others": "test"}, "all or training"),
        ({"grid": {"network.dropout": [0.1, 0.1]}}, "each once"),
    ],
)
def test_an_impossible_design_is_refused(options, message):
    with pytest.raises(DataError, match=message):
        split(make_trials(subjects=1), **options)


def test_a_model_takes_settings_of_every_kind():
    text = "shnn:network.sinc=false,network.pools=[4,2],training.optimizer=adam"
    recipe = parse_variant(text, "device", {"training.epochs": 3}).recipe
    assert (recipe.network["sinc"], recipe.network["pools"]) == (False, [4, 2])
    assert (recipe.training.optimizer, recipe.training.epochs) == ("adam", 3)
    assert parse_grid(["a=[3,3],[15,3]", "b=1e-3", "b=2"]) == {
        "a": [[3, 3], [15, 3]],
        "b": [0.001, 2],
    }
