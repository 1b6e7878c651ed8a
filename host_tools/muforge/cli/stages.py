"""`muforge run`, and the stages that it is made of."""

from pathlib import Path
from typing import Annotated, Any

import typer

import muforge
from muforge.cli import flags
from muforge.cli.reading import with_reading_flags


@with_reading_flags
def run(
    data: flags.Data = None,
    out: flags.Out = None,
    board: flags.Board = None,
    model: flags.Model = None,
    test: flags.Test = None,
    recipe: flags.Recipe = None,
    epochs: flags.Epochs = None,
    seed: flags.Seed = 0,
    from_run: flags.From = None,
    device: flags.Device = "auto",
    calibrate: flags.Calibrate = None,
    name: flags.Name = "model",
    activations: flags.Activations = "auto",
    bundle: flags.Bundle = None,
    decide_every: flags.DecideEvery = None,
    smoothing: flags.Smoothing = 0.0,
    threshold: flags.Threshold = 0.0,
    max_drop: flags.MaxDrop = None,
    trials: flags.Trials = None,
    port: flags.Port = None,
    probe: flags.Probe = None,
    no_stream: flags.NoStream = False,
    *,
    reading: Any,
) -> None:
    """Train, export, verify and report."""
    muforge.run(**_given(locals()))


@with_reading_flags
def train(
    data: flags.Data = None,
    out: flags.Out = None,
    model: flags.Model = None,
    test: flags.Test = None,
    recipe: flags.Recipe = None,
    epochs: flags.Epochs = None,
    seed: flags.Seed = 0,
    from_run: flags.From = None,
    device: flags.Device = "auto",
    *,
    reading: Any,
) -> None:
    """Train a decoder on recordings."""
    muforge.train(**_given(locals()))


def export(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="RUN|MODEL",
            help="A run folder, or a .onnx, .tflite or .keras file.",
            show_default=False,
        ),
    ],
    out: flags.Out = None,
    board: flags.Board = None,
    calibrate: flags.Calibrate = None,
    name: flags.Name = "model",
    activations: flags.Activations = "auto",
    bundle: flags.Bundle = None,
    decide_every: flags.DecideEvery = None,
    smoothing: flags.Smoothing = 0.0,
    threshold: flags.Threshold = 0.0,
    test: flags.TestWindows = None,
    labels: flags.Labels = None,
    classes: flags.Classes = "",
) -> None:
    """Quantize a model, and write its .tflite and C."""
    muforge.export(**_given(locals()))


def verify(
    run: flags.Run,
    board: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Default: the one exported for.", show_default=False),
    ] = None,
    max_drop: flags.MaxDrop = None,
    trials: flags.Trials = None,
    port: flags.Port = None,
    probe: flags.Probe = None,
    no_flash: flags.NoFlash = False,
    no_stream: flags.NoStream = False,
) -> None:
    """Run the C on a board or emulator, against LiteRT and float."""
    muforge.verify(**_given(locals()))


def report(run: flags.Run) -> None:
    """Write a run's report.html and report.json again."""
    muforge.report(run)


def _given(arguments: dict[str, Any]) -> dict[str, Any]:
    """Turn a command's flags into its function's arguments: `--no-flash` is `flash=False`."""
    given = dict(arguments.get("reading", {}))
    for name, value in arguments.items():
        if name.startswith("no_"):
            given[name.removeprefix("no_")] = not value
        elif name != "reading" and value is not None:
            given[name] = value
    return given
