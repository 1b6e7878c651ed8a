"""What real amplifiers and labs write, beyond the places of the cues."""

import json
from collections import Counter

import numpy as np
import pytest
from scipy.io import savemat
from typer.testing import CliRunner

import muforge
from muforge.cli.app import app
from muforge_train.errors import DataError
from muforge_train.recordings import ReadOptions, read_continuous, read_split, read_trials
from muforge_train.recordings.amplifiers import BOARDS
from support import layouts
from support.recordings import (
    CHANNELS,
    CLASSES,
    CUES,
    class_of_each,
    eeg,
    gzipped,
    raw_of,
    save_fif,
    write_gdf,
)

SESSION = layouts.make_session(0)


def noted(read, text):
    return any(text in note for note in read.notes)


def test_the_collected_cases_read_as_expected(fixtures):
    folder = fixtures / "cases/recordings"
    if not folder.is_dir():
        pytest.skip("needs cases/recordings")
    for case in json.loads((folder / "expected.json").read_text()):
        entries = muforge.inspect(folder / case["file"], **case["options"])
        found = entries[0] | {"channels": len(entries[0]["channels"])}
        found["trials"] = sum((Counter(entry["trials"]) for entry in entries), Counter())
        for field in set(case) & set(found):
            expected = pytest.approx(case[field], rel=0.05) if field == "std_uv" else case[field]
            assert found[field] == expected, (case["file"], field)


@pytest.mark.parametrize("board", BOARDS, ids=lambda board: board.name)
def test_each_brainflow_board_gives_its_eeg_rate_and_markers(board):
    places = {name: getattr(board, name) for name in ("rows", "first", "counter", "time", "marker")}
    rows = layouts.brainflow_rows(SESSION, channels=board.channels, **places)[:, :900]
    rows[board.time] = 1.7e9 + np.arange(900) / board.sfreq
    recording = read_continuous(rows)
    assert recording.sfreq == board.sfreq
    np.testing.assert_allclose(recording.signal, rows[board.first :][: board.channels], atol=1e-4)
    assert [event.onset for event in recording.events] == SESSION.cues[:2].tolist()
    assert recording.channels[0] in (board.electrodes.split(" ")[0], "ch1")


def test_the_user_may_name_or_pick_a_boards_channels(tmp_path):
    names = ["C1", "C2", "C3", "C4", "C5", "C6", "Cz", "Pz"]
    path = layouts.brainflow(tmp_path, SESSION)
    assert read_continuous(path, ReadOptions(channels=names)).channels == names
    picked = read_continuous(
        layouts.brainflow_rows(SESSION), ReadOptions(sfreq=250, channels="2-9")
    )
    np.testing.assert_allclose(picked.signal, SESSION.signal, atol=1e-4)


def test_an_old_openbci_file_needs_no_title_and_must_not_be_split_at_its_commas(tmp_path):
    path = layouts.openbci_decimal_comma(tmp_path, SESSION)
    text = path.read_text()
    path.write_text(text.split("\n", 2)[2])
    np.testing.assert_allclose(read_continuous(path).signal, SESSION.signal, atol=1e-4)
    path.write_text(text.replace(",", ";"))
    with pytest.raises(DataError, match="split at their decimal commas"):
        read_continuous(path)


@pytest.mark.parametrize(("write", "test"), [(layouts.berlin, 2), (layouts.lee, 2)])
def test_a_labs_own_split_is_used(tmp_path, write, test):
    write(tmp_path, SESSION)
    split = read_split(tmp_path, None, ReadOptions(window=(0, 1)))
    assert (len(split.test), "official" in split.description) == (test, True)


def test_chos_bad_trials_are_artefacts(tmp_path):
    path = layouts.cho(tmp_path, SESSION)
    trials = read_trials(path, ReadOptions(drop_artefacts=True, subjects="1"))
    assert (class_of_each(trials), set(trials.subjects)) == (["left", "right", "left"], {"s01"})


def test_another_column_of_trialinfo_may_be_the_class(tmp_path):
    trials = read_trials(layouts.fieldtrip(tmp_path, SESSION), ReadOptions(label_column="1"))
    assert class_of_each(trials) == ["0", "1", "2", "3"]


def test_eeglab_samples_in_an_fdt_that_is_cut_short(tmp_path):
    events = layouts.structs(type=["left", "boundary"], latency=[301.0, 900.5])
    header = {
        "data": "a.fdt",
        "srate": 100,
        "nbchan": 3,
        "pnts": 4400,
        "trials": 1,
        "event": events,
    }
    savemat(tmp_path / "a.set", header, appendmat=False)
    (tmp_path / "a.fdt").write_bytes(eeg().T.astype("<f4").tobytes()[:12_005])
    recording = read_continuous(tmp_path)
    np.testing.assert_allclose(recording.signal, eeg()[:, :1000], atol=1e-4)
    assert ([event.onset for event in recording.events], recording.breaks) == ([300], [900])
    assert noted(recording, "cut short")


def test_bids_channels_are_inherited_and_bad_ones_named(tmp_path):
    path = layouts.bids(tmp_path, SESSION)
    table = "name\ttype\tunits\tstatus\nC3\tEEG\tuV\tbad\nOz\tEOG\tuV\tgood\n"
    (tmp_path / "sub-01/sub-01_channels.tsv").write_text(table)
    recording = read_continuous(path)
    assert ("Oz" in recording.channels, noted(recording, "omits them: C3.")) == (False, True)
    unused = [note for note in read_trials(tmp_path).notes if note.startswith("Not used")]
    assert [note.split()[2] for note in unused] == ["task-rest_events.tsv."]


def with_trigger(values, **how):
    signal = np.vstack([eeg(), values * 1e6])
    return raw_of(signal, [*CHANNELS, "Trigger"], types=["eeg"] * 3 + ["stim"], **how)


@pytest.mark.parametrize("share", [1, 0.1, 0.01])
def test_a_noisy_trigger_does_not_hide_the_annotations(share):
    rng = np.random.default_rng(0)
    glitches = rng.integers(1, 4, 4400) * (rng.random(4400) < share)
    assert class_of_each(read_trials(with_trigger(glitches))) == CLASSES


def test_whatever_the_user_names_is_a_class(tmp_path):
    def classes(data, names):
        options = ReadOptions(classes=names, window=(0, 0.5), drop_artefacts=True)
        return Counter(class_of_each(read_trials(data, options)))

    held = np.zeros(4400)
    for cue, code in zip(CUES, [7, 8] * 4, strict=True):
        held[cue : cue + 300] = code
    assert classes(with_trigger(held), "7,8") == {"7": 24, "8": 24}  # six windows in 3 s
    assert classes(with_trigger(held), "left,8") == {"left": 4, "8": 24}
    assert classes(with_trigger(held, cues=[], labels=[]), "7,0=rest")["rest"] > 8
    assert classes(raw_of(eeg(), labels=["good", "bad"] * 4), "good,bad") == {"good": 4, "bad": 4}
    events = [(cue + at, code) for cue in CUES for at, code in ((-100, 786), (0, 769))]
    path = write_gdf(tmp_path / "a.gdf", eeg(), CHANNELS, events, 100)
    assert classes(path, "left,786=rest") == {"left": 8, "rest": 8}


@pytest.mark.parametrize("name", ["s1_left_hand_1", "S1LeftHand", "left-hand 2", "left hand/x"])
def test_a_class_of_several_words_is_found_in_a_name(tmp_path, name):
    path = save_fif(tmp_path / f"{name}.fif", eeg(), cues=[0], labels=["recording start"])
    (entry,) = muforge.inspect(path, classes="left,left_hand,right_hand")
    assert entry["trials"] == {"left_hand": 1}


def test_events_may_coincide():
    raw = raw_of(eeg(), cues=CUES * 2, labels=CLASSES + ["trial"] * 8)
    assert muforge.inspect(raw)[0]["trials"] == {"left": 4, "right": 4, "trial": 8}
    assert class_of_each(read_trials(raw)) == CLASSES
    crossed = raw_of(eeg(), cues=CUES * 2, labels=CLASSES + ["fast"] * 4 + ["slow"] * 4)
    with pytest.raises(DataError, match=r"coincide.*--classes"):
        read_trials(crossed)
    assert len(read_trials(crossed, ReadOptions(classes="fast,slow"))) == 8


@pytest.mark.parametrize("sfreq", [100, 128, 250])
@pytest.mark.parametrize(("hz", "size_uv"), [(50.1, 3500), (60, 90_000), (0.2, 30_000)])
def test_hum_and_drift_do_not_overrule_a_stated_unit(sfreq, hz, size_uv):
    signal = eeg() + size_uv * np.sin(2 * np.pi * hz * np.arange(4400) / sfreq + 1)
    recording = read_continuous(raw_of(signal, sfreq=sfreq))
    np.testing.assert_allclose(recording.signal, signal, atol=0.02)


def test_hum_does_not_mislead_the_guess_of_a_unit():
    signal = eeg() + 3500 * np.sin(2 * np.pi * 50 * np.arange(4400) / 250)
    recording = read_continuous(signal * 1e-6, ReadOptions(sfreq=250))
    np.testing.assert_allclose(recording.signal, signal, atol=0.02)


def test_every_file_in_a_folder_is_read_or_listed(tmp_path):
    names = ["day1.csv", "day2_with_events.csv", "day3_8_channels.csv", "notes4.txt", "day5.csv"]
    for seed, name in enumerate(names):
        layouts.openvibe(tmp_path, layouts.make_session(seed)).rename(tmp_path / name)
    gzipped(tmp_path / "day5.csv")
    others = ["README.txt", "old_events.csv", "scan.pdf", ".hidden.csv", "derivatives/a.csv"]
    (tmp_path / "derivatives").mkdir()
    for name in others:
        (tmp_path / name).write_text("onset,label\n1,left\n")
    trials, entries = read_trials(tmp_path), muforge.inspect(tmp_path)
    assert len(trials.sources) == len(entries) == 5
    for notes in (trials.notes, entries[-1]["notes"]):
        listed = " ".join(note for note in notes if note.startswith("Not used"))
        assert [name for name in others if name.split("/")[0] not in listed] == []


@pytest.mark.parametrize("name", ["a.edf", "a.docx", "absent.edf"])
def test_inspect_prints_its_list_when_the_only_file_is_unreadable(tmp_path, name):
    for present in ("a.edf", "a.docx"):
        (tmp_path / present).write_text("no recording")
    result = CliRunner().invoke(app, ["inspect", str(tmp_path / name), "--json"])
    (entry,) = json.loads(result.stdout)
    assert (entry["path"], name in entry["error"]) == (str(tmp_path / name), True)
    assert result.exit_code


@pytest.mark.parametrize("above", ["", "A report,\n,\n", "sep=,\n"])
def test_a_short_events_table_may_have_a_title_and_its_own_name_for_the_class(tmp_path, above):
    path = save_fif(tmp_path / "a.fif", eeg())
    (tmp_path / "a_events.csv").write_text(f"{above}onset,DIRECTION\n3,up\n8,down\n")
    assert class_of_each(read_trials(path)) == ["up", "down"]


def test_simulinks_rows_of_time_and_trigger_are_no_channels(tmp_path):
    savemat(tmp_path / "a.mat", {"y": np.array([SESSION.times, *SESSION.signal, SESSION.marker])})
    recording = read_continuous(tmp_path / "a.mat")
    assert (recording.sfreq, len(recording.signal)) == (250, 8)
    assert [event.onset for event in recording.events] == SESSION.cues.tolist()


def test_labels_may_lie_beside_a_struct(tmp_path):
    struct = {"data": SESSION.trials().transpose(1, 2, 0), "srate": 250, "nbchan": 8, "xmin": 0}
    savemat(tmp_path / "a.mat", {"EEG": struct, "y": [3, 4, 4, 3], "other": [5, 5, 6, 6]})
    assert class_of_each(read_trials(tmp_path)) == ["3", "4", "4", "3"]
    assert class_of_each(read_trials(tmp_path, ReadOptions(label_column="other"))) == list("5566")


def test_an_xdf_that_ends_in_zeros_gives_only_its_whole_chunks(tmp_path):
    path = layouts.xdf(tmp_path, SESSION)
    path.write_bytes(path.read_bytes()[:-3000] + bytes(5000))
    recording = read_continuous(path)
    np.testing.assert_allclose(recording.signal, SESSION.signal[:, :-250], atol=1e-4)
    assert noted(recording, "cut short")
