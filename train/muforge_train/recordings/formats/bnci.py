"""The .mat layout of the BNCI Horizon 2020 archive: `data` is a list of continuous runs."""

from typing import Any

import numpy as np

from muforge_train.errors import DataError
from muforge_train.recordings.arrays.variables import Variables, rows_of
from muforge_train.recordings.datasets.competition_iv import CUE_DELAY_S
from muforge_train.recordings.events import label_text
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.recording import Event, Recording
from muforge_train.recordings.units import settle_rate


def _runs(variables: Variables) -> list[Variables]:
    """Return the runs of a file in this layout, and none for any other."""
    data = variables.get("data")
    if isinstance(data, dict) and isinstance(data.get("fs"), list):  # a struct array
        data = rows_of(data)
    runs: list[Any] = data if isinstance(data, list) else [data]
    fits = all(isinstance(run, dict) and {"X", "trial", "y", "fs"} <= set(run) for run in runs)
    return runs if fits else []


def refuse_as_labels(variables: Variables) -> None:
    """The archive's files have the same names as the label files of the data sets in it."""
    if _runs(variables):
        raise DataError(
            "It is the BNCI data file, not the competition's label file of the same name, which "
            "holds `classlabel`. Give this file alone as the data, or the label file with --labels."
        )


def read(variables: Variables, options: ReadOptions) -> Recording | None:
    """Join the runs that have trials. Each event's `session` is the number of its run."""
    if not (runs := _runs(variables)):
        return None
    runs = [run for run in runs if _numbers(run["trial"])] or runs
    signal = np.concatenate([run["X"].T for run in runs], axis=1, dtype=np.float32)
    recording = Recording(signal, settle_rate(float(runs[0]["fs"]), options), unit="uV")
    delay_s = CUE_DELAY_S.get((len(signal), recording.sfreq), 0.0)  # `trial` is not the cue
    if not delay_s:
        recording.notes.append("Times count from each trial's start; its cue may come later.")
    first = 0
    for number, run in enumerate(runs, 1):
        starts, codes = _numbers(run["trial"]), _numbers(run["y"])
        marks = _numbers(run.get("artifacts")) or [0] * len(starts)
        classes = [label_text(name) for name in np.ravel(run.get("classes", []))]
        recording.events += [
            Event(
                onset=first + start - 1 + round(delay_s * recording.sfreq),
                label=classes[code - 1] if 0 < code <= len(classes) else str(code),
                code=str(code),
                artefact=bool(mark),
                session=str(number),
            )
            for start, code, mark in zip(starts, codes, marks, strict=True)
        ]
        first += len(run["X"])
        recording.breaks.append(first)
    return recording


def _numbers(value: Any) -> list[int]:
    return [] if value is None else [int(number) for number in np.ravel(value)]
