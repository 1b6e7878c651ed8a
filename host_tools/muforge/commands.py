"""The commands, from which both the command line and the functions of `muforge` are made."""

import functools
import textwrap
from collections.abc import Callable
from dataclasses import dataclass
from inspect import Parameter, Signature
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, NamedTuple

import muforge.options as options
from muforge.errors import refusals
from muforge_train.errors import suggest
from muforge_train.option import Declared, Options, OptionTypeError


class Argument(NamedTuple):
    """A positional argument. `typed` is its type on the command line."""

    name: str
    metavar: str
    help: str
    typed: Any
    default: Any = Parameter.empty


@dataclass(frozen=True)
class Command:
    """`work` names the function that takes the arguments and then the options, if there are any.

    It is imported at the call, so that exporting a .tflite never loads torch.
    """

    work: str
    summary: str
    returns: str
    arguments: tuple[Argument, ...] = ()
    options: type[Options] = Options


_DATA = Argument(
    "data",
    "DATA",
    "Recordings: files, folders or moabb:NAME; in Python also MNE objects or arrays. With none, "
    "simulated EEG is used.",
    list[str],
    (),
)
_RUN = Argument("run", "RUN", "A run folder.", Path)
_MODEL = Argument(
    "source",
    "RUN|MODEL",
    "A run folder, or a .onnx, .tflite, .keras or .h5 file; in Python also a torch.nn.Module or a "
    "keras.Model.",
    Path,
)
_REPORT = "the content of report.json"

COMMANDS = {
    "run": Command(
        "muforge.stages.run:run",
        "Train, export, verify and report.",
        _REPORT,
        (_DATA,),
        options.RunOptions,
    ),
    "train": Command(
        "muforge.stages.train:train",
        "Train a decoder on recordings.",
        "the run folder",
        (_DATA,),
        options.TrainOptions,
    ),
    "export": Command(
        "muforge.stages.export:export",
        "Quantize a model, and write its .tflite and C.",
        "the run folder",
        (_MODEL,),
        options.ExportOptions,
    ),
    "verify": Command(
        "muforge.stages.verify:verify",
        "Run the C on a board or emulator, against LiteRT and float.",
        f"{_REPORT}. A failure raises VerificationError, after the report is written",
        (_RUN,),
        options.VerifyOptions,
    ),
    "report": Command(
        "muforge.stages.report:report",
        "Write a run's report.html and report.json again.",
        _REPORT,
        (_RUN,),
    ),
    "inspect": Command(
        "muforge.inspection:inspect",
        "Show what is read from recordings, and what is guessed.",
        "a dict for each recording; one that cannot be read has just `path` and `error`",
        (_DATA,),
        options.InspectOptions,
    ),
    "simulate": Command(
        "muforge.simulation:simulate",
        "Write two days of simulated EEG as files, to try the other commands on.",
        "the files",
        (Argument("folder", "FOLDER", "Where to put the folders day1 and day2.", Path),),
        options.SimulateOptions,
    ),
    "study": Command(
        "muforge.studies.command:study",
        "Compare decoders over subjects, seeds and training schemes.",
        'the content of study.json. Cells that fail are listed under "failures"',
        (_DATA,),
        options.StudyOptions,
    ),
    "stream": Command(
        "muforge.streaming.live:stream",
        "Feed raw EEG to the chip, and show its decisions.",
        "the counts of `decisions`, of each of the `classes` and `commands`, and of `gaps`",
        (
            _RUN,
            Argument("data", "RECORDING", "One file. With none, the run's test trials.", str, None),
        ),
        options.LiveOptions,
    ),
    "models": Command(
        "muforge.listings:models",
        "List the decoders, or print one's recipe.",
        "a dict for each decoder, or the text of the one recipe",
        (Argument("name", "NAME", "A decoder, whose recipe to copy and change.", str, None),),
        options.ModelsOptions,
    ),
    "boards": Command(
        "muforge.listings:boards",
        "List the boards, their memory and how far each has been tested.",
        "a dict for each board. `fits` is None without a run",
        (Argument("run", "RUN", "An exported run, to see which boards it fits.", Path, None),),
        options.BoardsOptions,
    ),
    "doctor": Command(
        "muforge.checkup:doctor",
        "Say which tools and packages are missing, and how to get them.",
        "a check for each",
    ),
}


def public_function(name: str) -> Callable[..., Any]:
    """Return a command as a function, whose signature and docstring list its keywords."""
    command = COMMANDS[name]
    declared = command.options.declared()
    signature = Signature(
        [
            Parameter(a.name, Parameter.POSITIONAL_OR_KEYWORD, default=a.default)
            for a in command.arguments
        ]
        + [Parameter(each.name, Parameter.KEYWORD_ONLY, default=each.default) for each in declared]
    )

    @refusals()
    def function(*arguments: Any, **keywords: Any) -> Any:
        given = _bind(name, signature, arguments, keywords)
        values = [given.pop(argument.name, argument.default) for argument in command.arguments]
        chosen = [command.options(**given)] if declared else []
        return resolve_name(command.work)(*values, *chosen)

    entry = functools.partial(textwrap.fill, width=96, subsequent_indent="    ")
    described: list[Argument | Declared] = [*command.arguments, *declared]
    lines = [entry(f"{each.name}: {each.help}") for each in described]
    function.__doc__ = "\n".join([command.summary, "", f"Returns {command.returns}.", "", *lines])
    function.__name__ = function.__qualname__ = name
    function.__module__ = "muforge"
    function.__dict__["__signature__"] = signature
    return function


def _bind(
    name: str, signature: Signature, arguments: tuple[Any, ...], keywords: dict[str, Any]
) -> dict[str, Any]:
    for keyword in keywords:
        if keyword not in signature.parameters:
            nearest = suggest(keyword, signature.parameters)
            raise OptionTypeError(f"muforge.{name} has no keyword {keyword!r}. {nearest}")
    try:
        return dict(signature.bind(*arguments, **keywords).arguments)
    except TypeError as error:
        raise OptionTypeError(f"muforge.{name}: {error}. See help(muforge.{name}).") from None
