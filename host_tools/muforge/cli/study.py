"""`muforge study`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from muforge.cli.flags import option
from muforge.cli.reading import with_reading_flags
from muforge.errors import InputError, refusals

_MOST_FAILURES_SHOWN = 5


@with_reading_flags
def command(
    data: Annotated[
        list[str] | None,
        typer.Argument(
            help="Files or folders of all subjects. None: simulated.", show_default=False
        ),
    ] = None,
    model: Annotated[
        list[str] | None,
        option(
            "--model",
            "NAME",
            "A decoder or recipe file, or NAME:KEY=VALUE,... to vary it; repeatable.",
        ),
    ] = None,
    out: Annotated[
        Path, typer.Option(metavar="FOLDER", help="Finished cells in it are not run again.")
    ] = Path("runs/study"),
    test: Annotated[
        list[str] | None,
        option("--test", "PATH", "The test sessions, if not the usual ones; repeatable."),
    ] = None,
    paper: Annotated[
        str | None,
        option("--paper", "NAME", "Repeat a paper's table, such as sccnet, shnn or images-2b."),
    ] = None,
    recipe: Annotated[
        str | None, option("--recipe", "NAME", "device (the default), paper or a file.")
    ] = None,
    scheme: Annotated[
        list[str] | None,
        option(
            "--scheme",
            "LIST",
            "within (the default), pooled, cross, dependent, finetune, kfold or all.",
        ),
    ] = None,
    share: Annotated[
        list[str] | None,
        option(
            "--share",
            "LIST",
            "Shares of calibration data for dependent and finetune, as 0.1,0.5,1.",
        ),
    ] = None,
    seeds: Annotated[
        int | None, option("--seeds", "N", "Run with the seeds 0 to N-1. Default 1.")
    ] = None,
    folds: Annotated[
        int | None, option("--folds", "K", "Folds of the kfold scheme. Default 5.")
    ] = None,
    others: Annotated[
        str | None,
        option("--others", "WHICH", "Sessions of other subjects to train on: all or training."),
    ] = None,
    grid: Annotated[
        list[str] | None,
        option(
            "--grid", "KEY=LIST", "A recipe key and values to try on validation trials; repeatable."
        ),
    ] = None,
    settings: Annotated[
        list[str] | None, option("--set", "KEY=VALUE", "Change every model's recipe; repeatable.")
    ] = None,
    epochs: Annotated[
        int | None, option("--epochs", "N", "Epochs, in place of each recipe's.")
    ] = None,
    device: Annotated[str, typer.Option(metavar="NAME", help="auto, cpu, cuda or mps.")] = "auto",
    jobs: Annotated[
        int | None, option("--jobs", "N", "Trainings at once. Default: one a core.")
    ] = None,
    scheduler: Annotated[
        str | None, option("--scheduler", "ADDRESS", "Train on this Dask cluster.")
    ] = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Compare decoders over subjects, seeds and training schemes."""
    from muforge.studies import study
    from muforge_train.studies.design import parse_grid, parse_settings

    with refusals():
        result = study(
            data or (),
            model=model or (),
            out=out,
            test=test,
            paper=paper,
            recipe=recipe,
            scheme=scheme or (),
            share=_fractions(share or []),
            seeds=seeds,
            folds=folds,
            others=others,
            grid=parse_grid(grid or ()),
            settings=parse_settings(settings or ()),
            epochs=epochs,
            device=device,
            jobs=jobs,
            scheduler=scheduler,
            **reading,
        )
    _print(result, out)
    if result["failures"]:
        raise typer.Exit(1)


def _fractions(texts: list[str]) -> list[float]:
    try:
        return [float(word) for text in texts for word in text.split(",")]
    except ValueError:
        raise InputError(f"Cannot read --share {','.join(texts)}. Write it as 0.1,0.5,1.") from None


def _print(result: Mapping[str, Any], out: Path) -> None:
    from rich.table import Column, Table

    from muforge.console import console, say
    from muforge.reporting.formats import percent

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
