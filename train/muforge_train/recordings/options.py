"""The user's choices in reading recordings. docs/data.md explains each."""

import codecs
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Self

from muforge_train.errors import DataError
from muforge_train.option import POSITIVE, Option, Options, Rule, words

Window = tuple[float, float]

_USUAL_WINDOW = (0.0, 4.0)
_SPAN = Rule(
    lambda window: -3600 < window[0] < window[1] < 3600,
    "the span of a trial: its start and then its end in seconds from the cue, such as 0.5 3.5",
)


def _classes(value: Any) -> tuple[str, ...]:
    return words([f"{k}={v}" for k, v in value.items()] if isinstance(value, Mapping) else value)


def _label_paths(value: Any) -> list[str | Path]:
    paths = [value] if isinstance(value, str | Path) else list(value)
    if not all(isinstance(path, str | Path) for path in paths):
        raise DataError("`labels` names label files. Pass an array's labels as a pair: (X, y).")
    return paths


def _encoding(name: str) -> str:
    try:
        codecs.lookup(name or "utf-8")
    except LookupError:
        raise DataError(f"--encoding {name} is unknown. Try cp1252 or gbk.") from None
    return name


def _list(text: str, convert: Any = words) -> Option:
    return Option("LIST", text, convert=convert, typed=str)


@dataclass(frozen=True, kw_only=True)
class ReadOptions(Options):
    """Reading recordings."""

    sfreq: Annotated[
        float | None, Option("HZ", "Sampling rate of files that do not state it.", POSITIVE)
    ] = None
    unit: Annotated[
        str | None,
        Option("UNIT", "Unit of the stored numbers: V, mV, uV, or microvolts per count."),
    ] = None
    classes: Annotated[
        Sequence[str] | Mapping[str, str],
        _list("Events to use, and their names: left,right or 1=right,2=left.", _classes),
    ] = ()
    channels: Annotated[
        Sequence[str], _list("Channels to use: C3,Cz,C4 or 1-22. Names unnamed channels.")
    ] = ()
    subjects: Annotated[Sequence[str], _list("Subjects to use: S001,S002 or 1-10.")] = ()
    window: Annotated[
        Window | None, Option("START END", "The trial, in seconds from its cue.", _SPAN)
    ] = None
    default_window: Annotated[
        Window,
        Option(None, "The recipe's window, shortened to what the trials hold.", python_only=True),
    ] = _USUAL_WINDOW
    hop: Annotated[
        float | None,
        Option("SECONDS", "Step between the windows cut from a long labelled stretch.", POSITIVE),
    ] = None
    rest: Annotated[bool, Option(None, "Add a class for the pauses between trials.")] = False
    drop_artefacts: Annotated[
        bool | None, Option(None, "Leave out the trials that a file marks as artefacts.")
    ] = None
    resample: Annotated[float | None, Option("HZ", "Bring all trials to this rate.", POSITIVE)] = (
        None
    )
    labels: Annotated[
        Sequence[str | Path],
        Option(
            "PATH",
            "A label file, events table or folder of them; repeatable.",
            convert=_label_paths,
            typed=list[Path],
        ),
    ] = ()
    label_column: Annotated[
        str | None, Option("NAME", "The column, channel or variable that holds the labels.")
    ] = None
    variable: Annotated[
        str | None, Option("NAME", "The array in a .mat or .npz, or the XDF stream, with the EEG.")
    ] = None
    axes: Annotated[
        Sequence[str], _list("An array's axes in order, such as trials,samples,channels.")
    ] = ()
    encoding: Annotated[
        str | None,
        Option("NAME", "Of text files that are not Unicode, such as cp1252.", convert=_encoding),
    ] = None

    @property
    def label_paths(self) -> list[Path]:
        """The label files, and folders of them, that the user named."""
        return [Path(path).expanduser() for path in self.labels]

    def for_recipe(self, window: Window, drop_artefacts: bool) -> Self:
        """Return the options with a recipe's wishes wherever the user has stated none."""
        return replace(
            self,
            default_window=window if self.default_window is _USUAL_WINDOW else self.default_window,
            drop_artefacts=drop_artefacts if self.drop_artefacts is None else self.drop_artefacts,
        )
