import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, special, stats
from sklearn import metrics

from muforge_train.insights import frequency_response
from muforge_train.studies.scores import score
from muforge_train.studies.statistics import compare_pairs, holm, repeated_anova


@settings(max_examples=15)
@given(st.integers(0, 1000), st.integers(2, 5))
def test_scores_equal_scikit_learns(seed, classes):
    rng = np.random.default_rng(seed)
    labels = np.append(np.arange(classes), rng.integers(classes, size=40))
    logits = rng.standard_normal((len(labels), classes)) + np.eye(classes)[labels]
    p, predicted, ours = (
        special.softmax(logits, axis=1),
        logits.argmax(axis=1),
        score(labels, logits),
    )
    auc = metrics.roc_auc_score(labels, p[:, 1] if classes == 2 else p, multi_class="ovr")
    assert ours.accuracy == pytest.approx(metrics.accuracy_score(labels, predicted))
    assert ours.kappa == pytest.approx(metrics.cohen_kappa_score(labels, predicted))
    assert ours.roc_auc == pytest.approx(auc)
    assert ours.loss == pytest.approx(metrics.log_loss(labels, p))
    assert ours.confusion == metrics.confusion_matrix(labels, predicted).tolist()


def test_one_class_has_no_kappa_or_auc():
    ours = score(np.zeros(4, dtype=np.int64), np.tile([1.0, 0.0], (4, 1)))
    assert (ours.accuracy, ours.kappa, ours.roc_auc) == (1, None, None)


def test_pairs_are_matched_by_subject_not_by_order():
    base = dict(zip("abcdef", (0.5, 0.6, 0.7, 0.8, 0.9, 0.55), strict=True))
    better = {s: base[s] + 0.01 * (n + 1) for n, s in enumerate(reversed(base))} | {"g": 0.1}
    tests = compare_pairs({"better": better, "base": base, "same": base, "lone": {"a": 1.0}})
    assert [(t.subjects, t.wins, t.losses) for t in tests] == [(6, 6, 0)] * 2 + [(6, 0, 0)]
    assert [t.p for t in tests] == pytest.approx([2 / 64, 2 / 64, 1])
    assert [t.p_holm for t in tests] == pytest.approx([6 / 64, 6 / 64, 1])


def test_holm_steps_down():
    assert holm([0.04, 0.01, 0.03, 0.5]) == pytest.approx([0.09, 0.04, 0.09, 0.5])


def test_anova_of_two_levels_is_the_paired_t_test():
    values = np.random.default_rng(0).random((7, 2, 2))
    contrasts = ([[1, 1], [-1, -1]], [[1, -1], [1, -1]], [[1, -1], [-1, 1]])
    effects = repeated_anova(values, ["a", "b"])
    assert [effect.effect for effect in effects] == ["a", "b", "a x b"]
    for effect, contrast in zip(effects, contrasts, strict=True):
        t = stats.ttest_1samp((values * contrast).sum(axis=(1, 2)), 0)
        assert (effect.f, effect.p) == pytest.approx((t.statistic**2, t.pvalue))


def test_anova_of_more_levels_is_the_f_test_of_a_regression():
    values = np.random.default_rng(1).random((5, 3, 4))
    means = values.mean(axis=2).ravel()
    units, levels = np.repeat(np.eye(5), 3, axis=0), np.tile(np.eye(3), (5, 1))[:, 1:]
    without, full = (np.linalg.lstsq(x, means)[1][0] for x in (units, np.hstack([units, levels])))
    first = repeated_anova(values, ["a", "b"])[0]
    assert (first.df, first.error_df) == (2, 8)
    assert first.f == pytest.approx((without - full) / 2 / (full / 8))


def test_anova_says_nothing_without_variation():
    assert repeated_anova(np.ones((1, 3)), ["a"]) == []
    assert repeated_anova(np.full((4, 3), 0.7), ["a"])[0].p is None


def test_frequency_response_equals_scipys():
    kernels = np.random.default_rng(0).standard_normal((3, 33))
    hz, gains = frequency_response(kernels, 100)
    assert hz[-1] == 50
    assert np.allclose(gains, [abs(signal.freqz(k, worN=hz, fs=100)[1]) for k in kernels])
