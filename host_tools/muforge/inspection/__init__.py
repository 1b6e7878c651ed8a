"""`muforge inspect`: what was read and what was guessed, before any training."""

from pathlib import Path
from typing import Any

from muforge.errors import InputError
from muforge.inspection.summary import summarise
from muforge.options import InspectOptions
from muforge.records import to_json
from muforge_train.errors import DataError
from muforge_train.recordings.cutting import cut_trials
from muforge_train.recordings.reading import (
    items_to_read,
    load_recordings,
    naming,
    not_used,
    passed_over,
)
from muforge_train.recordings.recording import NotARecordingError

__all__ = ["UnreadableError", "inspect"]


class UnreadableError(InputError):
    """No file could be read. `entries` has the path and the error of each."""

    def __init__(self, entries: list[dict[str, Any]]) -> None:
        super().__init__(entries[0]["error"] if entries else "No file there holds a signal.")
        self.entries = entries


def inspect(data: Any, options: InspectOptions) -> list[dict[str, Any]]:
    """Describe each recording in `data`. Only if none can be read is that an error."""
    spectra = None
    if options.plot is not None:
        from muforge.inspection.spectra import Spectra

        spectra = Spectra(Path(options.plot))
    entries: list[dict[str, Any]] = []
    items = items_to_read(data, None, options)
    unused = passed_over(data, None, items, options)
    for item in items:
        path = str(item.data) if isinstance(item.data, Path) else None
        try:
            for recording in load_recordings(item, options):
                with naming(recording.source.name):
                    trials = cut_trials(recording, options)
                entries.append(to_json(summarise(path, recording, trials, options)))
                if spectra:
                    spectra.add(recording, trials)
        except DataError as error:
            if item.searched and isinstance(error, NotARecordingError):
                unused[item.name] = str(error).removeprefix(f"{item.name}: ")
            else:
                entries.append({"path": path or item.name, "error": str(error)})
    notes = not_used(unused.items(), most=len(unused))
    if all("error" in entry for entry in entries):
        raise UnreadableError(
            entries or [{"path": n, "error": f"{n}: {why}"} for n, why in unused.items()]
        )
    next(entry for entry in reversed(entries) if "error" not in entry)["notes"] += notes
    if spectra:
        spectra.draw()
    return entries
