"""Lay out a study's cells and run them: the grid search, the trainings, then the fine-tuning."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from muforge_train.errors import DataError
from muforge_train.settings import Table
from muforge_train.splits import hold_out_validation
from muforge_train.studies.cohort import Cohort
from muforge_train.studies.design import Design, Variant, refuse_past_limit
from muforge_train.studies.fits import Fit, Job, Outcome, run_job
from muforge_train.studies.parallel import Workers
from muforge_train.studies.schemes import Partition, condition_name, partitions
from muforge_train.studies.store import Store

GRID_VALIDATION_SHARE = 0.2

_DIED = "The worker process died, most likely for lack of memory. Lower --jobs or the batch size."

# Takes a title and a total, and gives a function to call with the count done so far.
ProgressBar = Callable[[str, int], AbstractContextManager[Callable[[int], None]]]


@dataclass(eq=False)
class Cell:
    """One model, partition and seed. Running it fills in the rest."""

    variant: Variant
    cohort: Cohort
    partition: Partition
    seed: int
    search: list[Outcome] = field(default_factory=list)  # on validation trials, per grid point
    chosen: Table = field(default_factory=dict)
    fit: Fit | None = None
    outcome: Outcome = field(default_factory=Outcome)

    @property
    def name(self) -> str:
        partition = self.partition
        fold = [f"fold {partition.fold}"] if partition.fold else []
        scheme, subject = condition_name(partition.scheme, partition.share), partition.subject
        return ", ".join([self.variant.label, scheme, subject or "all", *fold, f"seed {self.seed}"])

    def plan_fit(self, start: Fit | None = None) -> None:
        train, test = self.partition.train, self.partition.test
        recipe = self.variant.recipe.changed(self.chosen)
        self.fit = Fit(self.cohort, train, test, recipe, self.seed, start)


def plan_cells(design: Design, cohorts: Mapping[str, Cohort]) -> list[Cell]:
    """Return every cell. `cohorts` has, by label, the trials cut to each model's window."""
    cells: list[Cell] = []
    for seed in range(design.seeds):
        for variant in design.variants:
            cohort = cohorts[variant.label]
            cells += [Cell(variant, cohort, p, seed) for p in partitions(cohort, design, seed)]
        refuse_past_limit(len(cells) * design.seeds // (seed + 1) * (1 + len(design.points)))
    return cells


@dataclass
class Runner:
    """Runs fits that the store lacks, and counts what it did."""

    store: Store
    workers: Workers
    progress: ProgressBar
    device: str = "auto"
    trained: int = 0
    reused: int = 0

    def run(self, title: str, fits: Iterable[Fit]) -> dict[str, Outcome]:
        """Return each fit's outcome by key, without the model's files."""
        outcomes, missing = {}, {}
        for key, fit in {fit.key: fit for fit in fits}.items():
            if finished := self.store.load(key):
                outcomes[key] = Outcome(finished.result)
            else:
                missing[key] = partial(self._job, fit)
        self.reused += len(outcomes)
        if not missing:
            return outcomes
        with self.progress(title, len(missing)) as advance:
            for done, (key, sent) in enumerate(self.workers(run_job, missing), start=1):
                outcome = sent or Outcome(error=_DIED)
                if not outcome.error:
                    self.store.save(key, outcome)
                    self.trained += 1
                outcomes[key] = Outcome(outcome.result, error=outcome.error)
                advance(done)
        return outcomes

    def _job(self, fit: Fit) -> Job:
        start = self.store.load(fit.start.key) if fit.start else Outcome()
        if start is None:
            raise DataError(f"A model vanished from {self.store.root}. Run the study again.")
        train, scored = fit.cohort.trials.take(fit.train), fit.cohort.trials.take(fit.scored)
        return Job(
            train, scored, fit.recipe, fit.seed, self.device, start.model_files, fit.keep_model
        )


def run_cells(cells: list[Cell], design: Design, runner: Runner) -> None:
    """Give every cell its outcome."""
    fresh = [cell for cell in cells if cell.partition.scheme != "finetune"]
    if design.grid:
        _search_grid(fresh, design.points, runner)
    for cell in fresh:
        if not cell.outcome.error:
            cell.plan_fit()
    _collect("Training", fresh, runner)

    pretrained = {_identity(cell): cell for cell in fresh if cell.partition.scheme == "cross"}
    tuned = [cell for cell in cells if cell.partition.scheme == "finetune"]
    for cell in tuned:
        cross = pretrained[_identity(cell)]
        if cross.outcome.error:
            cell.outcome = Outcome(error=f"Pre-training failed. {cross.outcome.error}")
        else:
            cell.chosen = cross.chosen
            cell.plan_fit(start=cross.fit)
    _collect("Fine-tuning", tuned, runner)


def _identity(cell: Cell) -> tuple[str, str | None, int]:
    return cell.variant.label, cell.partition.subject, cell.seed


def _collect(title: str, cells: list[Cell], runner: Runner) -> None:
    outcomes = runner.run(title, (cell.fit for cell in cells if cell.fit))
    for cell in cells:
        if cell.fit:
            cell.outcome = outcomes[cell.fit.key]


def _search_grid(cells: list[Cell], points: list[Table], runner: Runner) -> None:
    """Choose each cell's point: the most accurate on validation trials, then the least loss."""
    fits = {cell: _grid_fits(cell, points) for cell in cells}
    outcomes = runner.run("Searching the grid", (fit for each in fits.values() for fit in each))
    for cell in cells:
        cell.search = [outcomes[fit.key] for fit in fits[cell]]
        ranks = [
            (-outcome.result.overall.accuracy, outcome.result.overall.loss, index)
            for index, outcome in enumerate(cell.search)
            if outcome.result
        ]
        if ranks:
            cell.chosen = points[min(ranks)[-1]]
        else:
            cell.outcome = Outcome(error=f"Every grid point failed. {cell.search[0].error}")


def _grid_fits(cell: Cell, points: list[Table]) -> list[Fit]:
    """Return a fit per point, all scored on the same part of the cell's training trials."""
    available = cell.partition.train
    held = np.zeros_like(available)
    held[available] = hold_out_validation(
        cell.cohort.trials.take(available), GRID_VALIDATION_SHARE, cell.seed
    )
    if not held.any():
        raise DataError(
            f"{available.sum()} training trials are too few to hold some out for a grid search. "
            "Give more trials, or leave out --grid."
        )
    rest = available & ~held
    return [
        Fit(
            cell.cohort, rest, held, cell.variant.recipe.changed(point), cell.seed, keep_model=False
        )
        for point in points
    ]
