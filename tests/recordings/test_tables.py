"""Text tables as people, spreadsheets and amplifiers' programs save them."""

import re

import numpy as np
import pytest

from muforge_train.errors import DataError
from muforge_train.recordings import ReadOptions, read_continuous, read_trials
from support.recordings import CHANNELS, CLASSES, CUES, class_of_each, eeg, windows, windows_of

SIGNAL = eeg(samples=1600) - 4500
LABELS = np.repeat(["left", "right", "left", "right"], 400)
TIMES = np.arange(1600) / 100
RATE = ReadOptions(sfreq=100)


def table(header, *columns):
    rows = (",".join(map(str, row)) for row in zip(*columns, strict=True))
    return "\n".join([header, *rows] if header else rows) + "\n"


def stamped(times, name="time"):
    return table(f"{name},C3,Cz,C4,label", times, *SIGNAL.round(2), LABELS)


PLAIN = stamped(TIMES)


def saved(tmp_path, content):
    (tmp_path / "a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / "a.csv"


def with_line(number, change):
    lines = PLAIN.splitlines()
    lines[number - 1] = change(lines[number - 1])
    return "\n".join(lines)


def grouped(text):
    return re.sub(r"-4(\d{3})", r"-4.\1", text)


GERMAN = PLAIN.replace(",", ";").replace(".", ",")
SAME_TABLE = {
    "plain": PLAIN,
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": PLAIN.encode("utf-16-be"),
    "code page": PLAIN.replace("C3", "C3 (µV)").encode("cp1252"),
    "old mac": PLAIN.replace("\n", "\r"),
    "spaces": PLAIN.replace(",", "   "),
    "decimal commas": GERMAN,
    "grouped thousands": grouped(GERMAN),
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ","),
    "sep line": "sep=;\n" + GERMAN,
    "title": "Session of 3 May, subject 4\n,,,,\nSubject,4,,,\n\n" + PLAIN,
    "comments": "# made by hand\n" + with_line(700, lambda line: "# a remark, 1, 2\n" + line),
    "commented header": "# " + PLAIN,
    "units row": with_line(1, lambda line: line + "\ns,uV,uV,uV,-"),
    "row of dashes": with_line(1, lambda line: line + "\n-,-,-,-,-"),
    "empty rows": with_line(900, lambda line: "\n,,,,\n" + line) + "\n\n,,,,\n",
    "trailing commas": PLAIN.replace("\n", ",\n"),
    "some trailing commas": with_line(900, lambda line: line + ",,"),
    "cut-off last row": PLAIN + "16.0,-4500.1",
    "totals": PLAIN + "Total,1,2,3,x\n",
    "mixed case": PLAIN.replace("left", "LEFT", 100).replace("right", " Right ", 100),
    "row numbers": table(",time,C3,Cz,C4,label", range(1600), TIMES, *SIGNAL, LABELS),
    "unnamed row numbers": table("time,C3,Cz,C4,label", range(1, 1601), TIMES, *SIGNAL, LABELS),
    "milliseconds": stamped(1_700_000_000_000 + 10 * np.arange(1600)),
    "time of day": stamped([f"2024-05-03 10:15:{t:06.3f}" for t in TIMES]),
    "label first": table("Phase,t,C3,Cz,C4,AccX", LABELS, TIMES, *SIGNAL, eeg(1)[0, :1600]),
    "codes and names": table(
        "time,C3,Cz,C4,task,class,label",
        TIMES,
        *SIGNAL,
        ["mi"] * 1600,
        1 * (LABELS == "left"),
        LABELS,
    ),
    "rate in a title": "Sampling rate (Hz),100\n" + stamped(range(1600)),
    "foreign names": PLAIN.replace("time", "Zeit").replace("label", "Klasse"),
    "millivolts": table("time,C3 [mV],Cz [mV],C4 [mV],label", TIMES, *SIGNAL / 1000, LABELS),
}


@pytest.mark.parametrize("variant", SAME_TABLE)
def test_a_table_reads_the_same_however_it_is_saved(tmp_path, variant):
    trials = read_trials(saved(tmp_path, SAME_TABLE[variant]))
    assert (trials.sfreq, list(trials.channels)) == (100, CHANNELS)
    assert [name.lower() for name in class_of_each(trials)] == ["left", "right"] * 2
    np.testing.assert_allclose(windows(trials), windows_of(SIGNAL, range(0, 1600, 400)), atol=0.01)


FAULTS = {
    "Line 900 has 4 cells": with_line(900, lambda line: line.split(",", 1)[1]),
    "Line 901 has 6 cells": with_line(901, lambda line: "1," + line),
    "Line 2 has 'about -44.* in column C3": with_line(
        2, lambda line: line.replace(",", ",about ", 1)
    ),
    "Line 800 has '#DIV/0!'": with_line(800, lambda line: "7.98,#DIV/0!,1,2,right"),
    "header has 5 names, and its rows have 9": PLAIN.replace(".", ","),
    "header has 4 names, and its rows have 5": PLAIN.replace(",label", ""),
    "--encoding": PLAIN.replace("left", "влево").encode("cp1251"),
    "no rows of samples": PLAIN.splitlines()[0],
    "only counts rows.*--sfreq": stamped(range(1600)),
    "bursts and average 93 Hz.*--sfreq": stamped(np.arange(1600) // 10 * 0.108),
    "change every few samples": table("t,C3,C4,label", TIMES, *SIGNAL[:2], ["a", "b"] * 800),
    "Several columns could be the labels": table(
        "t,C3,C4,label,label", TIMES, *SIGNAL[:2], LABELS, LABELS[::-1]
    ),
    "a row for each sample": table("", *SIGNAL.T),
    "decimal mark or group thousands": "C3\tC4\n" + "1,234\t2,345\n" * 9,
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_faulty_table_is_refused_by_cause(tmp_path, cause):
    with pytest.raises(DataError, match=cause):
        read_trials(saved(tmp_path, FAULTS[cause]))


def test_repeated_column_names_are_told_apart_by_position(tmp_path):
    recording = read_continuous(saved(tmp_path, PLAIN.replace("C3,Cz,C4", "EEG,EEG,EEG")))
    assert recording.channels == ["EEG#1", "EEG#2", "EEG#3"]
    np.testing.assert_allclose(recording.signal, SIGNAL, atol=0.01)


@pytest.mark.parametrize("header", ["", "0,1,2,3,4"])
def test_without_names_a_counter_and_labels_are_told_by_content(tmp_path, header):
    content = table(header, np.arange(1600) % 256, *SIGNAL, 1 * (LABELS == "left"))
    trials = read_trials(saved(tmp_path, content), RATE)
    assert class_of_each(trials) == ["1", "0"] * 2
    np.testing.assert_allclose(windows(trials)[0], SIGNAL[:, :400], atol=0.01)


@pytest.mark.parametrize("idle", [",0", ",", "", ",none", ",-1"])
def test_a_marker_column_gives_cues(tmp_path, idle):
    signal, marks = eeg(), dict(zip(CUES, [",1", ",2.0"] * 4, strict=True))
    last = [f"{value}{marks.get(row, idle)}" for row, value in enumerate(signal[2])]
    trials = read_trials(saved(tmp_path, table("C3,Cz,C4,Marker", *signal[:2], last)), RATE)
    assert class_of_each(trials) == ["1", "2"] * 4
    np.testing.assert_allclose(windows(trials), windows_of(signal), atol=0.01)


def test_a_zero_in_every_pause_is_no_class_unless_chosen(tmp_path):
    signal, labels = eeg(), np.zeros(4400, dtype=int)
    for number, cue in enumerate(CUES):
        labels[cue : cue + 400] = 1 + number % 2
    path = saved(tmp_path, table("C3,Cz,C4,label", *signal, labels))
    np.testing.assert_allclose(windows(read_trials(path, RATE)), windows_of(signal), atol=0.01)
    assert read_trials(path, ReadOptions(sfreq=100, classes="0=rest,1")).classes == ("rest", "1")


def test_a_row_that_holds_only_a_marker_is_not_a_sample(tmp_path):
    signal = eeg()
    lines = table("RAW_TP9,RAW_AF7,RAW_AF8,Elements", *signal, [""] * 4400).splitlines()
    for cue, name in reversed(list(zip(CUES, CLASSES, strict=True))):
        lines.insert(cue + 1, f",,,{name}")
    trials = read_trials(saved(tmp_path, "\n".join(lines)), RATE)
    np.testing.assert_allclose(windows(trials), windows_of(signal), atol=0.01)


def test_lost_rows_are_missing_samples_and_a_pause_is_a_break(tmp_path):
    lines = stamped(TIMES + 30 * (TIMES >= 10)).splitlines()
    recording = read_continuous(saved(tmp_path, "\n".join(lines[:101] + lines[104:])))
    assert np.flatnonzero(np.isnan(recording.signal[0])).tolist() == [100, 101, 102]
    assert (recording.sfreq, recording.breaks) == (100, [1000])


def test_an_events_table_may_share_the_recordings_clock(tmp_path):
    signal, times = eeg(), 1.7e9 + np.arange(4400) / 100
    (tmp_path / "markers.csv").write_text(table("Timestamp,Marker", times[CUES], CLASSES))
    saved(tmp_path, table("Timestamp,C3,Cz,C4", times, *signal))
    np.testing.assert_allclose(windows(read_trials(tmp_path)), windows_of(signal), atol=0.01)


def test_a_long_table_of_cut_trials_keeps_them_apart(tmp_path):
    times, numbers = np.tile(np.arange(-50, 150) / 100, 8), np.arange(1600) // 200
    content = table("time,condition,epoch,C3,Cz,C4", times, LABELS, numbers, *SIGNAL)
    trials = read_trials(saved(tmp_path, content))
    assert class_of_each(trials) == ["left", "left", "right", "right"] * 2
    expected = windows_of(SIGNAL, range(50, 1600, 200), 150)
    np.testing.assert_allclose(windows(trials), expected, atol=0.01)


def test_channels_outside_the_10_05_system_are_kept(tmp_path):
    content = table("t,A9,A10,A11,Battery", TIMES, *SIGNAL, SIGNAL[0])
    assert read_continuous(saved(tmp_path, content)).channels == ["A9", "A10", "A11"]


@pytest.mark.parametrize("program", ["OpenBCI GUI 5", "BrainFlow"])
def test_openbci_files_give_only_their_eeg_columns(tmp_path, program):
    signal, other = eeg(0, 8, 600), eeg(1, 13, 600)
    columns = [np.arange(600) % 256, *signal, *other, 1.7e9 + np.arange(600) / 250, [0] * 600]
    names = ["Sample Index", *(f"EXG Channel {n}" for n in range(8))]
    names += [f"Accel Channel {n}" for n in range(3)] + ["Other"] * 7
    names += [f"Analog Channel {n}" for n in range(3)] + ["Timestamp", "Marker Channel"]
    title = "%OpenBCI Raw EXG Data\n%Number of channels = 8\n%Sample Rate = 250 Hz\n"
    content = table("" if program == "BrainFlow" else title + ", ".join(names), *columns)
    recording = read_continuous(saved(tmp_path, content))
    assert recording.sfreq == 250
    np.testing.assert_allclose(recording.signal, signal, atol=0.01)
