"""Signal that trials share is found from the signal itself, and nothing else is taken for it."""

import numpy as np
import pytest
from scipy.signal import butter, lfilter, sosfilt

from muforge_train.errors import DataError
from muforge_train.overlaps import fingerprint, refuse_shared_between_subjects, seen_in
from muforge_train.recordings import ReadOptions, read_split, read_trials
from muforge_train.splits import hold_out_validation
from support.recordings import CLASSES, SFREQ, eeg, raw_of, save_fif, windows, windows_of

RATE = ReadOptions(sfreq=125, unit="uV", axes="trials,channels,samples")


def noise(*shape, seed=0):
    return lfilter([1], [1, -0.9], np.random.default_rng(seed).normal(size=shape)) * 4


def cut_and_shuffled(signals, hop, length=250):
    """Return the windows, their classes, and the signal that each is from."""
    starts = range(0, signals.shape[-1] - length + 1, hop)
    cut = np.stack([signal[:, s : s + length] for signal in signals for s in starts])
    order = np.random.default_rng(0).permutation(len(cut))
    return cut[order], order // len(starts) % 2, order // len(starts)


def same_partition(one, other):
    return len(set(zip(one, other, strict=True))) == len(set(one)) == len(set(other))


def standardised(x):
    return (x - x.mean(axis=-1, keepdims=True)) / x.std(axis=-1, keepdims=True)


HUM = 3000 * np.sin(2 * np.pi * 50.02 * np.arange(1000) / 125)
OVERLAPPING = {
    "dense": (noise(12, 8, 1000), 12, np.asarray),
    "a tenth of a second": (noise(12, 8, 1000), 238, np.asarray),
    "one channel": (noise(12, 1, 1000), 125, np.asarray),
    "whole counts": ((noise(12, 3, 1000) / 8).round(), 125, np.asarray),
    "under hum": (noise(12, 3, 1000) + HUM, 125, np.asarray),
    "a dead channel": (noise(12, 3, 1000) * [[0], [1], [1]], 125, np.asarray),
    "each window standardised": (noise(12, 4, 1000), 125, standardised),
}


@pytest.mark.parametrize("kind", OVERLAPPING)
def test_shuffled_windows_are_grouped_by_the_signal_that_they_share(kind):
    signals, hop, change = OVERLAPPING[kind]
    x, y, origin = cut_and_shuffled(signals, hop)
    assert same_partition(read_trials((change(x), y), RATE).groups, origin)


def test_no_split_parts_windows_that_lie_in_several_files_and_are_resampled(tmp_path):
    x, y, origin = cut_and_shuffled(noise(12, 4, 1000), 31)
    for part in range(3):
        np.savez(tmp_path / f"{part}.npz", X=x[part::3], y=y[part::3], fs=125)
    origin = np.concatenate([origin[part::3] for part in range(3)])
    options = ReadOptions(resample=100)
    trials, split = read_trials(tmp_path, options), read_split(tmp_path, None, options)
    assert same_partition(trials.groups, origin)
    assert (len(set(split.train.groups)), len(set(split.test.groups))) == (9, 3)
    held = hold_out_validation(trials, 0.3, seed=0)
    assert held.any()
    assert not set(origin[held]) & set(origin[~held])


def test_a_split_of_the_users_that_parts_windows_is_refused(tmp_path):
    x, y, _ = cut_and_shuffled(noise(12, 4, 1000), 50)
    np.savez(tmp_path / "a.npz", X_train=x[:150], y_train=y[:150], X_test=x[150:], y_test=y[150:])
    for data, test in ((tmp_path / "a.npz", None), ((x[:150], y[:150]), (x[150:], y[150:]))):
        with pytest.raises(DataError, match="42 of 42 test windows overlap training"):
            read_split(data, test, RATE)


def test_signal_under_two_subjects_is_refused(tmp_path):
    save_fif(tmp_path / "a/1.fif", eeg())
    save_fif(tmp_path / "b/1.fif", eeg()[:, 100:])
    with pytest.raises(DataError, match="different subjects"):
        refuse_shared_between_subjects(read_trials(tmp_path))


def test_windows_slid_over_one_recording_are_split_in_time():
    signal = np.vstack([noise(3, 20_000), np.arange(20_000)])
    x = cut_and_shuffled(signal[None], 50)[0]
    split = read_split((x, x[:, 3, 0] // 1000 % 2), None, RATE)
    assert windows(split.train)[:, 3].max() < windows(split.test)[:, 3].min()
    assert len(split.train) + len(split.test) == len(x) - 7 * 4


TIME = np.arange(400 * 250).reshape(400, 1, 250)
NARROW = sosfilt(butter(4, (9, 11), "band", fs=125, output="sos"), noise(400, 2, 750))[..., 500:]
UNRELATED = {
    "flat": np.ones((400, 2, 250)),
    "mostly railed": (noise(400, 3, 250) + 14).clip(max=0),
    "from rail to rail": 100 * np.sign(noise(400, 1, 250)) * np.arange(1, 33)[:, None],
    "one step": (TIME % 250 > TIME // 250 % 250) * np.arange(1.0, 33)[:, None],
    "railed by hum": (400 * np.sin(TIME * 0.8 * np.pi)).clip(-300, 300),
    "two or three counts": (noise(400, 1, 250) / 25).round(),
    "a rhythm in few counts": (4 * NARROW).round(),
    "a rhythm": NARROW,
    "beside a counter and a test tone": np.hstack(
        [noise(400, 1, 250), TIME % 256, (50 * np.sin(TIME * 0.16 * np.pi)).round()]
    ),
}


@pytest.mark.parametrize("kind", UNRELATED)
def test_signal_that_is_alike_by_chance_is_not_shared(kind):
    trials = read_trials((UNRELATED[kind], np.arange(400) % 2), RATE)
    assert len(set(trials.groups)) == 400
    assert not seen_in(fingerprint(trials.take(slice(200))), trials.take(slice(200, None))).any()


@pytest.mark.parametrize(
    "options", [{}, {"window": (1.37, 3)}, {"channels": "3,1"}, {"resample": 64}, {"unit": "4e5"}]
)
def test_a_fingerprint_knows_its_signal_however_it_is_read(options):
    trained = read_trials((windows_of(eeg(0, 22)), CLASSES), ReadOptions(sfreq=SFREQ))
    known = fingerprint(read_trials(raw_of(eeg(1))), inherited=fingerprint(trained))
    assert known.nbytes <= 16 * 1024
    names = [f"E{number}" for number in range(22)]
    for seed in (0, 2):
        test = read_trials(raw_of(eeg(seed, 22), names), ReadOptions(**options))
        assert seen_in(known, test).tolist() == [seed == 0] * 8


def test_the_rest_of_a_file_is_not_in_the_fingerprint_of_its_training_trials():
    split = read_split(raw_of(eeg()), None)
    assert not seen_in(fingerprint(split.train), split.test).any()


@pytest.mark.parametrize("hop", [None, 1])
def test_one_file_for_each_class_is_split_in_time_with_a_warning(tmp_path, hop):
    for seed, name in enumerate(["left", "right"]):
        signal = np.vstack([eeg(seed, 2, 8000), np.arange(8000)])
        save_fif(tmp_path / f"{name}_1.fif", signal, cues=[], labels=[])
    split = read_split(tmp_path, None, ReadOptions(classes="left,right", hop=hop))
    assert windows(split.train)[:, 2].max() < windows(split.test)[:, 2].min()
    (warning,) = split.warnings
    assert "one file" in warning
    assert "cannot tell the class from the recording" in warning


def test_classes_in_blocks_earn_a_warning_and_alternating_ones_none():
    (warning,) = read_split(raw_of(eeg(), labels=sorted(CLASSES)), None).warnings
    assert "one block" in warning
    assert not read_split(raw_of(eeg()), None).warnings
    one_class_each = [raw_of(eeg(seed), labels=[CLASSES[seed]] * 8) for seed in range(4)]
    assert "one file" in read_split(one_class_each[:2], one_class_each[2:]).warnings[0]
