"""Telling lost samples from jitter in a live source's time stamps."""

import numpy as np
import pytest

from muforge.streaming.time_stamps import chunks_by_time_stamp


def missing(stamps, pulls=97):
    pulls = ((np.zeros((len(own), 2), "f4"), own) for own in np.array_split(stamps, pulls))
    return sum(np.isnan(chunk.samples[:, 0]).sum() for chunk in chunks_by_time_stamp(pulls, 250))


def test_exact_stamps_show_a_single_lost_sample():
    assert missing(np.delete(np.arange(3000), [700, 1500, 1501]) / 250) == 3


def test_blocks_stamped_on_arrival_are_no_gaps_but_a_dropout_is():
    delays = np.random.default_rng(0).uniform(0, 0.04, 300)
    stamps = np.arange(3000) / 250 + np.repeat(np.r_[0, 0.04, delays[2:]], 10)
    assert missing(stamps) == 0
    assert 90 <= missing(np.delete(stamps, range(2000, 2100))) <= 110


def test_bursts_that_share_a_stamp_are_no_gaps():
    assert missing(np.arange(3000) // 12 * 12 / 250) == 0


def test_a_source_that_is_slower_than_it_claims_is_reported(capsys):
    assert missing(np.arange(3000) / 125) == 0
    assert capsys.readouterr().err.count("claims 250 Hz but sends 125") == 1


def bursts(size, jitter_s, seed=0):
    """Stamps on arrival, microseconds apart within a burst, as a Cyton's dongle gives them."""
    number = np.arange(12_000)
    late = np.random.default_rng(seed).uniform(0, jitter_s, 12_000)[number // size]
    return 5000 + number // size * size / 250 + late + number % size * 1.2e-5


@pytest.mark.parametrize("pulls", [100, 97, 1500])
@pytest.mark.parametrize(("size", "jitter_s"), [(120, 0), (120, 0.04), (250, 0.04), (30, 0.02)])
def test_long_bursts_are_no_gaps_and_a_lost_burst_is_one(size, jitter_s, pulls):
    stamps = bursts(size, jitter_s)
    assert missing(stamps, pulls) == 0
    lost = missing(np.delete(stamps, range(20 * size, 21 * size)), pulls)
    assert lost == pytest.approx(size, abs=250 * jitter_s + 1)


def test_a_stall_that_is_made_up_is_no_gap():
    stamps = np.arange(3000) / 250
    stamps[1000:1400] = stamps[1400]
    assert missing(stamps) == 0


def test_whole_bursts_are_passed_on_at_once():
    waiting = np.split(bursts(120, 0.04), 100)
    pulls = ((np.zeros((120, 2), "f4"), waiting.pop(0)) for _ in range(100))
    for number, chunk in enumerate(chunks_by_time_stamp(pulls, 250), 1):
        assert (len(chunk.samples), len(waiting)) == (120, 100 - number)
