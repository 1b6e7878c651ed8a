"""From finished cells to tidy rows, means per subject, and statistics."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from importlib.metadata import version
from operator import attrgetter
from typing import TypeVar

import numpy as np
from msgspec.structs import asdict, astuple, replace

from muforge_train.settings import Table, Value
from muforge_train.studies.cells import Cell
from muforge_train.studies.design import Design
from muforge_train.studies.published import match_published
from muforge_train.studies.records import (
    DataSummary,
    DesignSummary,
    Entry,
    Failure,
    GridSummary,
    Metrics,
    PairedTest,
    Place,
    Row,
    Study,
)
from muforge_train.studies.schemes import condition_name
from muforge_train.studies.statistics import compare_pairs, repeated_anova

Item = TypeVar("Item")
Key = TypeVar("Key", bound=Hashable)

_WELL_FITTED = 0.9  # the training accuracy whose first epoch is reported


def describe_study(cells: Sequence[Cell], design: Design) -> Study:
    """Return everything that a study found."""
    rows = [row for cell in cells for row in _rows(cell)]
    summary = [
        _entry(group)
        for group in grouped(rows, _condition).values()
        if not all(row.error for row in group)
    ]
    searched = [cell for cell in cells if cell.chosen and cell.search]
    grid = {key: list(values) for key, values in design.grid.items()}
    return Study(
        version=version("muforge"),
        data=_data(cells, sorted({str(row.subject) for row in rows})),
        design=DesignSummary(
            [*design.schemes], design.seeds, [*design.shares], design.folds, design.others, grid
        ),
        recipes={variant.label: variant.recipe.to_toml() for variant in design.variants},
        cells=len(cells),
        failures=[Failure(cell.name, cell.outcome.error) for cell in cells if cell.outcome.error],
        summary=summary,
        published=match_published(summary, design, cells[0].cohort.trials),
        model_tests=_paired_tests(summary, compare="model", within="condition"),
        scheme_tests=_paired_tests(summary, compare="condition", within="model"),
        grids=[
            _grid(group, design)
            for group in grouped(searched, lambda cell: _condition(_place(cell))).values()
        ],
        grid_failures=[
            Failure(f"{cell.name}, {_describe_point(point)}", outcome.error)
            for cell in cells
            for point, outcome in zip(design.points, cell.search, strict=False)
            if outcome.error
        ],
        results=rows,
        grid_results=[row for cell in cells for row in _grid_rows(cell, design)],
    )


def _data(cells: Sequence[Cell], subjects: list[str]) -> DataSummary:
    trials = cells[0].cohort.trials
    notes = (note for each in grouped(cells, lambda c: c.cohort) for note in each.trials.notes)
    return DataSummary(
        name="simulated data" if trials.simulated else trials.dataset or "your recordings",
        simulated=trials.simulated,
        subjects=subjects,
        classes=list(trials.classes),
        channels=list(trials.channels),
        sfreq=trials.sfreq,
        split=cells[0].cohort.split,
        notes=list(dict.fromkeys(notes)),
        sources=list(trials.sources),
    )


def _rows(cell: Cell) -> Iterator[Row]:
    """Yield a row for each subject that a cell tests, even if it failed."""
    result, tested = cell.outcome.result, cell.cohort.trials.subjects[cell.partition.test]
    history = result.history if result else []
    well_fitted = [epoch.number for epoch in history if epoch.accuracy >= _WELL_FITTED]
    for subject, count in zip(*np.unique(tested, return_counts=True), strict=True):
        scores = result.subjects[subject] if result else None
        yield Row(
            *astuple(replace(_place(cell), subject=str(subject))),
            accuracy=scores.accuracy if scores else None,
            kappa=scores.kappa if scores else None,
            roc_auc=scores.roc_auc if scores else None,
            confusion=scores.confusion if scores else None,
            test_trials=int(count),
            train_trials=int(cell.partition.train.sum()),
            epochs=len(history) or None,
            epochs_to_90=min(well_fitted, default=None),
            cpu_s=result.cpu_s if result else None,
            chosen=_describe_point(cell.chosen),
            simulated=cell.cohort.trials.simulated,
            fit=cell.fit.key if cell.fit and result else "",
            error=cell.outcome.error,
        )


def _grid_rows(cell: Cell, design: Design) -> Iterator[dict[str, Value | None]]:
    """Yield a row for each point that a cell searched, with its scores on validation trials."""
    for point, outcome in zip(design.points, cell.search, strict=False):
        yield {
            **asdict(_place(cell)),
            **point,
            "validation_accuracy": outcome.result.overall.accuracy if outcome.result else None,
            "validation_loss": outcome.result.overall.loss if outcome.result else None,
            "chosen": _describe_point(point) == _describe_point(cell.chosen),
            "error": outcome.error,
        }


def _place(cell: Cell) -> Place:
    part = cell.partition
    return Place(cell.variant.label, part.scheme, part.share, part.subject, cell.seed, part.fold)


def _condition(place: Place) -> tuple[str, str, float | None]:
    return place.model, place.scheme, place.share


def _describe_point(point: Table) -> str:
    return ", ".join(f"{key}={value}" for key, value in point.items())


def _entry(group: Sequence[Row]) -> Entry:
    """Average the finished rows of one condition: over seeds and folds, then over subjects."""
    model, scheme, share = _condition(group[0])
    rows = [row for row in group if not row.error]
    by_subject = grouped(rows, lambda row: str(row.subject))
    subjects = {subject: _mean_metrics(own) for subject, own in by_subject.items()}
    accuracies = [own.accuracy for own in subjects.values()]
    reached = [row.epochs_to_90 for row in rows if row.epochs_to_90]
    return Entry(
        model=model,
        scheme=scheme,
        share=share,
        condition=condition_name(scheme, share),
        failed=len(group) - len(rows),
        **asdict(_mean_metrics(list(subjects.values()))),
        accuracy_sd=float(np.std(accuracies, ddof=1)) if len(subjects) > 1 else None,
        subjects=subjects,
        confusion=np.array([row.confusion for row in rows]).sum(axis=0).tolist(),
        results=len(rows),
        reached_90=len(reached),
        epochs_to_90=float(np.median(reached)) if reached else None,
    )


def _mean_metrics(scored: Sequence[Row | Metrics]) -> Metrics:
    accuracy = _mean(each.accuracy for each in scored)
    assert accuracy is not None  # every finished row has one
    kappa, roc_auc = _mean(each.kappa for each in scored), _mean(each.roc_auc for each in scored)
    return Metrics(accuracy, kappa, roc_auc)


def _paired_tests(entries: Sequence[Entry], compare: str, within: str) -> list[PairedTest]:
    """Test every pair of `compare` ("model" or "condition") that share a value of `within`."""
    tests = []
    for name, group in grouped(entries, attrgetter(within)).items():
        accuracies = {
            getattr(entry, compare): {s: own.accuracy for s, own in entry.subjects.items()}
            for entry in group
        }
        tests += compare_pairs(accuracies, name)
    return tests


def _grid(group: Sequence[Cell], design: Design) -> GridSummary:
    """Return each point's mean validation accuracy in one condition, and their ANOVA."""
    model, scheme, share = _condition(_place(group[0]))
    by_subject = grouped(group, lambda cell: cell.partition.subject)
    units = list(by_subject.values()) if len(by_subject) > 1 else [[cell] for cell in group]
    values = np.array([np.mean([_searched(cell) for cell in unit], axis=0) for unit in units])
    complete = values[~np.isnan(values).any(axis=1)]
    shape = (len(complete), *map(len, design.grid.values()))
    return GridSummary(
        model=model,
        condition=condition_name(scheme, share),
        accuracy=[_mean(point[~np.isnan(point)]) for point in values.T],
        chosen=dict(Counter(_describe_point(cell.chosen) for cell in group).most_common()),
        unit="subjects" if len(by_subject) > 1 else "seeds and folds",
        units=len(complete),
        anova=repeated_anova(complete.reshape(shape), list(design.grid)),
    )


def _searched(cell: Cell) -> list[float]:
    return [point.result.overall.accuracy if point.result else np.nan for point in cell.search]


def grouped(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    """Group items by a key, in order of first appearance."""
    groups: dict[Key, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def _mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.mean(known)) if known else None
