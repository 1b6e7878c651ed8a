"""Telling lost samples from jitter in a live source's time stamps."""

import numpy as np

from muforge.streaming.lsl import chunks_by_time_stamp


def missing(stamps):
    pulls = ((np.zeros((len(own), 2), "f4"), own) for own in np.array_split(stamps, 97))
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
