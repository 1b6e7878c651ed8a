"""One training and its scores: the unit that a worker runs and that the store keeps."""

import hashlib
import json
import tempfile
import threading
import time
from dataclasses import dataclass, field
from functools import cached_property
from importlib.metadata import version
from pathlib import Path

import numpy as np

from muforge_train.errors import DataError
from muforge_train.fitting import Trained, load_trained, train_decoder
from muforge_train.recipes import Recipe
from muforge_train.splits import Mask
from muforge_train.studies.cohort import Cohort
from muforge_train.studies.records import FitResult
from muforge_train.studies.scores import score
from muforge_train.trials import Trials

# PyTorch's random state belongs to the process, and a Dask worker may run several threads.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True, eq=False)
class Fit:
    """A training to be done. `scored` are test trials, or validation trials in a grid search."""

    cohort: Cohort
    train: Mask
    scored: Mask
    recipe: Recipe
    seed: int
    start: "Fit | None" = None  # the fit whose weights are fine-tuned
    keep_model: bool = True

    @cached_property
    def key(self) -> str:
        """A hash of all that the result depends on, so that a stale one is never reused."""
        identity = [
            version("muforge"),
            self.recipe.to_dict(),
            self.seed,
            self.cohort.fingerprint(self.train),
            self.cohort.fingerprint(self.scored),
            self.start.key if self.start else None,
            self.keep_model,
        ]
        return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:20]


@dataclass(frozen=True)
class Job:
    """All that a worker needs for a fit. Workers share no folder with the caller."""

    train: Trials
    scored: Trials
    recipe: Recipe
    seed: int
    device: str
    start_files: dict[str, bytes]
    keep_model: bool


@dataclass(frozen=True)
class Outcome:
    """What a worker sends back: a result with the model's files, or an error."""

    result: FitResult | None = None
    model_files: dict[str, bytes] = field(default_factory=dict)
    error: str = ""


def run_job(job: Job) -> Outcome:
    """Train and score. Any error is returned, since it must cost this fit only."""
    try:
        with _ONE_AT_A_TIME:
            return _train_and_score(job)
    except DataError as error:
        return Outcome(error=str(error))
    except Exception as error:
        return Outcome(error=f"{type(error).__name__}: {error}")


def _train_and_score(job: Job) -> Outcome:
    start = _from_files(job.start_files) if job.start_files else None
    began = time.process_time()
    trained = train_decoder(job.train, job.recipe, seed=job.seed, start=start, device=job.device)
    cpu_s = time.process_time() - began
    logits = trained.predict(job.scored)
    if not np.isfinite(logits).all():
        raise DataError("Training diverged: the outputs are not finite. Lower the learning rate.")
    labels, subjects = job.scored.labels, job.scored.subjects
    by_subject = {
        str(subject): score(labels[subjects == subject], logits[subjects == subject])
        for subject in np.unique(subjects)
    }
    result = FitResult(score(labels, logits), by_subject, trained.history, cpu_s)
    return Outcome(result, _to_files(trained) if job.keep_model else {})


def _to_files(trained: Trained) -> dict[str, bytes]:
    with tempfile.TemporaryDirectory() as folder:
        trained.save(Path(folder))
        return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def _from_files(files: dict[str, bytes]) -> Trained:
    with tempfile.TemporaryDirectory() as folder:
        for name, content in files.items():
            Path(folder, name).write_bytes(content)
        return load_trained(Path(folder))
