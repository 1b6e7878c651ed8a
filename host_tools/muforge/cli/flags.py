"""The flags of the stages, declared once for their own commands and for `run`."""

from pathlib import Path
from typing import Annotated, Any

import typer


def option(name: str, metavar: str | None, text: str) -> Any:
    """Declare a flag. Its text states the default, if that is worth knowing."""
    return typer.Option(name, metavar=metavar, help=text, show_default=False)


Data = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="DATA",
        help="Recordings: files, folders or moabb:NAME. With none, simulated EEG is used.",
        show_default=False,
    ),
]
Run = Annotated[Path, typer.Argument(metavar="RUN", help="A run folder.", show_default=False)]
Out = Annotated[Path | None, option("--out", "RUN", "The run folder. Default: runs/MODEL.")]
Board = Annotated[
    str | None,
    option("--board", "NAME", "One of `muforge boards`, or a .toml file. Default: qemu-m4."),
]

# Training
Model = Annotated[
    str | None, option("--model", "NAME", "One of `muforge models`. Default: eegnet.")
]
Test = Annotated[
    list[str] | None,
    option("--test", "PATH", "Test data; repeatable. Default: part of DATA is held out."),
]
Recipe = Annotated[
    str | None, option("--recipe", "NAME", "device (the default), paper or a .toml file.")
]
Epochs = Annotated[int | None, option("--epochs", "N", "In place of the recipe's.")]
Seed = Annotated[int, option("--seed", "N", "The same seed repeats a run. Default: 0.")]
From = Annotated[Path | None, option("--from", "RUN", "Fine-tune this run's decoder.")]
Device = Annotated[
    str, option("--device", "NAME", "Train on auto (the default), cpu, cuda or mps.")
]

# Export
Calibrate = Annotated[
    Path | None, option("--calibrate", "WINDOWS.npy", "Typical inputs, to choose integer ranges.")
]
Name = Annotated[str, option("--name", "PREFIX", "Start of the C names. Default: model.")]
Activations = Annotated[
    str, option("--activations", "WIDTH", "int8, int16 or auto: int16 only where needed.")
]
Bundle = Annotated[
    list[str] | None, option("--bundle", "KIND", "A cmake, arduino, platformio or zephyr library.")
]
DecideEvery = Annotated[
    float | None, option("--decide-every", "SECONDS", "Time between streamed decisions.")
]
Smoothing = Annotated[
    float, option("--smoothing", "SECONDS", "Average streamed probabilities over this.")
]
Threshold = Annotated[
    float, option("--threshold", "P", "Below this probability, give no decision.")
]

# Your own model
TestWindows = Annotated[
    Path | None, option("--test", "WINDOWS.npy", "Inputs to measure the model on.")
]
Labels = Annotated[
    Path | None, option("--labels", "LABELS.npy", "Their classes, to measure accuracy.")
]
Classes = Annotated[str, option("--classes", "LIST", "The label of each output, in order.")]

# Verify
MaxDrop = Annotated[
    float | None, option("--max-drop", "POINTS", "Fail if accuracy is further below float's.")
]
Trials = Annotated[int | None, option("--trials", "N", "Run only N of the test trials.")]
Port = Annotated[
    str | None, option("--port", "PORT", "The board's serial port. Default: the probe's.")
]
Probe = Annotated[str | None, option("--probe", "ID", "Which debug probe, if several.")]
NoFlash = Annotated[bool, option("--no-flash", None, "The board has the firmware already.")]
NoStream = Annotated[
    bool, option("--no-stream", None, "Verify the network only, not the raw signal path.")
]
