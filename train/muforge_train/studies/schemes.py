"""The six training schemes: which trials train a model, and which test it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from sklearn.model_selection import StratifiedGroupKFold

from muforge_train.errors import DataError
from muforge_train.splits import Mask
from muforge_train.studies.cohort import Cohort
from muforge_train.studies.design import CALIBRATED_SCHEMES, Design
from muforge_train.trials import Trials


@dataclass(frozen=True, eq=False)
class Partition:
    """One model's training and test trials, as masks over the cohort."""

    scheme: str
    train: Mask
    test: Mask
    subject: str | None = None  # None where one model serves every subject
    share: float | None = None  # of the subject's training sessions, used for calibration
    fold: int | None = None


def condition_name(scheme: str, share: float | None) -> str:
    return scheme if share is None else f"{scheme} {100 * share:g} %"


def partitions(cohort: Cohort, design: Design, seed: int) -> Iterator[Partition]:
    """Yield the partitions of every scheme in the design. Only the folds depend on the seed."""
    for scheme in design.schemes:
        if scheme == "pooled":
            yield Partition(scheme, ~cohort.is_test, cohort.is_test)
        elif scheme == "kfold":
            for subject in cohort.subjects:
                yield from _folds(cohort.trials, subject, design.folds, seed)
        else:
            for subject in cohort.tested_subjects:
                yield from _for_subject(cohort, design, scheme, subject)


def _for_subject(cohort: Cohort, design: Design, scheme: str, subject: str) -> Iterator[Partition]:
    own = cohort.trials.subjects == subject
    own_training, test = own & ~cohort.is_test, own & cohort.is_test
    others = ~own if design.others == "all" else ~own & ~cohort.is_test
    if scheme != "within" and not others.any():
        raise DataError(
            f"The {scheme} scheme trains on other subjects, and there are none beside {subject}. "
            "Give more subjects (`muforge inspect` shows how files are assigned to them), "
            "or use --scheme within or kfold."
        )
    if scheme != "cross" and not own_training.any():
        raise DataError(
            f"The {scheme} scheme trains on each subject's own trials, and {subject} has only "
            "test trials. Give training files too, or use --scheme pooled or cross."
        )
    if scheme not in CALIBRATED_SCHEMES:
        yield Partition(scheme, own_training if scheme == "within" else others, test, subject)
        return
    for share in design.shares:
        calibration = calibration_trials(cohort.trials.labels, own_training, share)
        train = calibration if scheme == "finetune" else calibration | others
        yield Partition(scheme, train, test, subject, share)


def calibration_trials(labels: NDArray[np.int64], available: Mask, share: float) -> Mask:
    """Pick the earliest `share` of each class, as a shorter calibration would have recorded.

    A class gives at least two trials, the fewest that train anything.
    """
    picked = np.zeros_like(available)
    for label in np.unique(labels[available]):
        of_class = np.flatnonzero(available & (labels == label))
        # Rounded first, since 0.07 * 100 is a little over 7.
        picked[of_class[: max(2, math.ceil(round(share * len(of_class), 6)))]] = True
    return picked


def _folds(trials: Trials, subject: str, folds: int, seed: int) -> Iterator[Partition]:
    """Cut a subject's trials into folds of like class balance that keep groups whole."""
    own = trials.subjects == subject
    labels, groups = trials.labels[own], trials.groups[own]
    fewest = min(len(np.unique(groups[labels == label])) for label in np.unique(labels))
    if fewest < folds:
        raise DataError(
            f"{subject} has only {fewest} independent trials of one class, too few for {folds} "
            "folds. Lower --folds, or leave the subject out with --subjects."
        )
    splitter = StratifiedGroupKFold(folds, shuffle=True, random_state=seed)
    for fold, (_, left_out) in enumerate(splitter.split(labels, labels, groups), start=1):
        test = np.zeros_like(own)
        test[np.flatnonzero(own)[left_out]] = True
        yield Partition("kfold", own & ~test, test, subject, fold=fold)
