"""Lost samples are put back where counters and time stamps show them, and nowhere else."""

import numpy as np
import pytest

from muforge_train.recordings import ReadOptions, read_continuous
from muforge_train.recordings.timeline import mend_stamps, place_samples, read_counter

ALL = np.arange(6000)
KEPT = np.delete(ALL, [*range(240, 264), *range(1200, 1212), *range(3000, 3600)])


def arrivals(samples, burst, jitter_s=0.0, rate=250):
    late = np.random.default_rng(0).uniform(0, jitter_s, len(ALL))[samples // burst]
    return np.maximum.accumulate(1.7e9 + (samples // burst + 1) * burst / rate + late)


@pytest.mark.parametrize("rate", [250, 250.7, 245])
@pytest.mark.parametrize(
    ("burst", "jitter_s"), [(1, 0), (1, 0.006), (12, 0.02), (120, 0.05), (250, 0)]
)
def test_bursts_jitter_and_drift_are_no_losses(burst, jitter_s, rate):
    samples = ALL[:5950]
    timeline = place_samples(5950, 250, mend_stamps(arrivals(samples, burst, jitter_s, rate)))
    assert (timeline.positions.tolist(), timeline.breaks) == (samples.tolist(), [])


def test_a_stall_that_catches_up_is_no_loss():
    stamps = ALL / 250
    stamps[1000:1500] = stamps[1500]
    assert place_samples(6000, 250, stamps).positions.tolist() == ALL.tolist()


@pytest.mark.parametrize(
    "counter", [KEPT % 256, KEPT * 2 % 256, KEPT * 2 % 256 + 1, KEPT + 7, KEPT % 200]
)
def test_the_counter_places_losses_and_the_stamps_count_its_turns(counter):
    stamps = arrivals(KEPT, 12, 0.05)
    timeline = place_samples(len(KEPT), 250, stamps, read_counter(counter.astype(float)))
    assert np.abs(timeline.positions - KEPT).max() == 0


def test_a_counter_that_is_reset_or_misread_loses_nothing():
    counter = np.r_[ALL[:1060], ALL[:4940]] % 256.0
    counter[[2000, 2500]] = 7, np.nan
    timeline = place_samples(6000, 250, arrivals(ALL, 12), read_counter(counter))
    assert timeline.positions.tolist() == ALL.tolist()


@pytest.mark.parametrize("length", [250, 500, 1000])
def test_a_counter_that_starts_again_with_each_trial_loses_nothing(length):
    assert not read_counter(ALL % float(length)).lost.any()


def test_a_ganglions_packet_numbers_are_no_counter():
    assert read_counter((ALL % 201 + 1) // 2 * 1.0) is None


def save(tmp_path, stamps, onsets_s, cues):
    signal = np.random.default_rng(0).normal(0, 10, len(stamps)).round(1)
    signal[cues] = 500
    rows = "".join(f"{t},{x}\n" for t, x in zip(stamps, signal, strict=True))
    (tmp_path / "a.csv").write_text("time,C3\n" + rows)
    (tmp_path / "a_events.csv").write_text("onset,label\n" + "".join(f"{t},go\n" for t in onsets_s))
    return tmp_path / "a.csv"


def test_a_long_pause_moves_no_event(tmp_path):
    stamps = ALL / 250 + 600 * (ALL >= 3000)
    recording = read_continuous(save(tmp_path, stamps, [4, 300, 616], [1000, 4000]))
    assert [event.onset for event in recording.events] == [1000, 4000]
    assert (recording.breaks, recording.samples) == ([3000], 6000)


def test_losses_hidden_in_jitter_are_noted_and_events_keep_to_the_stamps(tmp_path):
    kept = np.delete(ALL, range(7, 6000, 30))
    path = save(tmp_path, arrivals(kept, 1, 0.012), [20], [])
    recording = read_continuous(path, ReadOptions(sfreq=250))
    row = np.isfinite(recording.signal[0, : recording.events[0].onset]).sum()
    assert kept[row] == pytest.approx(5000, abs=3)
    assert any("too short to place" in note for note in recording.notes)


@pytest.mark.parametrize("row", [0, 1, 700, 5999])
@pytest.mark.parametrize("cell", ["", "#VALUE!", "nan", "0", "1e15", "12:00"])
def test_one_faulty_time_stamp_is_read_past(tmp_path, row, cell):
    stamps = [f"{100 + n / 250:.3f}" for n in ALL]
    stamps[row] = cell
    recording = read_continuous(save(tmp_path, stamps, [20], [5000]))
    assert (recording.sfreq, recording.samples, recording.breaks) == (250, 6000, [])
    assert recording.events[0].onset == 5000
    assert "Read past 1 empty or faulty time stamp." in recording.notes


def test_a_time_of_day_runs_past_midnight(tmp_path):
    times = np.datetime64("2024-05-03T23:59:50.000") + ALL * 4
    stamps = [str(time)[11:] for time in times]
    (path := save(tmp_path, stamps, [], [5000])).with_name("a_events.csv").write_text(
        f"time,label\n{stamps[1000]},go\n{stamps[5000]},go\n"
    )
    recording = read_continuous(path)
    assert [event.onset for event in recording.events] == [1000, 5000]
    assert (recording.sfreq, recording.samples, recording.breaks) == (250, 6000, [])
