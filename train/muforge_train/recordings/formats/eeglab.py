"""EEGLAB's .set files, with their samples inside or in an .fdt file."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from muforge_train.recordings.arrays.variables import load_mat
from muforge_train.recordings.events import label_text
from muforge_train.recordings.formats.mne_objects import from_epochs, from_raw
from muforge_train.recordings.limits import check_file_size
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.recording import Recording


def read(path: Path, options: ReadOptions) -> Recording:
    """Read a continuous recording, or epochs."""
    import mne

    variables = load_mat(path)
    eeg = variables.get("EEG", variables)
    check_file_size(int(eeg["nbchan"]) * int(eeg["pnts"]) * int(eeg["trials"]))
    if int(eeg["trials"]) == 1:
        del variables, eeg
        raw = mne.io.read_raw_eeglab(path)
        return from_raw(raw, options, np.full(len(raw.ch_names), 1e-6))
    recording = from_epochs(mne.read_epochs_eeglab(path), options, "uV")
    # MNE joins the names of all events in a trial. Its class is the one at time zero.
    epochs = eeg.get("epoch", {})
    if {"eventtype", "eventlatency"} <= set(epochs):
        cues = map(_event_at_zero, epochs["eventtype"], epochs["eventlatency"])
        events = zip(recording.events, cues, strict=True)
        recording.events = [replace(event, label=cue) for event, cue in events]
    return recording


def _event_at_zero(types: Any, latencies: Any) -> str:
    distance = np.abs(np.ravel(latencies).astype(float))
    return "/".join(map(label_text, np.ravel(types)[distance == distance.min()]))
