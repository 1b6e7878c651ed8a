"""`muforge inspect`, on files made here, on the simulated recording and on real files."""

import json

import mne
import numpy as np
import pytest
from scipy.signal import welch
from typer.testing import CliRunner

import muforge
from muforge.cli.app import app
from muforge_train.recordings import ReadOptions, read_split, read_trials
from muforge_train.recordings.simulated import simulate
from support.recordings import CHANNELS, eeg, save_fif, windows


def test_json_has_an_object_for_each_file(tmp_path):
    path = save_fif(tmp_path / "a.fif", eeg())
    (tmp_path / "about.txt").write_text("Recorded on Monday.\nThe cap was loose.\n")
    result = CliRunner().invoke(app, ["inspect", str(tmp_path), "--json", "--window", "-1", "1"])
    (entry,) = json.loads(result.stdout)
    assert (entry["path"], entry["sfreq"], entry["channels"]) == (str(path), 100, CHANNELS)
    assert (entry["trials"], entry["window_s"]) == ({"left": 4, "right": 4}, [-1, 1])
    assert entry["std_uv"] == pytest.approx(np.median(eeg().std(axis=1)))


def test_faulty_channels_are_shown_for_a_file_without_events(tmp_path):
    signal = eeg()
    signal[0], signal[1], signal[2, 100:130] = 5, signal[1].clip(max=0), np.nan
    path = save_fif(tmp_path / "a.fif", signal, cues=[], labels=[])
    plot = tmp_path / "spectra.png"
    shown = CliRunner().invoke(app, ["inspect", str(path), "--plot", str(plot)]).stdout
    rows = {" ".join(line.split()) for line in shown.splitlines()}
    assert {"trials none", "flat C3", "railed Cz", "missing 30 samples"} <= rows
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_one_unreadable_file_does_not_hide_the_others(tmp_path):
    save_fif(tmp_path / "a.fif", eeg())
    (tmp_path / "b.edf").touch()
    good, bad = muforge.inspect(tmp_path)
    assert (good["sfreq"], bad["error"]) == (100, "b.edf: It is empty. Copy or export it again.")
    with pytest.raises(muforge.InputError, match="empty"):
        muforge.inspect(tmp_path / "b.edf")


def test_the_simulated_recording_repeats_and_has_desynchronisation():
    split = read_split([], None)
    train = split.train
    assert train.simulated
    assert (train.signals.shape, len(split.test), train.sfreq) == ((240, 22, 1500), 120, 250)
    assert simulate("test").source == split.test.sources[0]
    hz, power = welch(windows(train)[:, train.channels.index("C4")], 250, nperseg=250)
    mu = power[:, (hz >= 9) & (hz <= 12)].sum(axis=1)
    left, right = mu[train.labels == 0], mu[train.labels == 1]
    assert left.mean() < 0.7 * right.mean()
    assert left.max() > right.min()


REAL_FILES = {  # name: given rate, rate, channels, trials
    "labelled-rows-1.csv": (250, 250, 8, {"Left": 4, "Rest": 4, "Right": 4}),
    "openbci-gui.txt": (None, 250, 8, {}),
    "emotiv.csv": (None, 128, 14, {"1": 1}),
    "muse.csv": (256, 256, 4, {}),
    "stim-channel_raw.fif": (None, 125, 13, {"1": 30, "2": 30, "3": 30}),
    "status-channel.bdf": (None, 500, 3, {"1": 7, "2": 1, "4": 1}),
    "test_NO.vhdr": (None, 5000, 63, {}),
    "epochs.set": (None, 50, 2, 4),
    "minimal.xdf": (None, 10, 3, 9),
    "2a-fragment-X.npy": (250, 250, 22, 58),
}


@pytest.mark.parametrize("name", REAL_FILES)
def test_real_files_in_each_format(fixtures, name):
    given, sfreq, channels, trials = REAL_FILES[name]
    path = fixtures / "data/formats" / name
    (entry,) = muforge.inspect(path, sfreq=given)
    assert (entry["sfreq"], len(entry["channels"])) == (sfreq, channels)
    assert trials in (entry["trials"], sum(entry["trials"].values()))
    if given:
        with pytest.raises(muforge.InputError, match="--sfreq"):
            muforge.inspect(path)


def test_real_eegmmidb_trials_equal_mnes(fixtures):
    path = fixtures / "data/eegmmidb/S001/S001R06.edf"
    raw = mne.io.read_raw_edf(path, verbose="error")
    events, _ = mne.events_from_annotations(raw, {"T1": 0, "T2": 1}, verbose="error")
    epochs = mne.Epochs(raw, events, None, 0, 4 - 1 / 160, baseline=None, verbose="error")
    trials = read_trials(path)
    assert (trials.classes, trials.labels.tolist()) == (("fists", "feet"), events[:, 2].tolist())
    np.testing.assert_allclose(windows(trials), epochs.get_data(units="uV"), atol=1e-3)


def test_the_real_2b_copy_has_its_official_split(fixtures):
    split = read_split(fixtures / "data/bci-iv-2b", None, ReadOptions(sfreq=250, subjects="B04"))
    assert (split.train.signals.shape, len(split.test)) == ((360, 3, 1000), 240)
    assert (split.train.classes, list(split.train.channels)) == (("left", "right"), CHANNELS)
