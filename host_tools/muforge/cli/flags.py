"""The flags of the stages, declared once for their own commands and for `run`."""

from pathlib import Path
from typing import Annotated, Any

import typer


def _option(name: str, metavar: str | None, text: str, panel: str | None = None) -> Any:
    return typer.Option(name, metavar=metavar, help=text, rich_help_panel=panel, show_default=False)


Data = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="[DATA]...",
        help="Recordings: files, folders or moabb:NAME. With none, simulated EEG is used.",
        show_default=False,
    ),
]
Run = Annotated[Path, typer.Argument(metavar="RUN", help="A run folder.", show_default=False)]
Out = Annotated[Path | None, _option("--out", "RUN", "The run folder. Default: runs/MODEL.")]
Board = Annotated[
    str | None,
    _option("--board", "NAME", "One of `muforge boards`, or a .toml file. Default: qemu-m4."),
]

_TRAIN = "Training"
Model = Annotated[
    str | None, _option("--model", "NAME", "One of `muforge models`. Default: eegnet.", _TRAIN)
]
Test = Annotated[
    list[str] | None,
    _option("--test", "PATH", "Test data; repeatable. Default: part of DATA is held out.", _TRAIN),
]
Recipe = Annotated[
    str | None, _option("--recipe", "NAME", "device (the default), paper or a .toml file.", _TRAIN)
]
Epochs = Annotated[int | None, _option("--epochs", "N", "In place of the recipe's.", _TRAIN)]
Seed = Annotated[int, _option("--seed", "N", "The same seed repeats a run. Default: 0.", _TRAIN)]
From = Annotated[Path | None, _option("--from", "RUN", "Fine-tune this run's decoder.", _TRAIN)]
Device = Annotated[
    str, _option("--device", "NAME", "Train on auto (the default), cpu, cuda or mps.", _TRAIN)
]

_EXPORT = "Export"
Calibrate = Annotated[
    Path | None,
    _option("--calibrate", "WINDOWS.npy", "Typical inputs, to choose integer ranges.", _EXPORT),
]
Name = Annotated[str, _option("--name", "PREFIX", "Start of the C names. Default: model.", _EXPORT)]
Activations = Annotated[
    str,
    _option("--activations", "WIDTH", "int8, int16 or auto: int16 only where needed.", _EXPORT),
]
Bundle = Annotated[
    list[str] | None,
    _option("--bundle", "KIND", "A cmake, arduino, platformio or zephyr library.", _EXPORT),
]
DecideEvery = Annotated[
    float | None,
    _option("--decide-every", "SECONDS", "Time between streamed decisions.", _EXPORT),
]
Smoothing = Annotated[
    float, _option("--smoothing", "SECONDS", "Average streamed probabilities over this.", _EXPORT)
]
Threshold = Annotated[
    float, _option("--threshold", "P", "Below this probability, give no decision.", _EXPORT)
]

_OWN = "Your own model"
TestWindows = Annotated[
    Path | None, _option("--test", "WINDOWS.npy", "Inputs to measure the model on.", _OWN)
]
Labels = Annotated[
    Path | None, _option("--labels", "LABELS.npy", "Their classes, to measure accuracy.", _OWN)
]
Classes = Annotated[str, _option("--classes", "LIST", "The label of each output, in order.", _OWN)]

_VERIFY = "Verify"
MaxDrop = Annotated[
    float | None,
    _option("--max-drop", "POINTS", "Fail if accuracy is further below float's.", _VERIFY),
]
Trials = Annotated[int | None, _option("--trials", "N", "Run only N of the test trials.", _VERIFY)]
Port = Annotated[
    str | None, _option("--port", "PORT", "The board's serial port. Default: the probe's.", _VERIFY)
]
Probe = Annotated[str | None, _option("--probe", "ID", "Which debug probe, if several.", _VERIFY)]
NoFlash = Annotated[
    bool, _option("--no-flash", None, "The board has the firmware already.", _VERIFY)
]
NoStream = Annotated[
    bool, _option("--no-stream", None, "Verify the network only, not the raw signal path.", _VERIFY)
]
