"""`muforge inspect`: what was read and what was guessed, before any training."""

from pathlib import Path
from typing import Any

from muforge.errors import InputError, refusals
from muforge.inspection.summary import summarise
from muforge_train.errors import DataError
from muforge_train.recordings import ReadOptions
from muforge_train.recordings.cutting import cut_trials
from muforge_train.recordings.loading import load_recordings, naming
from muforge_train.recordings.reading import items_to_read
from muforge_train.recordings.recording import NotARecordingError

__all__ = ["inspect"]


def inspect(
    data: Any = (), *, plot: str | Path | None = None, **reading: Any
) -> list[dict[str, Any]]:
    """Describe each recording in `data`, and draw each class's spectrum into the image `plot`.

    `reading` takes the fields of `ReadOptions`. A file that cannot be read gets just `path` and
    `error`; if none can be read, `InputError` is raised.
    """
    with refusals():
        options = ReadOptions(**reading)
        spectra = None
        if plot is not None:
            from muforge.inspection.spectra import Spectra

            spectra = Spectra(Path(plot))
        entries: list[dict[str, Any]] = []
        for item in items_to_read(data, None, options):
            path = str(item.data) if isinstance(item.data, Path) else None
            try:
                for recording in load_recordings(item, options):
                    with naming(recording.source.name):
                        trials = cut_trials(recording, options)
                    entries.append(summarise(path, recording, trials, options))
                    if spectra:
                        spectra.add(recording, trials)
            except DataError as error:
                if not (item.searched and isinstance(error, NotARecordingError)):
                    entries.append({"path": path or item.name, "error": str(error)})
        if all("error" in entry for entry in entries):
            raise InputError(entries[0]["error"] if entries else "No file there holds a signal.")
        if spectra:
            spectra.draw()
        return entries
