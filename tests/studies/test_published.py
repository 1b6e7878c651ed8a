from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from muforge_train.studies.design import Design, parse_variant
from muforge_train.studies.published import all_papers, match_published
from muforge_train.studies.records import Metrics
from support.cohorts import make_trials

TRIALS = replace(make_trials(subjects=2), dataset="BCI Competition IV 2b", lead_samples=10)


def published(model, scheme="kfold", recipe="paper", trials=TRIALS, folds=10):
    subjects = dict.fromkeys(("B01", "B04"), Metrics(0.7, None, None))
    entry = SimpleNamespace(
        model=model, scheme=scheme, share=None, condition=scheme, accuracy=0.7, subjects=subjects
    )
    design = Design((parse_variant(model, recipe, {}),), (scheme,), folds=folds)
    return match_published([entry], design, trials)


@pytest.mark.parametrize("name", all_papers())
def test_a_papers_study_gives_its_own_tables_and_its_subjects_add_up(name):
    paper = all_papers()[name]
    variants = [parse_variant(text, "paper", {}) for text in paper.models.values()]
    assert len({variant.recipe.to_toml() for variant in variants}) == len(paper.models)
    design = Design(tuple(variants), **paper.study)
    for table in paper.tables:
        assert table.accuracy.keys() <= paper.models.keys()
        if not table.source:
            assert table.scheme in design.schemes
            assert table.folds in (None, design.folds)
            assert table.others in (None, design.others)
        for label, subjects in table.per_subject.items():
            assert len(subjects) == table.subjects
            assert np.mean(subjects) == pytest.approx(table.accuracy[label], abs=0.06)


def test_a_match_gives_our_subjects_and_what_differs():
    (figure,) = published("shnn", recipe="device", folds=5)
    assert figure.accuracy == pytest.approx(0.8349)
    assert figure.same_subjects == pytest.approx((0.833 + 0.973) / 2)
    assert figure.differences == [
        "Ours used the recipe 'device'.",
        "Ours has 2 of the 9 subjects.",
        "Theirs is --folds 10.",
    ]


def test_an_ablation_meets_its_own_figure():
    (figure,) = published("shnn:network.sinc=false")
    assert figure.accuracy == pytest.approx(0.7827)


def test_other_data_schemes_classes_or_models_meet_none():
    assert not published("shnn", trials=replace(TRIALS, dataset=""))
    assert not published("shnn", trials=replace(TRIALS, classes=("left", "rest")))
    assert not published("shnn", scheme="within")
    assert not published("shnn:network.bands=3")
