"""The user's choices, and files that disagree with each other or with their own headers."""

import edfio
import numpy as np
import pytest

from muforge_train.errors import DataError
from muforge_train.frontend.apply import apply_front_end
from muforge_train.frontend.design import design_front_end
from muforge_train.recordings import ReadOptions, limits, read_split, read_trials
from support.recordings import (
    CHANNELS,
    CLASSES,
    CUES,
    SFREQ,
    class_of_each,
    eeg,
    raw_of,
    save_fif,
    windows,
    windows_of,
)

SIGNAL = eeg()
X = windows_of(SIGNAL)


def read(*data, **options):
    return read_trials(list(data), ReadOptions(**options))


def noted(trials, text):
    return any(text in note for note in trials.notes)


@pytest.mark.parametrize("stated", ["uV", "mV", "V", ""])
@pytest.mark.parametrize(("stored", "scale"), [("uV", 1), ("mV", 1e-3), ("V", 1e-6)])
def test_units_stated_rightly_wrongly_or_not_at_all(tmp_path, stated, stored, scale):
    how = {"physical_dimension": stated, "physical_range": (-100 * scale, 100 * scale)}
    rows = zip(CHANNELS, SIGNAL * scale, strict=True)
    signals = [edfio.EdfSignal(row, SFREQ, label=name, **how) for name, row in rows]
    cues = [edfio.EdfAnnotation(c / SFREQ, None, n) for c, n in zip(CUES, CLASSES, strict=True)]
    edfio.Edf(signals, annotations=cues).write(tmp_path / "a.edf")
    for unit in (None, stored):
        trials = read(tmp_path / "a.edf", unit=unit)
        np.testing.assert_allclose(windows(trials), X, atol=0.02)
        assert noted(trials, f"guessed {stored}") == (stated != stored and not unit)


def test_counts_take_a_factor_and_an_impossible_unit_is_refused():
    trials = read((X / 0.02235, CLASSES), sfreq=SFREQ, unit="0.02235")
    np.testing.assert_allclose(windows(trials), X, atol=0.01)
    with pytest.raises(DataError, match=r"amplitude comes to .*e\+0[67] uV"):
        read((X, CLASSES), sfreq=SFREQ, unit="V")


def test_a_large_offset_neither_misleads_the_unit_nor_rings_in_the_first_trial():
    trials = read(raw_of(SIGNAL + 45_000, cues=[20, *CUES[1:]]))
    front_end = design_front_end([{"stage": "highpass", "low_hz": 0.5}], trials)
    assert abs(trials.signals[0].mean() - 45_000) < 20
    assert np.abs(apply_front_end(front_end, trials.signals, trials.lead_samples)).max() < 70


def test_files_of_another_rate_are_resampled_to_the_commonest():
    def tones(sfreq, hz):
        seconds = np.arange(round(44 * sfreq)) / sfreq
        signal = 30_000 + 20 * np.sin(2 * np.pi * np.outer([hz, 17, 23], seconds))
        return signal, np.array(CUES) * sfreq // 100

    files = [(128, 9), (160, 10), (160, 11)]
    trials = read(*(raw_of(tones(*f)[0], sfreq=f[0], cues=tones(*f)[1]) for f in files))
    assert trials.sfreq == 160
    assert noted(trials, "Resampled from 128 to 160 Hz")
    error = np.abs(windows(trials)[:8] - windows_of(*tones(160, 9), 640))
    assert error[..., :-8].max() < 0.5
    assert error.max() < 10
    assert read(raw_of(SIGNAL), resample=50).signals.shape == (8, 3, 300)


def test_a_rate_that_contradicts_the_file_is_refused():
    with pytest.raises(DataError, match="recorded at 100 Hz, but --sfreq says 250"):
        read(raw_of(SIGNAL), sfreq=250)


def test_channels_are_matched_whatever_their_order_case_or_dots():
    other = eeg(1)
    trials = read(raw_of(SIGNAL), raw_of(other[::-1], ["c4..", "CZ.", "EEG C3"]))
    np.testing.assert_allclose(windows(trials)[8:], windows_of(other), atol=0.01)


def test_a_channel_missing_from_one_file_is_refused_with_the_cure():
    data = raw_of(SIGNAL), raw_of(eeg(1, 2), ["C4", "C3"])
    with pytest.raises(DataError, match=r"RawArray 2 lacks channel Cz.*--channels C3,C4$"):
        read(*data)
    np.testing.assert_allclose(windows(read(*data, channels="C3,C4"))[:8], X[:, ::2], atol=0.01)


def test_channels_are_chosen_by_number_or_named():
    assert read((X, CLASSES), sfreq=SFREQ, channels="2-3").channels == ("ch2", "ch3")
    assert read((X, CLASSES), sfreq=SFREQ, channels="c3,c4,EOG").channels == ("C3", "C4")
    with pytest.raises(DataError, match="no channel Pz"):
        read(raw_of(SIGNAL), channels="C3,Pz")


def test_many_channels_called_eeg_are_all_kept(tmp_path):
    signals = [edfio.EdfSignal(row, SFREQ, label="EEG", physical_dimension="uV") for row in SIGNAL]
    cues = [edfio.EdfAnnotation(c / SFREQ, None, n) for c, n in zip(CUES, CLASSES, strict=True)]
    edfio.Edf(signals, annotations=cues).write(tmp_path / "a.edf")
    np.testing.assert_allclose(windows(read(tmp_path / "a.edf")), X, atol=0.01)


@pytest.mark.parametrize("codes", [("7", "8"), ("2", "3")])
def test_event_codes_that_differ_between_files_are_asked_about(codes):
    with pytest.raises(DataError, match=r"Event codes differ.*--classes"):
        read(raw_of(SIGNAL, labels=["1", "2"] * 4), raw_of(eeg(1), labels=codes * 4))


def test_classes_are_chosen_named_merged_and_ordered():
    data = raw_of(SIGNAL, labels=["1", "2"] * 4), raw_of(eeg(1), labels=["8", "7", "8", "9"] * 2)
    trials = read(*data, classes={2: "right", 1: "left", 7: "left", 8: "right"})
    assert trials.classes == ("right", "left")
    assert trials.labels.tolist() == [1, 0] * 4 + [0, 1, 0] * 2
    with pytest.raises(DataError, match=r"No trial is of class up. Choose --classes from 1, 2, 7"):
        read(*data, classes="1,2,up")


def test_marks_of_a_trials_start_and_of_artefacts_are_not_classes():
    cues = [*CUES, *(cue - 100 for cue in CUES), CUES[1] + 50]
    raw = raw_of(SIGNAL, cues=cues, labels=CLASSES + ["Trial start"] * 8 + ["BAD_blink"])
    np.testing.assert_allclose(windows(read(raw)), X, atol=0.01)
    np.testing.assert_allclose(windows(read(raw, drop_artefacts=True))[1], X[2], atol=0.01)


def test_the_window_is_cut_from_the_cue_with_its_lead():
    trials = read(raw_of(SIGNAL), window=(-0.5, 1.5))
    assert (trials.start_s, trials.lead_samples) == (-0.5, 200)
    np.testing.assert_allclose(trials.signals, windows_of(SIGNAL, np.array(CUES) - 250), atol=0.01)


def test_the_default_window_stops_at_the_next_cue():
    trials = read(raw_of(SIGNAL, cues=range(100, 2500, 300)), default_window=(0.5, 4.5))
    assert (trials.start_s, trials.window_samples) == (0.5, 250)


def test_a_trial_past_the_end_or_mostly_missing_is_left_out_and_noted():
    signal = SIGNAL[:, :4000].copy()
    signal[1, 400:500] = signal[0, 900:905] = np.nan
    trials = read(raw_of(signal))
    np.testing.assert_allclose(windows(trials), windows_of(signal, CUES[1:7]), atol=0.01)
    assert noted(trials, "1 trial running past an end")
    assert noted(trials, "1 trial missing over 10%")


def test_one_class_is_refused_and_rest_makes_a_second():
    raw = raw_of(SIGNAL, labels=["squeeze"] * 8)
    with pytest.raises(DataError, match=r"one class, squeeze.*--rest"):
        read(raw)
    trials = read(raw, rest=True, window=(0, 2))
    assert class_of_each(trials) == ["squeeze", "rest"] * 7 + ["squeeze"]
    np.testing.assert_allclose(windows(trials)[1], SIGNAL[:, 600:800], atol=0.01)


def test_a_long_stretch_gives_windows_of_one_group():
    raw = raw_of(SIGNAL, cues=[0, 2000], labels=["open", "closed"])
    raw.annotations.duration[:] = 10
    assert read(raw).groups.tolist() == [0, 0, 1, 1]
    trials = read(raw, hop=3)
    expected = windows_of(SIGNAL, [0, 300, 600, 2000, 2300, 2600])
    np.testing.assert_allclose(windows(trials), expected, atol=0.01)


def test_a_file_without_events_takes_its_class_from_its_name(tmp_path):
    for seed, name in enumerate(["left_1.fif", "right/1.fif"]):
        save_fif(tmp_path / name, eeg(seed, samples=800), cues=[], labels=[])
    with pytest.raises(DataError, match="has no events"):
        read(tmp_path)
    assert class_of_each(read(tmp_path, classes="left,right")) == ["left"] * 2 + ["right"] * 2


def test_subjects_come_from_folders_and_are_chosen_by_name_or_number(tmp_path):
    for number in (1, 2, 10):
        save_fif(tmp_path / f"P{number}/day.fif", eeg(number))
    trials = read(tmp_path, subjects="p1,3-10")
    assert list(dict.fromkeys(trials.files)) == ["P1/day.fif", "P10/day.fif"]
    split = read_split(tmp_path, tmp_path / "P10", ReadOptions(subjects="2"))
    assert (set(split.train.subjects), set(split.test.subjects)) == ({"P2"}, {"P10"})
    with pytest.raises(DataError, match=r"no subject 4. Choose --subjects from P1, P2, P10"):
        read(tmp_path, subjects="4")


def test_too_many_trials_are_refused(monkeypatch):
    monkeypatch.setattr(limits, "MAX_TRIAL_VALUES", 20_000)
    with pytest.raises(DataError, match="limit of 20,000 values"):
        read(raw_of(SIGNAL), raw_of(eeg(1)))


@pytest.mark.parametrize(
    "option", [{"sfreq": 0}, {"hop": float("nan")}, {"window": (2, 1)}, {"encoding": "x"}]
)
def test_a_senseless_option_is_refused_by_name(option):
    with pytest.raises(DataError, match=f"--{next(iter(option))}"):
        ReadOptions(**option)
