"""MNE's own FIF files."""

import re
from collections.abc import Collection
from pathlib import Path

from muforge_train.recordings.formats.mne_objects import from_epochs, from_raw
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.recording import Recording


def read(path: Path, options: ReadOptions) -> Recording:
    """Read a continuous recording, or epochs."""
    import mne

    if mne.what(path) == "epochs":
        return from_epochs(mne.read_epochs(path, preload=False), options, "V")
    return from_raw(mne.io.read_raw_fif(path), options)


def skips(name: str, names: Collection[str]) -> bool:
    """Pass over an events file, and the later parts of a split file: MNE reads those itself."""
    first_part = re.sub(r"raw-\d+\.fif$", "raw.fif", name)
    return name.lower().endswith("-eve.fif") or (first_part != name and first_part in names)
