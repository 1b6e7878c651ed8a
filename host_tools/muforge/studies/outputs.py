"""A study's files: the tidy tables, the JSON and the page."""

import csv
import io
import json
import statistics
from collections.abc import Mapping, Sequence
from pathlib import Path

from msgspec.structs import asdict

from muforge.reporting.figures import confusion_figure, training_figure
from muforge.reporting.model_figures import Captioned, model_figures
from muforge.reporting.page import render_page
from muforge.studies.figures import calibration_figure, grid_figure, subjects_figure
from muforge_train.fitting import load_trained
from muforge_train.insights import find_insights
from muforge_train.studies.cells import Cell
from muforge_train.studies.records import Entry, Study
from muforge_train.studies.store import Store
from muforge_train.studies.summary import grouped

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_tables(out: Path, result: Study) -> None:
    """Write results.csv, study.json and, after a grid search, grid.csv."""
    rows = [{k: v for k, v in asdict(row).items() if k != "confusion"} for row in result.results]
    _replace(out / "results.csv", _to_csv(rows))
    if result.grid_results:
        _replace(out / "grid.csv", _to_csv(result.grid_results))
    else:
        (out / "grid.csv").unlink(missing_ok=True)
    _replace(out / "study.json", json.dumps(result.to_dict(), indent=1, allow_nan=False) + "\n")


def _to_csv(rows: Sequence[Mapping[str, object]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(rows[0])
    writer.writerows([_csv_value(value) for value in row.values()] for row in rows)
    return text.getvalue()


def _csv_value(value: object) -> object:
    """Shorten a float, and quote text that a spreadsheet would take for a formula."""
    if isinstance(value, float):
        return f"{value:.6g}"
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value


def _replace(path: Path, text: str) -> None:
    draft = path.with_name(f".{path.name}")
    draft.write_text(text, encoding="utf-8", errors="replace", newline="")
    draft.replace(path)


def write_page(out: Path, result: Study, cells: Sequence[Cell], store: Store) -> None:
    """Write study.html."""
    classes = result.data.classes
    chance = 1 / len(classes)
    by_model = grouped(result.summary, lambda entry: entry.model)
    shares = result.design.shares
    main = [entry for entry in result.summary if entry.share in (None, max(shares))]
    group_by, series = ("condition", "model") if len(by_model) > 1 else ("model", "condition")
    page = render_page(
        "study.html",
        **asdict(result),
        chance=chance,
        subject_figures=[
            (title, subjects_figure({getattr(entry, series): entry for entry in entries}, chance))
            for title, entries in grouped(main, lambda entry: getattr(entry, group_by)).items()
        ],
        calibration_figures=[
            (model, calibration_figure(entries))
            for model, entries in by_model.items()
            if len(shares) > 1 and any(entry.share for entry in entries)
        ],
        grid_figures=[grid_figure(result.design.grid, g.accuracy) for g in result.grids],
        confusion_figures={
            model: [(e.condition, confusion_figure(e.confusion, classes)) for e in entries]
            for model, entries in grouped(main, lambda entry: entry.model).items()
        },
        examples=_examples(cells, store, _typical_subject(result.summary)),
    )
    _replace(out / "study.html", page)


def _typical_subject(summary: Sequence[Entry]) -> str:
    """Return the subject of median accuracy in the first entry: neither a showpiece nor a dud."""
    ranked = [(scores.accuracy, name) for name, scores in summary[0].subjects.items()]
    return str(statistics.median_high(ranked)[1])


def _examples(cells: Sequence[Cell], store: Store, subject: str) -> dict[str, list[Captioned]]:
    """Show one training of each model, on the same subject wherever it finished."""
    finished = [cell for cell in cells if not cell.outcome.error]
    shown = [
        min(own, key=lambda cell: cell.partition.subject not in (subject, None))
        for own in grouped(finished, lambda cell: cell.variant.label).values()
    ]
    return {cell.name: figures for cell in shown if (figures := _example(cell, store))}


def _example(cell: Cell, store: Store) -> list[Captioned]:
    assert cell.fit is not None
    trained = load_trained(store.folder(cell.fit.key))
    test = cell.cohort.trials.take(cell.partition.test)
    figures = model_figures(find_insights(trained, trained.windows(test), test.labels))
    if len(trained.history) > 1:
        curves = training_figure(trained.history)
        figures.append(("Training", "Loss and accuracy by epoch.", curves))
    return figures
