"""The user's choices in reading recordings."""

import codecs
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from muforge_train.errors import DataError

Window = tuple[float, float]


@dataclass(frozen=True)
class ReadOptions:
    """What a file leaves unsaid, and which part of it to use. docs/data.md explains each field.

    A list may also be given as one string with commas, and `classes` as a mapping from event to
    class name.
    """

    sfreq: float | None = None
    resample: float | None = None
    unit: str | None = None
    channels: Sequence[str] = ()
    classes: Sequence[str] | Mapping[str, str] = ()  # "EVENT" or "EVENT=NAME"
    subjects: Sequence[str] = ()
    window: Window | None = None  # seconds from the cue; used exactly, or refused
    default_window: Window = (0.0, 4.0)  # the recipe's wish; shortened to what the trials hold
    hop: float | None = None
    rest: bool = False
    drop_artefacts: bool = False
    labels: Sequence[str | Path] | str | Path = ()
    label_column: str | None = None
    variable: str | None = None
    axes: Sequence[str] = ()
    encoding: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.classes, Mapping):
            object.__setattr__(self, "classes", [f"{k}={v}" for k, v in self.classes.items()])
        for name in ("channels", "classes", "subjects", "axes"):
            object.__setattr__(self, name, _words(getattr(self, name)))
        if not all(isinstance(path, str | Path) for path in self._label_list):
            raise DataError("`labels` names label files. Pass an array's labels as a pair: (X, y).")
        for name in ("sfreq", "resample", "hop"):
            value = getattr(self, name)
            if value is not None and not 0 < value < math.inf:
                raise DataError(f"--{name} must be a positive number, not {value}.")
        if self.window is not None and not -3600 < self.window[0] < self.window[1] < 3600:
            raise DataError(
                f"--window {self.window[0]:g} {self.window[1]:g} is not the span of a trial. "
                "Give its start and then its end in seconds from the cue, such as --window 0.5 3.5."
            )
        try:
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise DataError(f"--encoding {self.encoding} is unknown. Try cp1252 or gbk.") from None

    @property
    def label_paths(self) -> list[Path]:
        """The label files, and folders of them, that the user named."""
        return [Path(path).expanduser() for path in self._label_list]

    @property
    def _label_list(self) -> Sequence[str | Path]:
        return [self.labels] if isinstance(self.labels, str | Path) else self.labels


def _words(value: str | Iterable[object] | None) -> tuple[str, ...]:
    items = value.split(",") if isinstance(value, str) else value or ()
    return tuple(word for item in items if (word := str(item).strip()))
