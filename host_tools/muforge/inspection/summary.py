"""One recording in figures, as `inspect --json` gives it."""

from collections import Counter

import msgspec
import numpy as np
from numpy.typing import NDArray

from muforge_train.recordings import ReadOptions
from muforge_train.recordings.events import choose_events, class_names
from muforge_train.recordings.reading import missing_labels
from muforge_train.recordings.recording import UNLABELLED, Recording
from muforge_train.recordings.words import key
from muforge_train.trials import Trials

_RAILED_SHARE = 0.02  # of a channel's samples, held at its highest or lowest value
_CYTON_RAIL_UV = 187_500  # 4.5 V over the ADS1299's usual gain of 24


class Summary(msgspec.Struct, frozen=True):
    """An object of `inspect --json`. docs/data.md explains each key."""

    path: str
    dataset: str
    simulated: bool
    subject: str
    session: str
    sfreq: float
    channels: list[str]
    other_channels: list[str]
    duration_s: float
    trial_span_s: list[float] | None
    trials: dict[str, int]  # labelled cues, by class
    windows: dict[str, int]  # what those yield
    window_s: list[float]
    other_events: dict[str, int]
    std_uv: float
    offset_uv: float
    flat_channels: list[str]
    railed_channels: list[str]
    missing_samples: int
    notes: list[str]


def summarise(
    path: str | None, recording: Recording, trials: Trials, options: ReadOptions
) -> Summary:
    """Describe the recording, in built-in types: msgspec encodes none of NumPy's scalars."""
    events, classes = choose_events(recording, options)
    labelled = Counter(e.label for e in events if not (e.artefact and options.drop_artefacts))
    rows = zip(map(str, recording.channels), recording.signal, strict=True)
    present = {name: row[~np.isnan(row)] for name, row in rows}
    deviations = [float(row.std(dtype=np.float64)) for row in present.values() if len(row)]
    offsets = [abs(float(row.mean(dtype=np.float64))) for row in present.values() if len(row)]
    used = {(event.onset, event.code) for event in events}
    named = {key(name) for name in (*classes, *class_names(options))}
    other = Counter(
        str(e.label)
        for e in recording.events
        if (e.onset, e.code) not in used or not named & {key(e.label), key(e.code)}
    )
    other.pop(UNLABELLED, None)
    end_s = trials.start_s + trials.window_samples / trials.sfreq
    return Summary(
        path=path or recording.source.name,
        dataset=recording.dataset,
        simulated=recording.simulated,
        subject=recording.subject,
        session=recording.session,
        sfreq=recording.sfreq,
        channels=list(present),
        other_channels=list(map(str, recording.not_eeg)),
        duration_s=recording.samples / recording.sfreq,
        trial_span_s=list(map(float, recording.trial_span)) if recording.trial_span else None,
        trials={str(name): labelled[name] for name in classes},
        windows={str(c): int((trials.labels == i).sum()) for i, c in enumerate(trials.classes)},
        window_s=[float(trials.start_s), float(end_s)],
        other_events=dict(other),
        std_uv=float(np.median(deviations or 0)),
        offset_uv=max(offsets, default=0.0),
        flat_channels=[name for name, row in present.items() if _is_flat(row)],
        railed_channels=[name for name, row in present.items() if _is_railed(row)],
        missing_samples=int(np.isnan(recording.signal).any(axis=0).sum()),
        notes=[note for note in (*trials.notes, missing_labels(recording)) if note],
    )


def _is_flat(row: NDArray[np.float32]) -> bool:
    return len(row) < 2 or bool((row[1:] == row[:-1]).mean() > 0.99)


def _is_railed(row: NDArray[np.float32]) -> bool:
    if _is_flat(row):
        return bool(len(row) and abs(abs(np.median(row)) - _CYTON_RAIL_UV) < 1)
    at_limit = (row == row.max()) | (row == row.min())
    return bool((at_limit[1:] & (row[1:] == row[:-1])).mean() > _RAILED_SHARE)
