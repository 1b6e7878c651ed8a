"""`moabb:NAME`: a public data set that MOABB downloads and keeps."""

import contextlib
import difflib
import importlib
import sys
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from muforge_train.errors import DataError
from muforge_train.recordings.formats.mne_objects import from_mne
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.recording import Event, Recording
from muforge_train.recordings.words import chosen_subjects, key, listing
from muforge_train.trials import Source, sha256_of

PREFIX = "moabb:"


def read_moabb(request: str, options: ReadOptions) -> Iterator[Recording]:
    """Yield each run, fetching one subject at a time."""
    dataset = _dataset(request.removeprefix(PREFIX))
    chosen = chosen_subjects([str(subject) for subject in dataset.subject_list], options.subjects)
    for subject in (subject for subject in dataset.subject_list if str(subject) in chosen):
        for session, runs in _fetch(dataset, subject, request).items():
            for run, raw in runs.items():
                # MOABB annotates each trial with its class, from the start of the task.
                recording = from_mne(raw, replace(options, label_column="annotations"))
                part = next((p for p in ("train", "test") if f"{session}{run}".count(p)), "")
                recording.events = [
                    Event(event.onset, event.label, part=part) for event in recording.events
                ]
                recording.classes = tuple(dataset.event_id)
                recording.subject, recording.session = str(subject), str(session)
                recording.dataset = type(dataset).__name__
                name = f"{request}/{subject}/{session}/{run}"
                recording.source = Source(name, sha256_of(recording.signal))
                yield recording


def _dataset(name: str) -> Any:
    try:
        module = importlib.import_module("moabb.datasets")
    except ImportError as error:
        raise DataError(
            f"moabb:{name} needs MOABB, which cannot be imported ({error}). Install it with: "
            "pip install 'muforge[moabb]'"
        ) from error
    names = {key(n): n for n, item in vars(module).items() if hasattr(item, "get_data")}
    if key(name) not in names:
        close = [names[found] for found in difflib.get_close_matches(key(name), names)]
        raise DataError(f"MOABB has no data set {name!r}. Try {listing(close or names.values())}.")
    try:
        return vars(module)[names[key(name)]]()
    except (TypeError, ValueError, AssertionError) as error:
        raise DataError(
            f"MOABB's {name} needs arguments ({error}). Load it in Python and pass its Raw objects."
        ) from error


def _fetch(dataset: Any, subject: Any, request: str) -> Any:
    try:
        with contextlib.redirect_stdout(sys.stderr):  # standard output is for results
            return dataset.get_data(subjects=[subject])[subject]
    except Exception as error:  # each data set has a downloader, and errors, of its own
        cause = "could not be downloaded" if isinstance(error, OSError) else "could not be loaded"
        raise DataError(
            f"{request}: Subject {subject} {cause} ({' '.join(str(error).split())[:120]}). MOABB "
            "needs the network the first time: check the connection, or copy its folder "
            "~/mne_data from another machine."
        ) from error
