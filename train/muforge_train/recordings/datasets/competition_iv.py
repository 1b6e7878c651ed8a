"""BCI Competition IV, data sets 2a and 2b, whose files are named like A01T and B0104E."""

import re
from dataclasses import replace
from pathlib import Path

from muforge_train.recordings.datasets import graz
from muforge_train.recordings.recording import Recording

LABEL_FOLDER = "true_labels"
CUE_DELAY_S = {(25, 250.0): 2.0, (6, 250.0): 3.0}  # from a trial's start, by channels and rate

_STEM = re.compile(r"(?<![A-Z0-9])(A0[1-9]|B0[1-9])(0[1-5])?([TE])(?![A-Z0-9])", re.IGNORECASE)
_CHANNELS = {
    "2a": [
        *("Fz", "FC3", "FC1", "FCz", "FC2", "FC4", "C5", "C3", "C1", "Cz", "C2", "C4", "C6"),
        *("CP3", "CP1", "CPz", "CP2", "CP4", "P1", "Pz", "P2", "POz"),
    ],
    "2b": ["C3", "Cz", "C4"],
}
_EOG = ["EOG1", "EOG2", "EOG3"]


def subject_and_session(path: Path) -> tuple[str, str] | None:
    """A session ends in T for training, or E for evaluation."""
    match = _STEM.search(path.stem)
    return (match[1].upper(), (match[2] or "") + match[3].upper()) if match else None


def label_folders(path: Path) -> list[Path] | None:
    """The labels of an evaluation file were published apart, in a .mat file of the same name."""
    match = _STEM.search(path.stem)
    if not match or match[3].upper() != "E" or path.suffix.lower() == ".mat":
        return None
    return [path.parent / LABEL_FOLDER, path.absolute().parent.parent / LABEL_FOLDER, path.parent]


def spare_labels(path: Path) -> Path | None:
    """Such a file was published for each training file too, which has its own labels."""
    return path.with_suffix(".mat") if path.suffix == ".gdf" else None


def complete(recording: Recording, stem: str) -> None:
    """Name the channels and classes, and mark the sessions and the official split."""
    if not (match := _STEM.search(stem)):
        if re.search(r"(?<![a-z0-9])(iv)?2a(?![a-z0-9])", stem.lower()):
            _name_channels(recording, "2a")
        return
    name, ending = f"2{match[1][0].lower()}", match[3].upper()
    if not _has_channels_of(recording, name):
        return
    _name_channels(recording, name)
    recording.dataset = f"BCI Competition IV {name}"
    recording.label_file = "the competition's .mat file of the same name, which holds `classlabel`"
    part, sessions_before = ("train", 0) if ending == "T" else ("test", 3)
    # Only BNCI's 2b files hold several sessions, which it numbers from 1 in each.
    several = name == "2b" and not match[2]
    for index, event in enumerate(recording.events):
        numbered = several and event.session.isdecimal()
        session = f"{sessions_before + int(event.session):02}{ending}" if numbered else ""
        recording.events[index] = replace(event, part=part, session=session)
    graz.name_classes(recording)


def _has_channels_of(recording: Recording, name: str) -> bool:
    return len(recording.signal) - len(_CHANNELS[name]) in (0, len(_EOG))


def _name_channels(recording: Recording, name: str) -> None:
    """Name channels that have no names, or that are mostly called just "EEG" as in 2a's GDF."""
    nameless = sum(bool(re.fullmatch(r"EEG(-\d+)?", channel)) for channel in recording.channels)
    count = len(recording.signal)
    if _has_channels_of(recording, name) and (nameless > count / 2 or not recording.channels):
        recording.channels = (_CHANNELS[name] + _EOG)[:count]
        recording.notes.append(f"Named the channels as in BCI Competition IV {name}.")
