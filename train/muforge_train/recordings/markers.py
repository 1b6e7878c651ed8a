"""Marker channels: which they are, and whether their events are better than the annotations."""

from collections import Counter
from collections.abc import Collection
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from muforge_train.errors import DataError
from muforge_train.recordings.channels import is_marker
from muforge_train.recordings.events import set_events_from_samples
from muforge_train.recordings.limits import MAX_CLASSES
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.recording import Event, Recording
from muforge_train.recordings.words import key, listing


def marker_rows(names: list[str], options: ReadOptions, typed: Collection[str] = ()) -> list[int]:
    """Return the user's channel, or those that are named or `typed` as markers."""
    rows = [row for row, name in enumerate(names) if name in typed or is_marker(name)]
    if not options.label_column:  # a marker's value says more than its type
        return [row for row in rows if not key(names[row]).endswith("type")] or rows
    if key(options.label_column) == "annotations":
        return []
    if key(options.label_column) not in map(key, names):
        raise DataError(
            f"It has no channel {options.label_column}. Choose --label-column from "
            f"{listing(['annotations', *(names[row] for row in rows)])}."
        )
    return [list(map(key, names)).index(key(options.label_column))]


def use_marker_channel(
    recording: Recording, values: NDArray[np.number], name: str, forced: bool
) -> None:
    """Use a channel's events if they are better than those found so far, and keep the others spare.

    The channel lasts as long as the signal, and may have a rate of its own.
    """
    stride = recording.samples / len(values)
    own = Recording(np.empty((0, len(values)), dtype=np.float32), recording.sfreq / stride)
    recording.not_eeg.append(name)
    try:
        set_events_from_samples(own, _codes(values, name), markers=True)
    except DataError:
        if forced:
            raise
        recording.notes.append(f"Channel {name} holds noise and no events: it may be unconnected.")
        return
    events, *spare = (
        [
            replace(e, onset=round(e.onset * stride), duration=round(e.duration * stride))
            for e in each
        ]
        for each in (own.events, *own.spare_events)
    )
    other = recording.events
    is_better = forced or _worth(events, recording.sfreq, True) > _worth(other, recording.sfreq)
    if events and other and not forced:
        took = f"Took the events of channel {name}" if is_better else f"Did not use channel {name}"
        recording.notes.append(f"{took} (--label-column chooses a channel, or 'annotations').")
    recording.events, unused = (events, other) if is_better else (other, events)
    recording.spare_events += [] if forced else [unused]
    recording.spare_events += spare


def _codes(values: NDArray[np.number], name: str) -> NDArray[np.int64]:
    codes: NDArray[np.int64] = np.rint(np.nan_to_num(values)).astype(np.int64)
    if name.casefold() == "status":
        # BioSemi keeps its own flags above bit 15, and unconnected trigger lines stay high.
        codes &= 0xFFFF & ~(np.bitwise_and.reduce(codes) & 0xFF00)
    return codes


def _worth(events: list[Event], sfreq: float, may_be_noise: bool = False) -> tuple[bool, int]:
    """Rank events: first by whether they look like an experiment's, and then by their number."""
    counts = Counter(event.label for event in events)
    is_sound = sum(count > 1 for count in counts.values()) > 1
    if is_sound and may_be_noise:  # glitches come at any moment, and often in runs
        shortest, usual = np.quantile(np.diff([event.onset for event in events]), [0.1, 0.5])
        is_sound = len(counts) <= MAX_CLASSES and shortest > 0.3 * usual and usual > 0.08 * sfreq
    return bool(is_sound), len(events)
