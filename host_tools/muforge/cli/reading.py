"""The flags shared by every command that reads recordings."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

from muforge.cli.flags import option


def _flag(name: str, kind: Any, metavar: str | None, text: str) -> inspect.Parameter:
    flag = option("--" + name.replace("_", "-"), metavar, text)
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=None,
        annotation=Annotated[kind | None, flag],
    )


_FLAGS = [
    _flag("sfreq", float, "HZ", "Sampling rate of files that do not state it."),
    _flag("unit", str, "UNIT", "Unit of the stored numbers: V, mV, uV, or microvolts per count."),
    _flag("classes", str, "LIST", "Events to use, and their names: left,right or 1=right,2=left."),
    _flag("channels", str, "LIST", "Channels to use: C3,Cz,C4 or 1-22. Names unnamed channels."),
    _flag("subjects", str, "LIST", "Subjects to use: S001,S002 or 1-10."),
    _flag("window", tuple[float, float], "START END", "The trial, in seconds from its cue."),
    _flag("hop", float, "SECONDS", "Step between the windows cut from a long labelled stretch."),
    _flag("rest", bool, None, "Add a class for the pauses between trials."),
    _flag("drop_artefacts", bool, None, "Leave out the trials that a file marks as artefacts."),
    _flag("resample", float, "HZ", "Bring all trials to this rate."),
    _flag(
        "labels", list[Path], "PATH", "A label file, events table or folder of them; repeatable."
    ),
    _flag("label_column", str, "NAME", "The column, channel or variable that holds the labels."),
    _flag("variable", str, "NAME", "The array in a .mat or .npz, or the XDF stream, with the EEG."),
    _flag("axes", str, "LIST", "An array's axes in order, such as trials,samples,channels."),
    _flag("encoding", str, "NAME", "Encoding of text files that are not Unicode, such as cp1252."),
]


def with_reading_flags(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the reading flags. Those that are given come as its parameter `reading`."""

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        flags = {flag.name: arguments.pop(flag.name, None) for flag in _FLAGS}
        command(**arguments, reading={k: v for k, v in flags.items() if v is not None})

    own = [p for p in inspect.signature(command).parameters.values() if p.name != "reading"]
    wrapper.__signature__ = inspect.Signature(own + _FLAGS)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {p.name: p.annotation for p in own + _FLAGS}
    return wrapper
