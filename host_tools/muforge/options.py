"""Every option of every command, declared once. Those for reading recordings are `ReadOptions`."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Annotated, Any

from muforge.bundles import KINDS
from muforge_train.errors import DataError
from muforge_train.option import POSITIVE, Option, Options, Rule, at_least, between, one_of, words
from muforge_train.recordings.options import ReadOptions

DEFAULT_BOARD = "qemu-m4"
DEFAULT_MODEL = "eegnet"
AUTO = "auto"

PathName = str | PathLike[str]


def _path(metavar: str, text: str, flag: str | None = None) -> Option:
    return Option(metavar, text, typed=Path, flag=flag)


def _c_prefix(name: str) -> str:
    from muforge_export.codegen.generate import check_prefix

    check_prefix(name)
    return name


def _bundles(kinds: str | Iterable[str]) -> tuple[str, ...]:
    chosen = tuple(dict.fromkeys(words(kinds)))
    if unknown := [kind for kind in chosen if kind not in KINDS]:
        raise DataError(f"--bundle must be one of {', '.join(KINDS)}, not {unknown[0]!r}.")
    return chosen


def _state(given: str | Iterable[str] | Mapping[str, str]) -> tuple[str, ...]:
    texts = words(map("=".join, given.items()) if isinstance(given, Mapping) else given)
    if odd := [text for text in texts if "=" not in text and text not in ("none", "variables")]:
        raise DataError(f"--state must be INPUT=OUTPUT, none or variables, not {odd[0]!r}.")
    return tuple(texts)


def _names(names: str | Iterable[str]) -> list[str]:
    """Take a name, a list, or names with commas between. A model's own settings stay whole."""
    texts = [names] if isinstance(names, str) else map(str, names)
    return [name.strip() for text in texts for name in ([text] if "=" in text else text.split(","))]


def _shares(given: Any) -> list[float]:
    texts = _names(given if isinstance(given, Iterable) else [given])
    try:
        return sorted(set(map(float, texts)))
    except ValueError:
        raise DataError(f"Cannot read --share {','.join(texts)}. Write it as 0.1,0.5,1.") from None


def _repeatable(metavar: str, text: str, convert: Any = None, flag: str | None = None) -> Option:
    return Option(metavar, f"{text}; repeatable.", convert=convert, typed=list[str], flag=flag)


@dataclass(frozen=True, kw_only=True)
class Destination(Options):
    """Output."""

    out: Annotated[PathName | None, _path("RUN", "The run folder. Default: runs/MODEL.")] = None


@dataclass(frozen=True, kw_only=True)
class Target(Options):
    """Board."""

    board: Annotated[
        PathName | None,
        Option(
            "NAME",
            f"One of `muforge boards`, or a .toml file. Default: {DEFAULT_BOARD} for an export, "
            "and after that the board exported for.",
            typed=str,
        ),
    ] = None


@dataclass(frozen=True, kw_only=True)
class Connection(Target):
    """Board."""

    port: Annotated[
        str | None, Option("PORT", "The board's serial port. Default: the probe's.")
    ] = None
    probe: Annotated[str | None, Option("ID", "Which debug probe, if several.")] = None
    emulate: Annotated[
        bool, Option(None, "Run a real board's image on Renode, in place of the board.")
    ] = False
    fqbn: Annotated[
        str | None, Option("BOARD", "Have arduino-cli upload the sketch first, for this board.")
    ] = None


@dataclass(frozen=True, kw_only=True)
class Fitting(Options):
    """Training."""

    test: Annotated[Any, _repeatable("PATH", "Test data, in place of a part of DATA")] = ()
    recipe: Annotated[
        PathName | None, Option("NAME", "device (the default), paper or a .toml file.", typed=str)
    ] = None
    epochs: Annotated[int | None, Option("N", "In place of the recipe's.", at_least(1))] = None
    device: Annotated[str, Option("NAME", "Train on cpu, cuda or mps.")] = "auto"


@dataclass(frozen=True, kw_only=True)
class Decoder(Fitting):
    """Training."""

    model: Annotated[
        str | None,
        Option(
            "NAME",
            f"One of `muforge models`, or {AUTO} to have one chosen. Default: {DEFAULT_MODEL}.",
        ),
    ] = None
    seed: Annotated[int, Option("N", "The same seed repeats a run.", between(0, 2**32 - 1))] = 0
    from_run: Annotated[
        PathName | None, _path("RUN", "Fine-tune this run's decoder.", "--from")
    ] = None
    time_budget: Annotated[
        float, Option("MINUTES", f"About how long --model {AUTO} may take.", POSITIVE)
    ] = 9.0
    max_channels: Annotated[
        int | None, Option("N", "Choose this many electrodes, and train on those.", at_least(1))
    ] = None
    adapt: Annotated[
        bool, Option(None, "Have the chip follow a new person or day, with no labels.")
    ] = False
    self_paced: Annotated[
        bool, Option(None, "Learn from tasks and idle time alike, and give commands with no cue.")
    ] = False
    false_per_minute: Annotated[
        float, Option("N", "With --self-paced, the false commands to allow.", POSITIVE)
    ] = 1.0


@dataclass(frozen=True, kw_only=True)
class Deciding(Options):
    """Streamed decisions."""

    decide_every: Annotated[
        float | None,
        Option(
            "SECONDS",
            "Time between decisions.",
            Rule(lambda seconds: 0 < seconds <= 60, "above 0 and at most 60 seconds"),
        ),
    ] = None
    smoothing: Annotated[
        float, Option("SECONDS", "Average the probabilities over this.", between(0, 60))
    ] = 0.0
    threshold: Annotated[
        float, Option("P", "Below this probability, give no decision.", between(0, 1))
    ] = 0.0


@dataclass(frozen=True, kw_only=True)
class Exporting(Deciding, Target):
    """Export."""

    calibrate: Annotated[
        Any, _path("WINDOWS.npy", "Typical inputs, to choose integer ranges; for several, an .npz.")
    ] = None
    name: Annotated[str, Option("PREFIX", "Start of the C names.", convert=_c_prefix)] = "model"
    activations: Annotated[
        str,
        Option(
            "TYPE",
            "int8, int16 or auto: int16 only where needed.",
            one_of(("auto", "int8", "int16")),
        ),
    ] = "auto"
    optimize: Annotated[
        str,
        Option("GOAL", "speed or size, where speed costs RAM or flash.", one_of(("speed", "size"))),
    ] = "speed"
    bundle: Annotated[
        Sequence[str], _repeatable("KIND", f"Write a library for {', '.join(KINDS)}", _bundles)
    ] = ()


@dataclass(frozen=True, kw_only=True)
class OwnModel(Options):
    """Your own model."""

    test: Annotated[Any, _path("WINDOWS.npy", "Inputs to measure the model on.")] = None
    labels: Annotated[Any, _path("LABELS.npy", "Their classes, or a regression's true values.")] = (
        None
    )
    classes: Annotated[
        Sequence[str],
        Option("LIST", "The label of each output, in order.", convert=words, typed=str),
    ] = ()
    state: Annotated[
        Sequence[str],
        _repeatable("INPUT=OUTPUT", "A pair that is state; or none, or variables", _state),
    ] = ()


@dataclass(frozen=True, kw_only=True)
class TrainOptions(Destination, Decoder, ReadOptions, Target):
    pass


@dataclass(frozen=True, kw_only=True)
class ExportOptions(Destination, Exporting, OwnModel):
    pass


@dataclass(frozen=True, kw_only=True)
class VerifyOptions(Connection):
    """Verification."""

    max_drop: Annotated[
        float | None,
        Option(
            "POINTS",
            "Fail only this far below float's accuracy. Default: a clear loss of over 2 points.",
            Rule(math.isfinite, "a number of points"),
        ),
    ] = None
    trials: Annotated[int | None, Option("N", "Run only N of the test trials.", at_least(1))] = None
    flash: Annotated[bool, Option(None, "With --no-flash, the board has the firmware already.")] = (
        True
    )
    stream: Annotated[bool, Option(None, "With --no-stream, only the network is verified.")] = True


@dataclass(frozen=True, kw_only=True)
class RunOptions(TrainOptions, Exporting, VerifyOptions):
    pass


@dataclass(frozen=True, kw_only=True)
class InspectOptions(ReadOptions):
    """Output."""

    plot: Annotated[
        PathName | None, _path("IMAGE", "Draw each class's spectrum: PNG, SVG, PDF.")
    ] = None


@dataclass(frozen=True, kw_only=True)
class SimulateOptions(Options):
    """Options."""

    tasks: Annotated[int, Option("N", "Tasks in each run, 10 s apart.", between(1, 60))] = 36


@dataclass(frozen=True, kw_only=True)
class ModelsOptions(Options):
    """Options."""

    recipe: Annotated[str, Option("NAME", "Which recipe of NAME: device or paper.")] = "device"


@dataclass(frozen=True, kw_only=True)
class BoardsOptions(Options):
    """Options."""

    board: Annotated[
        PathName | None, Option("NAME", "Show only this one, or check a .toml file.", typed=str)
    ] = None


@dataclass(frozen=True, kw_only=True)
class LiveOptions(Connection, ReadOptions):
    """Streaming."""

    lsl: Annotated[
        str | None, Option("NAME", "Read the LSL stream of this name, or type: EEG.")
    ] = None
    fast: Annotated[bool, Option(None, "At full speed, not in real time.")] = False
    seconds: Annotated[
        float | None,
        Option("N", "Stop after this much signal.", Rule(lambda seconds: seconds > 0, "above 0")),
    ] = None
    outlet: Annotated[str | None, Option("NAME", "Publish the decisions as an LSL stream.")] = None
    on_decision: Annotated[
        Callable[[dict[str, Any]], object] | None,
        Option(None, "Gets each decision, as the line that --json prints.", python_only=True),
    ] = None


@dataclass(frozen=True, kw_only=True)
class StudyOptions(Fitting, ReadOptions):
    """Study."""

    model: Annotated[
        Sequence[str],
        _repeatable("NAME", "A decoder or recipe file, or NAME:KEY=VALUE,... to vary it", _names),
    ] = ()
    out: Annotated[PathName, _path("FOLDER", "Finished cells in it are not run again.")] = (
        "runs/study"
    )
    paper: Annotated[
        str | None, Option("NAME", "Repeat a paper's table, such as sccnet, shnn or images-2b.")
    ] = None
    scheme: Annotated[
        Sequence[str],
        _repeatable(
            "LIST", "within (the default), pooled, cross, dependent, finetune, kfold or all", _names
        ),
    ] = ()
    share: Annotated[
        Sequence[float],
        _repeatable(
            "LIST", "Shares of calibration data for dependent and finetune: 0.1,0.5,1", _shares
        ),
    ] = ()
    seeds: Annotated[int | None, Option("N", "Run with the seeds 0 to N-1. Default: 1.")] = None
    folds: Annotated[int | None, Option("K", "Folds of the kfold scheme. Default: 5.")] = None
    others: Annotated[
        str | None, Option("WHICH", "Sessions of other subjects to train on: all or training.")
    ] = None
    grid: Annotated[
        Mapping[str, Sequence[Any]] | Sequence[str],
        _repeatable("KEY=LIST", "A recipe key and values to try on validation trials"),
    ] = ()
    settings: Annotated[
        Mapping[str, Any] | Sequence[str],
        _repeatable("KEY=VALUE", "Change every model's recipe", flag="--set"),
    ] = ()
    jobs: Annotated[int | None, Option("N", "Trainings at once. Default: one a core.")] = None
    scheduler: Annotated[str | None, Option("ADDRESS", "Train on this Dask cluster.")] = None
