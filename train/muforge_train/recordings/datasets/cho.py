"""Cho et al. 2017 (GigaDB 100295): a struct `eeg` that has each hand's trials end to end."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from muforge_train.recordings.arrays.variables import Variables, find_struct
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.recording import Recording, from_trials
from muforge_train.recordings.units import settle_rate

_HANDS = ("left", "right")
_CHANNELS = (  # BioSemi's cap of 64, as MOABB names them
    "Fp1 AF7 AF3 F1 F3 F5 F7 FT7 FC5 FC3 FC1 C1 C3 C5 T7 TP7 CP5 CP3 CP1 P1 P3 P5 P7 P9 PO7 PO3 O1 "
    "Iz Oz POz Pz CPz Fpz Fp2 AF8 AF4 AFz Fz F2 F4 F6 F8 FT8 FC6 FC4 FC2 FCz Cz C2 C4 C6 T8 TP8 "
    "CP6 CP4 CP2 P2 P4 P6 P8 P10 PO8 PO4 O2 EMG1 EMG2 EMG3 EMG4"
)


def subject_and_session(path: Path) -> tuple[str, str] | None:
    """The files are named like s01.mat. So are others, which the variable's name tells apart."""
    if not re.fullmatch(r"s\d\d\.mat", path.name):
        return None
    from scipy.io import whosmat

    try:
        return (path.stem, "") if whosmat(path) == [("eeg", (1, 1), "struct")] else None
    except Exception:  # reading it will say what is wrong
        return None


def read(variables: Variables, options: ReadOptions) -> Recording | None:
    """Read the imagined movements. The order of the hands was not kept, so they are alternated."""
    fields = {"imagery_left", "imagery_right", "imagery_event", "srate"}
    if not (eeg := find_struct(variables, fields, options.variable)):
        return None
    cues = np.flatnonzero(np.diff(np.ravel(eeg["imagery_event"]) > 0, prepend=False))[::2]
    hands = [np.asarray(eeg[f"imagery_{hand}"], dtype=np.float32) for hand in _HANDS]
    trials = np.stack([hand.reshape(len(hand), len(cues), -1) for hand in hands], axis=2)
    trials = trials.reshape(len(trials), 2 * len(cues), -1).transpose(1, 0, 2)
    sfreq = settle_rate(float(eeg["srate"]), options)
    recording = from_trials(trials, list(_HANDS) * len(cues), sfreq, -cues[0] / sfreq)
    bad = {
        2 * (int(number) - 1) + hand
        for lists in (eeg.get("bad_trial_indices") or {}).values()
        for hand, numbers in enumerate(lists)
        for number in np.ravel([] if numbers is None else numbers)
    }
    recording.events = [replace(e, artefact=n in bad) for n, e in enumerate(recording.events)]
    if len(recording.signal) in (64, 68):
        recording.channels = _CHANNELS.split()[: len(recording.signal)]
    recording.classes, recording.dataset = _HANDS, "Cho 2017"
    return recording
