"""Reading recordings as people have them. docs/data.md is the manual.

`reading` lists the files, has `formats` read each into a `Recording` and `datasets` complete it,
then cuts and joins the trials. `arrays` and `tables` find the signal in files of no fixed layout.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from muforge_train.recordings.options import ReadOptions

__all__ = ["ReadOptions", "read_continuous", "read_split", "read_trials"]

if TYPE_CHECKING:
    from muforge_train.recordings.reading import read_continuous, read_split, read_trials
else:

    def __getattr__(name: str) -> object:
        """Import the readers on first use: `--help` needs `options`, and must not load NumPy."""
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.reading"), name)
