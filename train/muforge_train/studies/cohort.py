"""All subjects' trials, divided into training and test sessions."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from muforge_train.errors import DataError
from muforge_train.overlaps import refuse_shared_between_subjects
from muforge_train.recordings.joining import join_trials
from muforge_train.splits import Mask, Split, split_by_mask, split_trials
from muforge_train.trials import Trials


@dataclass(frozen=True, eq=False)
class Cohort:
    """Every subject's trials, and which of them lie in test sessions."""

    trials: Trials
    is_test: Mask
    split: str  # how the test sessions were found, for the reader

    @property
    def subjects(self) -> list[str]:
        return sorted(set(self.trials.subjects.tolist()))

    @property
    def tested_subjects(self) -> list[str]:
        return sorted(set(self.trials.subjects[self.is_test].tolist()))

    def fingerprint(self, chosen: Mask) -> str:
        """Hash the chosen trials, the same whatever other trials were read beside them."""
        trials = self.trials
        layout = (
            trials.classes,
            trials.channels,
            trials.sfreq,
            trials.lead_samples,
            trials.start_s,
        )
        groups = np.unique(trials.groups[chosen], return_inverse=True)[1]
        content = repr(layout).encode() + self._hashes[chosen].tobytes() + groups.tobytes()
        return hashlib.sha256(content).hexdigest()

    @cached_property
    def _hashes(self) -> NDArray[np.bytes_]:
        trials = self.trials
        rows = zip(trials.signals, trials.labels, trials.subjects, trials.sessions, strict=True)
        return np.array(
            [
                hashlib.sha256(signal.tobytes() + f"{label}/{subject}/{session}".encode()).digest()
                for signal, label, subject, session in rows
            ]
        )


def hold_out_per_subject(trials: Trials) -> Cohort:
    """Find each subject's test sessions as `muforge train` would on that subject alone."""
    refuse_shared_between_subjects(trials)
    is_test = np.zeros(len(trials), dtype=np.bool_)
    ways: dict[str, str] = {}
    for subject in np.unique(trials.subjects):
        own = trials.subjects == subject
        try:
            split = split_trials(trials.take(own))
        except DataError as error:
            raise DataError(f"Subject {subject}: {error}") from error
        is_test |= own & np.isin(trials.groups, split.test.groups)
        ways.setdefault(split.description, subject)
    (description, subject), *others = ways.items()
    if others:
        description = f"Each subject is split apart. For {subject}: {description}"
    split_by_mask(trials, is_test, description)  # refuses a recording filed under two subjects
    return Cohort(trials, is_test, description)


def from_split(split: Split) -> Cohort:
    """Take the test sessions that the user named."""
    trials = replace(join_trials([split.train, split.test]), notes=split.train.notes)
    refuse_shared_between_subjects(trials)
    return Cohort(trials, np.arange(len(trials)) >= len(split.train), split.description)
