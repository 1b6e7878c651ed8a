"""Known data sets need no options. These files are written here, in the data sets' layouts."""

import sys
import types

import numpy as np
import pytest
from scipy.io import savemat

from muforge_train.errors import DataError
from muforge_train.recordings import ReadOptions, read_continuous, read_split, read_trials
from support.recordings import CUES, class_of_each, eeg, raw_of, windows, windows_of, write_gdf

NAMES = ["left", "right", "feet", "tongue"]
CODES = np.array([1, 2, 3, 4, 4, 3, 2, 1])
STARTS = np.array([0, 2000, 4000, 6000, 8100, 10100, 12100, 14100])  # two runs, 100 samples apart
GDF_2A = ["EEG-Fz", *["EEG"] * 6, "EEG-C3", "EEG", "EEG-Cz", "EEG", "EEG-C4", *["EEG"] * 7]
GDF_2A += ["EEG-Pz", "EEG", "EEG", "EOG-left", "EOG-central", "EOG-right"]
GDF_2B = ["EEG:C3", "EEG:Cz", "EEG:C4", "EOG:ch01", "EOG:ch02", "EOG:ch03"]


def competition_gdf(path, seed, channels=GDF_2A, codes=CODES, cue=500):
    signal = eeg(seed, len(channels), 16100)
    signal[:, 8000:8100] = np.nan
    cues = np.full(8, 783) if path.stem.endswith("E") else codes + 768
    events = [(0, 32766), (0, 276), (8100, 32766), (STARTS[2], 1023)]
    events += [(start, 768) for start in STARTS] + list(zip(STARTS + cue, cues, strict=True))
    write_gdf(path, signal, channels, sorted(events))
    return windows_of(signal[:-3], STARTS + cue, 1000)


def bnci_mat(path, seed, channels=25, codes=CODES, eye_runs=1):
    signal = eeg(seed, channels, 16100)
    classes = np.array(["left hand", "right hand", "feet", "tongue"], dtype=object)
    common = {"fs": 250, "classes": classes[: codes.max()], "gender": "female", "age": 22}
    runs = [{"X": signal[:, :900].T, "trial": [], "y": [], "artifacts": []} | common] * eye_runs
    for run, first in enumerate((0, 8100)):
        runs.append(
            common
            | {"X": signal[:, first : first + 8000].T, "trial": STARTS[:4, None] + 1}
            | {"y": codes[4 * run : 4 * run + 4, None], "artifacts": [[0], [0], [1 - run], [0]]}
        )
    savemat(path, {"data": np.array(runs, dtype=object)})
    return signal[:-3]


def check(trials, expected, codes=CODES):
    assert class_of_each(trials) == [NAMES[code - 1] for code in codes]
    np.testing.assert_allclose(windows(trials), expected, atol=0.01)


@pytest.mark.parametrize("label_folder", [".", "true_labels"])
def test_2a_as_gdf_with_its_label_file(tmp_path, label_folder):
    train, test = (
        competition_gdf(tmp_path / "A03T.gdf", 0),
        competition_gdf(tmp_path / "A03E.gdf", 1),
    )
    (tmp_path / label_folder).mkdir(exist_ok=True)
    savemat(tmp_path / label_folder / "A03T.mat", {"classlabel": CODES[:, None]})
    savemat(tmp_path / label_folder / "A03E.mat", {"classlabel": np.roll(CODES, 1)[:, None]})
    split = read_split(tmp_path, None)
    check(split.train, train)
    check(split.test, test, np.roll(CODES, 1))
    assert split.description == "Used the official split of BCI Competition IV 2a."
    assert split.train.channels[:3] + split.train.channels[-2:] == ("Fz", "FC3", "FC1", "P2", "POz")
    assert (set(split.test.subjects), set(split.test.sessions)) == ({"A03"}, {"E"})


def test_2b_as_gdf_with_labels_in_a_named_folder(tmp_path):
    codes, data, labels = CODES % 2 + 1, tmp_path / "data", tmp_path / "answers"
    data.mkdir(), labels.mkdir()
    train = competition_gdf(data / "B0201T.gdf", 0, GDF_2B, codes, 750)
    test = competition_gdf(data / "B0204E.gdf", 1, GDF_2B, codes, 750)
    for name in ("B0201T.mat", "B0204E.mat"):
        savemat(labels / name, {"classlabel": codes})
    split = read_split(data, None, ReadOptions(labels=labels))
    check(split.train, train, codes)
    check(split.test, test, codes)
    assert split.train.channels == ("C3", "Cz", "C4")


def test_missing_samples_between_runs_stay_out_of_trials(tmp_path):
    competition_gdf(tmp_path / "A01T.gdf", 0, cue=250)
    missing = np.isnan(read_continuous(tmp_path / "A01T.gdf").signal).all(axis=0)
    assert np.flatnonzero(missing).tolist() == list(range(8000, 8100))
    assert np.abs(read_trials(tmp_path / "A01T.gdf").signals).max() < 60


def test_marked_artefacts_are_dropped_on_request(tmp_path):
    expected = competition_gdf(tmp_path / "A01T.gdf", 0)
    bnci_mat(tmp_path / "A02T.mat", 0)
    for name in ("A01T.gdf", "A02T.mat"):
        trials = read_trials(tmp_path / name, ReadOptions(drop_artefacts=True))
        check(trials, np.delete(expected, 2, axis=0), np.delete(CODES, 2))


def test_an_evaluation_file_without_its_labels_is_refused(tmp_path):
    competition_gdf(tmp_path / "A01T.gdf", 0), competition_gdf(tmp_path / "A01E.gdf", 1)
    with pytest.raises(DataError, match=r"A01E\.gdf: .*8 trials.*classlabel.*--labels"):
        read_split(tmp_path / "A01T.gdf", tmp_path / "A01E.gdf")


def test_the_bnci_data_file_is_not_taken_for_the_label_file(tmp_path):
    competition_gdf(tmp_path / "A01E.gdf", 1), bnci_mat(tmp_path / "A01E.mat", 1)
    with pytest.raises(DataError, match="BNCI data file, not the competition's label file"):
        read_trials(tmp_path / "A01E.gdf")


def test_2a_as_bnci_has_its_cue_two_seconds_into_the_trial(tmp_path):
    train, test = bnci_mat(tmp_path / "A09T.mat", 0), bnci_mat(tmp_path / "A09E.mat", 1)
    split = read_split(tmp_path, None)
    check(split.train, windows_of(train, STARTS + 500, 1000))
    check(split.test, windows_of(test, STARTS + 500, 1000))
    assert split.train.channels[7:12:2] == ("C3", "Cz", "C4")


def test_2b_as_bnci_has_a_session_in_each_run_and_its_cue_at_three_seconds(tmp_path):
    codes = CODES % 2 + 1
    signal = bnci_mat(tmp_path / "B05E.mat", 0, 6, codes, eye_runs=0)
    trials = read_trials(tmp_path / "B05E.mat")
    check(trials, windows_of(signal, STARTS + 750, 1000), codes)
    assert trials.sessions.tolist() == ["04E"] * 4 + ["05E"] * 4


def test_competition_ii_set_iii(tmp_path):
    x = np.random.default_rng(0).normal(0, 0.1, (2, 1152, 3, 8))
    codes = CODES % 2 + 1
    savemat(tmp_path / "dataset_BCIcomp1.mat", {"x_train": x[0], "y_train": codes, "x_test": x[1]})
    assert "classes of 8 trials are missing" in read_trials(tmp_path).notes[-1]
    savemat(tmp_path / "labels_data_set_iii.mat", {"y_test": 3 - codes[:, None]})
    split = read_split(tmp_path, None)
    check(split.train, 100 * x[0, 384:896].T, codes)
    check(split.test, 100 * x[1, 384:896].T, 3 - codes)
    assert (split.test.sfreq, split.test.channels) == (128, ("C3", "Cz", "C4"))


def test_eegmmidb_classes_depend_on_the_run(tmp_path):
    for run in (3, 4, 6):
        raw = raw_of(eeg(run), ["Fc5.", "Cz..", "Fpz."], labels=["T0", "T1", "T0", "T2"] * 2)
        raw.export(tmp_path / f"S001R{run:02}.edf", verbose="error")
    trials = read_trials(tmp_path)
    assert class_of_each(trials) == ["left", "right"] * 2 + ["fists", "feet"] * 2
    assert trials.channels == ("FC5", "Cz", "Fpz")
    chosen = read_trials(tmp_path, ReadOptions(classes="right,left_moved", rest=True))
    assert chosen.classes == ("right", "left_moved", "rest")
    renamed = read_trials(tmp_path, ReadOptions(classes="T1=left,T2=right"))
    assert set(renamed.files) == {"S001R04.edf"}


class Lab2020:
    """Stands in for a MOABB data set, whose runs come annotated with their classes."""

    subject_list = (1, 2)
    event_id = types.MappingProxyType({"right": 2, "left": 1})

    def get_data(self, subjects):
        (subject,) = subjects
        runs = {
            name: {"0": raw_of(eeg(2 * subject + n))} for n, name in enumerate(["0train", "1test"])
        }
        return {subject: runs}


class Offline(Lab2020):
    def get_data(self, subjects):
        raise ConnectionError("Temporary failure in name resolution")


@pytest.fixture
def moabb(monkeypatch):
    datasets = types.ModuleType("moabb.datasets")
    datasets.Lab2020, datasets.Offline = Lab2020, Offline
    monkeypatch.setitem(sys.modules, "moabb", types.ModuleType("moabb"))
    monkeypatch.setitem(sys.modules, "moabb.datasets", datasets)


def test_moabb_gives_subjects_classes_and_the_split(moabb):
    split = read_split("moabb:lab2020", None, ReadOptions(subjects="2"))
    np.testing.assert_allclose(windows(split.test), windows_of(eeg(5), CUES), atol=0.01)
    assert (split.train.classes, set(split.train.subjects)) == (("right", "left"), {"2"})


@pytest.mark.parametrize(
    ("name", "cause"), [("Offline", "not be downloaded.*network"), ("Lab2021", "Try Lab2020")]
)
def test_moabb_fails_by_cause(moabb, name, cause):
    with pytest.raises(DataError, match=cause):
        read_trials(f"moabb:{name}")


def test_moabb_that_is_not_installed_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "moabb.datasets", None)
    with pytest.raises(DataError, match=r"muforge\[moabb\]"):
        read_trials("moabb:Lab2020")
