"""`muforge study`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import typer

import muforge
from muforge.options import StudyOptions

_MOST_FAILURES_SHOWN = 5


def command(**given: Any) -> None:
    result = muforge.study(**given)
    _print(result, Path(given.get("out", StudyOptions.out)))
    if result["failures"]:
        raise typer.Exit(1)


def _print(result: Mapping[str, Any], out: Path) -> None:
    from rich.table import Column, Table

    from muforge.console import console, say
    from muforge.formats import percent

    figures = (Column(name, justify="right") for name in ("accuracy", "kappa", "ROC AUC"))
    table = Table(Column("model", overflow="fold"), "scheme", *figures, box=None)
    for entry in result["summary"]:
        scores = ("–" if entry[m] is None else f"{entry[m]:.3f}" for m in ("kappa", "roc_auc"))
        table.add_row(entry["model"], entry["condition"], percent(entry["accuracy"]), *scores)
    console.print(table)
    failures = result["failures"] + result["grid_failures"]
    for failure in failures[:_MOST_FAILURES_SHOWN]:
        say(f"Failed: {failure['cell']}: {failure['error']}", "red")
    if failures:
        say(f"{len(failures)} failed in all. The same command tries only those again.", "red")
    simulated = " The data is simulated." if result["data"]["simulated"] else ""
    say(f"Wrote {out / 'study.html'} and {out / 'results.csv'}.{simulated}")
