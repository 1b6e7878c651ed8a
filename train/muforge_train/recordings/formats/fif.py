"""MNE's own FIF files."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from muforge_train.errors import DataError
from muforge_train.recordings.formats.mne_objects import from_epochs, from_raw
from muforge_train.recordings.labels import Labels
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.recording import NotARecordingError, Recording


def read(path: Path, options: ReadOptions) -> Recording:
    """Read a continuous recording, or epochs."""
    import mne

    if is_events_file(path):
        raise NotARecordingError("It holds only events. Give the recording that they belong to.")
    if mne.what(path) == "epochs":
        return from_epochs(mne.read_epochs(path, preload=False), options)
    raw = mne.io.read_raw_fif(path, on_split_missing="warn")
    return from_raw(_whole_buffers(raw), options)


def _whole_buffers(raw: Any) -> Any:
    """Leave out the last buffer if the file ends within it."""
    try:
        raw.get_data(start=raw.n_times - 1)
    except (ValueError, RuntimeError):
        length = round(raw.buffer_size_sec * raw.info["sfreq"])
        if not (whole := (raw.n_times - 1) // length * length):
            raise DataError("It is truncated before any whole sample. Copy it again.") from None
        raw.crop(tmax=(whole - 1) / raw.info["sfreq"])
    return raw


def is_events_file(path: Path) -> bool:
    """Say whether it is named as `mne.write_events` asks."""
    return bool(re.search(r"[-_]eve\.(fif|fif\.gz|txt)$|\.eve$", path.name.lower()))


def events_file(path: Path) -> Path | None:
    """Return the events file beside a recording: NAME-eve.fif for NAME_raw.fif."""
    if not (match := re.fullmatch(r"(.+?)([-_]?raw|_eeg)?\.fif(\.gz)?", path.name)):
        return None
    stems = (match[1] + (match[2] or ""), match[1])
    endings = [f"{joint}eve.{kind}" for joint in "-_" for kind in ("fif", "fif.gz", "txt")]
    names = (stem + ending for stem in stems for ending in (*endings, ".eve"))
    return next((file for file in map(path.with_name, names) if file.is_file()), None)


def read_labels(path: Path, _options: ReadOptions) -> Labels:
    """Read an events file, whose samples count from the start of acquisition."""
    import mne

    events = mne.read_events(path, verbose="error")
    values = [str(code) for code in events[:, 2].tolist()]
    return Labels(path.name, values, events[:, 0].astype(np.float64), scale="acquisition")


def skips(path: Path, _options: ReadOptions) -> str:
    """Pass over an events file, and the later parts of a split file: MNE reads those itself."""
    first_part = path.with_name(re.sub(r"raw-\d+\.fif$", "raw.fif", path.name))
    if first_part != path and first_part.is_file():
        return "It is read as a later part of a split file."
    return "It holds events, and is named like no recording here." if is_events_file(path) else ""
