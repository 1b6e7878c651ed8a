import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import binomtest
from sklearn.metrics import confusion_matrix

from muforge.reporting import statistics
from muforge_train import metrics


@given(st.integers(1, 500), st.floats(0, 1))
def test_wilson_interval_is_scipys(trials, share):
    hits = round(share * trials)
    expected = binomtest(hits, trials).proportion_ci(method="wilson")
    assert statistics.wilson_interval(hits, trials) == pytest.approx(tuple(expected), abs=1e-6)


@pytest.mark.parametrize(("gain", "loss"), [(0.01, 0.01), (0.02, 0.1), (0.2, 0.25)])
def test_paired_interval_covers_the_true_difference_95_times_in_100(gain, loss):
    tables = np.random.default_rng(0).multinomial(240, [gain, loss, 1 - gain - loss], size=4000)
    ends = np.array([statistics.paired_interval(gained, lost, 240) for gained, lost, _ in tables])
    coverage = np.mean((ends[:, 0] <= gain - loss) & (gain - loss <= ends[:, 1]))
    assert 0.94 <= coverage <= 0.99


def test_confusion_is_scikit_learns():
    labels, picks = np.random.default_rng(0).integers(0, 3, (2, 50))
    expected = confusion_matrix(labels, picks, labels=range(4))
    np.testing.assert_array_equal(metrics.confusion_matrix(labels, picks, 4), expected)


def test_a_constant_offset_is_not_signal():
    variation = np.array([[1.0], [-1.0]])
    assert statistics.output_snr_db(100 + variation, 100.1 + variation) == pytest.approx(20)
