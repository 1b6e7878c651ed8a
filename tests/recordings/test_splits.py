"""Nothing of the test is ever in training."""

import shutil

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from muforge_train.errors import DataError
from muforge_train.recordings import ReadOptions, read_split, read_trials
from muforge_train.splits import hold_out_validation, split_trials
from support.recordings import CLASSES, SFREQ, eeg, raw_of, save_fif, windows, windows_of


@pytest.mark.parametrize(
    ("names", "held", "words"),
    [
        (["a/1.fif", "a/2.fif", "b/1.fif"], ["b/1.fif"] * 8, "1 of 2 subjects for the test: b."),
        (["run2.fif", "run10.fif", "run1.fif"], ["run10.fif"] * 8, "1 of 3 files"),
        (["a.fif"], ["a.fif"] * 2, "the last quarter in time of each file"),
    ],
)
def test_the_most_independent_part_is_held_out_and_named(tmp_path, names, held, words):
    for seed, name in enumerate(names):
        save_fif(tmp_path / name, eeg(seed))
    split = read_split(tmp_path, None)
    assert split.test.files.tolist() == held
    assert words in split.description


def test_trials_sorted_by_class_are_held_out_from_each():
    split = read_split((windows_of(eeg()), sorted(CLASSES)), None, ReadOptions(sfreq=SFREQ))
    np.testing.assert_allclose(windows(split.test), windows_of(eeg())[[3, 7]], atol=0.01)


def test_a_class_absent_from_training_is_refused():
    test = raw_of(eeg(1), labels=["left", "right", "feet", "left"] * 2)
    with pytest.raises(DataError, match="feet is in the test data but absent from training"):
        read_split(raw_of(eeg()), test)


def test_a_test_file_with_fewer_classes_keeps_trainings_numbers():
    split = read_split(raw_of(eeg()), raw_of(eeg(1), labels=["RIGHT"] * 8))
    assert (split.test.classes, set(split.test.labels)) == (("left", "right"), {1})


def test_the_same_data_in_training_and_test_is_refused(tmp_path):
    path = save_fif(tmp_path / "a.fif", eeg())
    copy = shutil.copy(path, tmp_path / "b.fif")
    part = save_fif(tmp_path / "c.fif", eeg()[:, :2000], cues=[300, 800], labels=CLASSES[:2])
    for test in (path, copy, part):
        with pytest.raises(DataError, match=r"The same \w+ is in both training \(a.fif\) and test"):
            read_split(path, test)
    assert len(read_trials([path, copy])) == 8


def test_a_folder_does_not_train_on_the_test_file_within_it(tmp_path):
    save_fif(tmp_path / "a.fif", eeg())
    split = read_split(tmp_path, save_fif(tmp_path / "b.fif", eeg(1)))
    assert [source.name for source in split.train.sources] == ["a.fif"]


def test_one_stretch_of_each_class_cannot_be_split():
    raw = raw_of(eeg(), cues=[0, 2000], labels=CLASSES[:2])
    raw.annotations.duration[:] = 20
    with pytest.raises(DataError, match=r"1 independent trial.*--test"):
        read_split(raw, None)


@settings(max_examples=25)
@given(
    durations=st.lists(st.integers(100, 500), min_size=6, max_size=10),
    hop=st.floats(0.1, 1.5),
    seed=st.integers(0, 9),
)
def test_no_sample_or_stretch_lands_on_both_sides(durations, hop, seed):
    stretch = np.repeat(np.arange(len(durations)), durations)
    signal = np.vstack([eeg(0, 3, len(stretch)), stretch])
    data = (signal, np.array(["a", "b"])[stretch % 2])
    trials = read_trials(data, ReadOptions(sfreq=SFREQ, unit="uV", window=(0, 1), hop=hop))
    split, held = split_trials(trials), hold_out_validation(trials, 0.3, seed)
    for one, other in ((split.train, split.test), (trials.take(~held), trials.take(held))):
        assert set(one.labels) == set(other.labels) == {0, 1}
        assert not set(windows(one)[:, 3].flat) & set(windows(other)[:, 3].flat)


def test_overlapping_trials_share_a_group():
    raw = raw_of(eeg(), cues=[100, 300, 1000, 1399, 2000, 2400], labels=CLASSES[:6])
    assert read_trials(raw, ReadOptions(window=(0, 4))).groups.tolist() == [0, 0, 1, 1, 2, 3]


def test_validation_takes_its_share_of_each_class_by_seed():
    trials = read_trials(
        (eeg(0, 300, 50).reshape(100, 3, 50), [0] * 70 + [1] * 30), ReadOptions(sfreq=50)
    )
    held = hold_out_validation(trials, 0.2, seed=1)
    assert np.bincount(trials.labels[held]).tolist() == [14, 6]
    assert (held == hold_out_validation(trials, 0.2, seed=1)).all()
    assert (held != hold_out_validation(trials, 0.2, seed=2)).any()
    assert not hold_out_validation(trials, 0, seed=1).any()
