"""From finished cells to tidy rows, means per subject, and statistics."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import asdict
from importlib.metadata import version
from typing import Any, TypeVar

import numpy as np

from muforge_train.studies.cells import Cell
from muforge_train.studies.design import Design
from muforge_train.studies.published import match_published
from muforge_train.studies.schemes import condition_name
from muforge_train.studies.scores import METRICS
from muforge_train.studies.statistics import compare_pairs, repeated_anova

Row = dict[str, Any]
Item = TypeVar("Item")
Key = TypeVar("Key", bound=Hashable)

_WELL_FITTED = 0.9  # the training accuracy whose first epoch is reported


def describe_study(cells: Sequence[Cell], design: Design) -> Row:
    """Return everything that a study found, as JSON holds it."""
    cohort, rows = cells[0].cohort, result_rows(cells)
    trials, summary = cohort.trials, summarise(rows)
    notes = (note for each in grouped(cells, lambda c: c.cohort) for note in each.trials.notes)
    return {
        "format": 1,
        "version": version("muforge"),
        "data": {
            "name": "simulated data" if trials.simulated else trials.dataset or "your recordings",
            "simulated": trials.simulated,
            "subjects": sorted({row["subject"] for row in rows}),
            "classes": list(trials.classes),
            "channels": list(trials.channels),
            "sfreq": trials.sfreq,
            "split": cohort.split,
            "notes": list(dict.fromkeys(notes)),
            "sources": [asdict(source) for source in trials.sources],
        },
        "design": {
            "schemes": list(design.schemes),
            "seeds": design.seeds,
            "shares": list(design.shares),
            "folds": design.folds,
            "others": design.others,
            "grid": design.grid,
        },
        "recipes": {variant.label: variant.recipe.to_toml() for variant in design.variants},
        "cells": len(cells),
        "failures": [{"cell": c.name, "error": c.outcome.error} for c in cells if c.outcome.error],
        "summary": summary,
        "published": match_published(summary, design, trials),
        "model_tests": paired_tests(summary, compare="model", within="condition"),
        "scheme_tests": paired_tests(summary, compare="condition", within="model"),
        "grids": summarise_grids(cells, design),
        "grid_failures": [
            {"cell": f"{cell.name}, {describe_point(point)}", "error": outcome.error}
            for cell in cells
            for point, outcome in zip(design.points, cell.search, strict=False)
            if outcome.error
        ],
        "results": rows,
        "grid_results": grid_rows(cells, design),
    }


def result_rows(cells: Sequence[Cell]) -> list[Row]:
    """Return a row per model, scheme, share, subject, seed and fold, failed ones included."""
    rows = []
    for cell in cells:
        result, tested = cell.outcome.result, cell.cohort.trials.subjects[cell.partition.test]
        history = result.get("history", [])
        fitted = (epoch["number"] for epoch in history if epoch["accuracy"] >= _WELL_FITTED)
        training = {
            "train_trials": int(cell.partition.train.sum()),
            "epochs": len(history) or None,
            "epochs_to_90": next(fitted, None),
            "cpu_s": result.get("cpu_s"),
            "chosen": describe_point(cell.chosen),
            "simulated": cell.cohort.trials.simulated,
            "fit": cell.fit.key if cell.fit and result else "",
            "error": cell.outcome.error,
        }
        for subject, count in zip(*np.unique(tested, return_counts=True), strict=True):
            scores = result.get("subjects", {}).get(subject, {})
            rows.append(
                _place(cell)
                | {"subject": str(subject)}
                | {name: scores.get(name) for name in (*METRICS, "confusion")}
                | {"test_trials": int(count)}
                | training
            )
    return rows


def grid_rows(cells: Sequence[Cell], design: Design) -> list[Row]:
    """Return a row per cell and grid point, with its scores on validation trials."""
    return [
        _place(cell)
        | point
        | {
            "validation_accuracy": outcome.result.get("overall", {}).get("accuracy"),
            "validation_loss": outcome.result.get("overall", {}).get("loss"),
            "chosen": describe_point(point) == describe_point(cell.chosen),
            "error": outcome.error,
        }
        for cell in cells
        if cell.search
        for point, outcome in zip(design.points, cell.search, strict=True)
    ]


def _place(cell: Cell) -> Row:
    partition = cell.partition
    return {
        "model": cell.variant.label,
        "scheme": partition.scheme,
        "share": partition.share,
        "subject": partition.subject,
        "seed": cell.seed,
        "fold": partition.fold,
    }


def describe_point(point: dict[str, Any]) -> str:
    return ", ".join(f"{key}={value}" for key, value in point.items())


def summarise(rows: Sequence[Row]) -> list[Row]:
    """Return an entry per model, scheme and share. Subjects weigh equally in its means."""
    return [
        {"model": model, "scheme": scheme, "share": share}
        | {"condition": condition_name(scheme, share), "failed": len(group) - len(finished)}
        | _means(finished)
        for (model, scheme, share), group in grouped(rows, _condition).items()
        if (finished := [row for row in group if not row["error"]])
    ]


def _means(rows: Sequence[Row]) -> Row:
    subjects: dict[str, Row] = {
        subject: {metric: _mean(row[metric] for row in own) for metric in METRICS}
        for subject, own in grouped(rows, lambda row: str(row["subject"])).items()
    }
    accuracies = [scores["accuracy"] for scores in subjects.values()]
    reached = [row["epochs_to_90"] for row in rows if row["epochs_to_90"]]
    return {
        **{metric: _mean(scores[metric] for scores in subjects.values()) for metric in METRICS},
        "accuracy_sd": float(np.std(accuracies, ddof=1)) if len(subjects) > 1 else None,
        "subjects": subjects,
        "confusion": np.sum([row["confusion"] for row in rows], axis=0).tolist(),
        "results": len(rows),
        "reached_90": len(reached),
        "epochs_to_90": float(np.median(reached)) if reached else None,
    }


def _condition(row: Row) -> tuple[str, str, float | None]:
    return row["model"], row["scheme"], row["share"]


def paired_tests(entries: Sequence[Row], compare: str, within: str) -> list[Row]:
    """Test every pair of `compare` ("model" or "condition") that share a value of `within`."""
    return [
        {"within": name} | test
        for name, group in grouped(entries, lambda entry: str(entry[within])).items()
        for test in compare_pairs(
            {
                entry[compare]: {s: scores["accuracy"] for s, scores in entry["subjects"].items()}
                for entry in group
            }
        )
    ]


def summarise_grids(cells: Sequence[Cell], design: Design) -> list[Row]:
    """Return, per model and scheme, the mean validation accuracy of each point and its ANOVA."""
    shape = [len(values) for values in design.grid.values()]
    searched = [cell for cell in cells if cell.chosen and cell.search]
    grids = []
    for (model, scheme, share), group in grouped(searched, lambda c: _condition(_place(c))).items():
        by_subject = grouped(group, lambda cell: cell.partition.subject)
        units = list(by_subject.values()) if len(by_subject) > 1 else [[cell] for cell in group]
        values = np.array([np.mean([_searched(cell) for cell in unit], axis=0) for unit in units])
        complete = values[~np.isnan(values).any(axis=1)]
        grids.append(
            {
                "model": model,
                "condition": condition_name(scheme, share),
                "accuracy": [_mean(point[~np.isnan(point)]) for point in values.T],
                "chosen": dict(
                    Counter(describe_point(cell.chosen) for cell in group).most_common()
                ),
                "unit": "subjects" if len(by_subject) > 1 else "seeds and folds",
                "units": len(complete),
                "anova": repeated_anova(complete.reshape(len(complete), *shape), list(design.grid)),
            }
        )
    return grids


def _searched(cell: Cell) -> list[float]:
    return [np.nan if point.error else point.result["overall"]["accuracy"] for point in cell.search]


def grouped(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    """Group items by a key, in order of first appearance."""
    groups: dict[Key, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def _mean(values: Iterable[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.mean(known)) if known else None
