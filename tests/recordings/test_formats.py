"""Each binary format gives back the samples and classes that were written to it."""

import itertools
import struct

import edfio
import mne
import numpy as np
import pytest
from scipy.io import savemat

from muforge_train.errors import DataError
from muforge_train.recordings import ReadOptions, read_continuous, read_split, read_trials
from muforge_train.recordings.channels import usual_name
from support.recordings import (
    CHANNELS,
    CLASSES,
    CUES,
    SFREQ,
    class_of_each,
    eeg,
    gzipped,
    raw_of,
    save_fif,
    windows,
    windows_of,
    write_gdf,
    write_mat73,
    write_xdf,
)

SIGNAL = eeg()
X, Y = windows_of(SIGNAL), np.array([1, 2] * 4)
RATE = ReadOptions(sfreq=SFREQ)


def check(trials, classes=CLASSES, expected=X):
    assert class_of_each(trials) == [str(name) for name in classes]
    assert trials.sfreq == SFREQ
    np.testing.assert_allclose(windows(trials), expected, atol=0.01)


def write(path):
    if path.suffix == ".fif":
        return save_fif(path, SIGNAL)
    if path.suffix == ".gdf":
        return write_gdf(path, SIGNAL, CHANNELS, list(zip(CUES, Y + 768, strict=True)), 100)
    if path.suffix == ".xdf":
        markers = [(50 + cue / SFREQ, name) for cue, name in zip(CUES, CLASSES, strict=True)]
        return write_xdf(path, SIGNAL, 50 + np.arange(4400) / SFREQ, markers)
    if path.suffix in (".mat", ".npz"):
        arrays = {"X": X, "y": CLASSES, "fs": SFREQ, "channels": CHANNELS}
        savemat(path, arrays) if path.suffix == ".mat" else np.savez(path, **arrays)
    else:
        raw_of(SIGNAL).export(path, verbose="error")
    return path


def marker_channel():
    codes = np.zeros(4400)
    for cue, code in zip(CUES, Y, strict=True):
        codes[cue : cue + 5] = code
    return codes


def epochs():
    events = np.c_[CUES, np.zeros(8, int), Y]
    names = {"left": 1, "right": 2}
    return mne.Epochs(raw_of(SIGNAL), events, names, -1, 3.99, baseline=None, verbose="error")


SUFFIXES = [".edf", ".bdf", ".gdf", ".vhdr", ".set", ".fif", ".xdf", ".mat", ".npz"]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_file_needs_no_options(tmp_path, suffix):
    trials = read_trials(write(tmp_path / f"a{suffix}"))
    check(trials)
    assert list(trials.channels) == CHANNELS


def cut_short(path, share):
    samples = path.with_suffix(".eeg") if path.suffix == ".vhdr" else path
    samples.write_bytes(samples.read_bytes()[: int(share * (samples.stat().st_size + 7))])
    return path


@pytest.mark.parametrize(
    ("suffix", "share"),
    [*itertools.product(SUFFIXES, [0, 0.01]), (".mat", 0.6), (".npz", 0.6), (".set", 0.6)],
)
def test_a_file_with_no_whole_trial_is_refused(tmp_path, suffix, share):
    with pytest.raises(DataError, match=rf"a\{suffix}: .*(truncated|empty)"):
        read_trials(cut_short(write(tmp_path / f"a{suffix}"), share))


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("suffix", [".edf", ".bdf", ".gdf", ".vhdr", ".fif", ".xdf"])
def test_a_recording_cut_short_gives_what_is_whole(tmp_path, suffix, packed):
    path = write(tmp_path / f"a{suffix}")
    if packed and suffix not in (".vhdr", ".fif"):
        path = gzipped(path)
    recording = read_continuous(cut_short(path, 0.6))
    assert 2000 < recording.samples < 2800
    np.testing.assert_allclose(recording.signal, SIGNAL[:, : recording.samples], atol=0.01)
    assert any("cut short" in note for note in recording.notes)
    whole = [] if suffix == ".gdf" else [cue for cue in CUES if cue < recording.samples]
    assert [event.onset for event in recording.events] == whole


@pytest.mark.parametrize("suffix", [s for s in SUFFIXES if s != ".vhdr"])
def test_a_file_may_be_gzipped(tmp_path, suffix):
    gzipped(write(tmp_path / f"a{suffix}"))
    check(read_trials(tmp_path))


def test_mne_objects_and_arrays_are_read_and_left_unchanged():
    raw, cut, array = raw_of(SIGNAL), epochs(), (X * 1e-6).astype(np.float32)
    check(read_trials(raw))
    check(read_trials([cut]))
    check(read_trials((array, Y), RATE), Y)
    np.testing.assert_array_equal(raw.get_data(), SIGNAL * 1e-6)
    np.testing.assert_array_equal(array, (X * 1e-6).astype(np.float32))
    assert not cut.preload


def test_events_keep_their_place_in_a_cropped_raw():
    check(read_trials(raw_of(SIGNAL).crop(1.5)))


@pytest.mark.parametrize("name", ["a-epo.fif", "a.set"])
def test_cut_trials_keep_what_precedes_the_cue_as_lead(tmp_path, name):
    cut = epochs().load_data()
    (cut.save if name.endswith("fif") else cut.export)(tmp_path / name, verbose="error")
    trials = read_trials(tmp_path / name)
    check(trials)
    assert trials.lead_samples == 100
    with pytest.raises(DataError, match="already cut, from -1 to 4 s"):
        read_trials(tmp_path / name, ReadOptions(window=(0, 5)))


def test_a_scaled_marker_channel_in_edf_gives_whole_codes(tmp_path):
    signals = [
        edfio.EdfSignal(row, SFREQ, label=f"EEG {name}-REF", physical_dimension="uV")
        for name, row in zip(CHANNELS, SIGNAL, strict=True)
    ]
    signals.append(edfio.EdfSignal(marker_channel(), SFREQ, label="Trigger", physical_range=(0, 7)))
    signals.append(edfio.EdfSignal(eeg(1)[0], SFREQ, label="CQ_C3"))
    signals.append(edfio.EdfSignal(eeg(1)[1], SFREQ, label="Tilt", physical_dimension="deg"))
    edfio.Edf(signals).write(tmp_path / "a.edf")
    trials = read_trials(tmp_path / "a.edf")
    check(trials, Y)
    assert list(trials.channels) == CHANNELS


def test_biosemi_flags_are_not_part_of_a_code():
    status = marker_channel() + 0xFF00 + 0x100000 + 0x10000 * (np.arange(4400) < 50)
    signal = np.vstack([SIGNAL, status * 1e6])
    raw = raw_of(signal, [*CHANNELS, "Status"], cues=[], labels=[], types=["eeg"] * 3 + ["stim"])
    check(read_trials(raw), Y)


def test_an_edf_with_gaps_in_time_is_read_as_stretches(tmp_path):
    content = write(tmp_path / "a.edf").read_bytes().replace(b"EDF+C", b"EDF+D")
    (tmp_path / "a.edf").write_bytes(content)
    check(read_trials(tmp_path / "a.edf"))
    (tmp_path / "a.edf").write_bytes(content.replace(b"+43\x14\x14", b"+93\x14\x14"))
    recording = read_continuous(tmp_path / "a.edf")
    assert (recording.breaks, recording.pauses) == ([4300], {4300: 50})


def test_xdf_markers_follow_the_clock_across_a_pause(tmp_path):
    stamps = np.arange(4400) / SFREQ + 60 * (np.arange(4400) >= 2250)
    markers = [*zip(stamps[CUES], CLASSES, strict=True), (40.0, "left")]
    trials = read_trials(write_xdf(tmp_path / "a.xdf", SIGNAL, stamps, markers))
    check(trials)
    assert any("Left out 1 marker" in note for note in trials.notes)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_arrays_come_in_any_axis_order(tmp_path, order):
    array = X.transpose(order)
    np.save(tmp_path / "X.npy", array)
    np.save(tmp_path / "y.npy", Y)
    savemat(tmp_path / "v5.mat", {"eeg": {"data": array, "label": Y[:, None], "srate": SFREQ}})
    write_mat73(tmp_path / "v73.mat", data=array, labels=Y, fs=SFREQ)
    for name in ("X.npy", "v5.mat", "v73.mat"):
        check(read_trials(tmp_path / name, RATE), Y)


def test_axes_of_equal_length_are_asked_for():
    array = np.stack([eeg(seed, 8, 400) for seed in range(8)])
    with pytest.raises(DataError, match="--axes"):
        read_trials((array, Y), RATE)
    trials = read_trials((array, Y), ReadOptions(sfreq=SFREQ, axes="channels,trials,samples"))
    check(trials, Y, array.transpose(1, 0, 2))


@pytest.mark.parametrize(
    "marks",
    [
        {"events": np.c_[CUES, np.zeros(8), Y]},
        {"marker": marker_channel()},
        {"mrk": {"pos": CUES, "y": Y}, "nfo": {"classes": ["l", "r"], "clab": CHANNELS}},
    ],
)
def test_a_continuous_array_has_events_in_several_forms(tmp_path, marks):
    savemat(tmp_path / "a.mat", {"cnt": SIGNAL.T} | marks)
    check(read_trials(tmp_path / "a.mat", RATE), Y)


@pytest.mark.parametrize(
    "text",
    ["left\nright\n" * 4, "label\r\n" + "left\r\nright\r\n" * 4, "left,right," * 3 + "left,right"],
)
def test_a_label_file_may_be_text(tmp_path, text):
    np.save(tmp_path / "a.npy", X)
    (tmp_path / "answers.csv").write_text(text)
    check(
        read_trials(tmp_path / "a.npy", ReadOptions(sfreq=SFREQ, labels=tmp_path / "answers.csv"))
    )


def test_one_hot_labels_and_a_stored_split(tmp_path):
    other = windows_of(eeg(1))
    one_hot = np.eye(2)[Y - 1]
    np.savez(tmp_path / "a.npz", X_train=X, y_train=one_hot, X_test=other, y_test=one_hot[::-1])
    split = read_split(tmp_path / "a.npz", None, RATE)
    check(split.train, Y - 1)
    check(split.test, Y[::-1] - 1, other)


def test_one_label_file_never_serves_two_arrays(tmp_path):
    for name, array in {"a": X, "b": windows_of(eeg(1)), "answers": Y}.items():
        np.save(tmp_path / f"{name}.npy", array)
    options = ReadOptions(sfreq=SFREQ, labels=tmp_path / "answers.npy")
    with pytest.raises(DataError, match="Cannot tell which recording"):
        read_split(tmp_path / "a.npy", tmp_path / "b.npy", options)


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"X": X, "y": Y}, "does not state its sampling rate.*--sfreq"),
        ({"X": X, "y": Y[:7], "fs": SFREQ}, "8 trials .* has 7 labels"),
        ({"X": X, "fs": SFREQ}, "classes of 8 trials are missing.*--labels"),
        ({"X": X, "clean": X, "y": Y, "fs": SFREQ}, "--variable"),
        ({"X": X, "y": Y, "target": Y[::-1], "fs": SFREQ}, "--label-column"),
        ({"X": X, "y": Y.astype(object), "fs": SFREQ}, "pickled"),
        ({"y": Y}, "holds no signal"),
    ],
)
def test_an_unclear_archive_is_refused_by_cause(tmp_path, arrays, cause):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(DataError, match=cause):
        read_trials(tmp_path / "a.npz")


def test_bids_gives_events_channel_types_subjects_and_sessions(tmp_path):
    rows = "".join(f"{c / SFREQ}\tn/a\t{n}\t9\n" for c, n in zip(CUES, CLASSES, strict=True))
    for session in (1, 2):
        stem = tmp_path / f"sub-07/ses-{session}/eeg/sub-07_ses-{session}_task-mi"
        stem.parent.mkdir(parents=True)
        raw = raw_of(eeg(session - 1, 4), [*CHANNELS, "left eye"], cues=[], labels=[])
        raw.export(f"{stem}_eeg.edf", verbose="error")
        stem.with_name(f"{stem.name}_events.tsv").write_text(
            "onset\tduration\ttrial_type\tvalue\n" + rows
        )
        stem.with_name(f"{stem.name}_channels.tsv").write_text("name\ttype\nleft eye\tEOG\n")
    (tmp_path / "participants.tsv").write_text("participant_id\tage\nsub-07\t30\n")
    split = read_split(tmp_path, None)
    check(split.train)
    assert (set(split.test.subjects), set(split.test.sessions)) == ({"sub-07"}, {"ses-2"})


def test_events_on_another_time_scale_are_refused(tmp_path):
    path = save_fif(tmp_path / "a.fif", SIGNAL)
    rows = "".join(f"{cue},{name}\n" for cue, name in zip(CUES, CLASSES[::-1], strict=True))
    (tmp_path / "a_events.csv").write_text("onset,label\n" + rows)
    with pytest.raises(DataError, match="lie outside its 44 s"):
        read_trials(path)
    (tmp_path / "a_events.csv").write_text("sample,label\n" + rows)
    check(read_trials(path), CLASSES[::-1])


def claim_in_npy(path):
    with path.open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 64, 10**4)}
        np.lib.format.write_array_header_1_0(file, header)


def claim_in_edf(path):
    content = bytearray(write(path).read_bytes())
    content[236:244] = b"99999999"
    path.write_bytes(content)


def claim_in_gdf(path):
    content = bytearray(write(path).read_bytes())
    struct.pack_into("<q", content, 236, 10**12)
    path.write_bytes(content)


def claim_in_mat(path):
    savemat(path, {"X": X})
    shape = struct.pack("<3i", *X.shape)
    path.write_bytes(path.read_bytes().replace(shape, struct.pack("<3i", 10**5, 64, 10**4)))


@pytest.mark.parametrize("claim", [claim_in_npy, claim_in_edf, claim_in_gdf, claim_in_mat])
def test_a_small_file_that_claims_a_huge_size_is_refused(tmp_path, claim):
    path = tmp_path / f"a.{claim.__name__[-3:]}"
    claim(path)
    with pytest.raises(DataError, match=r"claims to hold .* limit"):
        read_continuous(path, RATE)


def test_a_bdf_that_is_named_edf_is_refused(tmp_path):
    with pytest.raises(DataError, match=r"Rename it to end in \.bdf"):
        read_trials(write(tmp_path / "a.bdf").rename(tmp_path / "a.edf"))


def test_brainvision_markers_go_by_their_numbers_and_must_be_there(tmp_path):
    path = tmp_path / "a.vhdr"
    raw_of(SIGNAL, labels=["Stimulus/S  1", "Stimulus/S 12"] * 4).export(path, verbose="error")
    check(read_trials(path, ReadOptions(classes="1=left,S12=right")))
    path.with_suffix(".vmrk").unlink()
    with pytest.raises(DataError, match=r"marker file a\.vmrk is missing"):
        read_trials(path)


def test_labels_under_any_name_are_found_but_subjects_are_not_labels(tmp_path):
    np.savez(tmp_path / "a.npz", sig=X, cls=Y, subject=np.arange(8) // 4)
    check(read_trials(tmp_path / "a.npz", RATE), Y)


def test_a_wrong_path_is_refused_by_cause(tmp_path):
    (tmp_path / "a.docx").write_text("a")
    for name, cause in {
        "b.edf": "does not exist",
        "a.docx": "no format",
        "": "no recording",
    }.items():
        with pytest.raises(DataError, match=cause):
            read_trials(tmp_path / name)


@pytest.mark.parametrize(
    "name",
    [
        "eegmmidb/S001/S001R04.edf",
        "feedback/sub-01_ses-1_run-1_eeg.edf",
        "formats/status-channel.bdf",
    ],
)
def test_real_edf_and_bdf_files_read_as_in_mne(fixtures, name):
    if not (path := fixtures / "data" / name).is_file():
        pytest.skip(f"needs {name}")
    recording, raw = read_continuous(path), mne.io.read_raw(path, verbose="error")
    rows = [[usual_name(n) for n in raw.ch_names].index(n) for n in recording.channels]
    np.testing.assert_allclose(recording.signal, raw.get_data(rows) * 1e6, rtol=1e-6, atol=1e-4)
    if len(raw.annotations):
        onsets = np.rint(raw.annotations.onset * raw.info["sfreq"])
        assert [event.onset for event in recording.events] == onsets.tolist()


def test_real_eeglab_epochs_read_as_in_mne(fixtures):
    path = fixtures / "data/formats/epochs.set"
    recording, cut = read_continuous(path), mne.read_epochs_eeglab(path, verbose="error")
    np.testing.assert_allclose(recording.signal, np.hstack(cut.get_data()) * 1e6, rtol=1e-5)
    assert recording.trial_span[0] == pytest.approx(cut.tmin)
