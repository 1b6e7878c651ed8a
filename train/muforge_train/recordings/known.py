"""What the files of well-known data sets leave unsaid: names, classes, sessions and splits."""

import re
from bisect import bisect
from dataclasses import replace
from pathlib import Path

import numpy as np

from muforge_train.recordings.events import REST
from muforge_train.recordings.recording import UNLABELLED, Event, Recording

_EOG = ["EOG1", "EOG2", "EOG3"]
_CHANNELS_2A = [
    *("Fz", "FC3", "FC1", "FCz", "FC2", "FC4", "C5", "C3", "C1", "Cz", "C2", "C4", "C6"),
    *("CP3", "CP1", "CPz", "CP2", "CP4", "P1", "Pz", "P2", "POz"),
]
_CHANNELS_2B = ["C3", "Cz", "C4"]
_GRAZ_CLASSES = ("left", "right", "feet", "tongue")
_GRAZ_LABELS = {
    str(code): name
    for number, name in enumerate(_GRAZ_CLASSES)
    for code in (number + 1, number + 769, f"{name} hand", f"both {name}", name)
}
_TRIAL_START, _WITHHELD_CUE, _REJECTED, _NEW_RUN = "768", "783", "1023", "32766"
_CUES = {*map(str, range(769, 781)), _WITHHELD_CUE}
_GRAZ = "a Graz-style recording"
_COMPETITION_IV = re.compile(r"(?<![A-Z0-9])(A0[1-9]|B0[1-9])(0[1-5])?([TE])(?![A-Z0-9])", re.I)

_EEGMMIDB = re.compile(r"(S[01]\d\d)R(0[1-9]|1[0-4])", re.IGNORECASE)
_EEGMMIDB_TASKS = {  # runs: what T1 and T2 mean in them
    (4, 8, 12): ("left", "right"),
    (6, 10, 14): ("fists", "feet"),
    (3, 7, 11): ("left_moved", "right_moved"),
    (5, 9, 13): ("fists_moved", "feet_moved"),
}

II_III_FILES = {"data": "dataset_bcicomp1", "labels": "labels_data_set_iii"}
II_III_SFREQ, _II_III_CUE_S = 128.0, 3.0


def subject_and_session(path: Path) -> tuple[str, str]:
    """Tell them from a name like A01T, sub-01 or subject1, or else take the folder and the file."""
    if match := _COMPETITION_IV.search(path.stem):
        return match[1].upper(), (match[2] or "") + match[3].upper()
    if match := _EEGMMIDB.fullmatch(path.stem):
        return match[1].upper(), f"R{match[2]}"
    subjects, sessions = (
        re.findall(rf"(?<![A-Za-z0-9]){entity}-[A-Za-z0-9]+", "/".join(path.absolute().parts[-4:]))
        for entity in ("sub", "ses")
    )
    subjects = subjects or re.findall(r"(?i)(?:subject|subj|participant)[-_ ]?\d+", path.stem)
    return (subjects or [path.absolute().parent.name])[-1], (sessions or [path.stem])[-1]


def has_withheld_labels(path: Path) -> bool:
    """Say whether this is an evaluation file of Competition IV, whose labels are kept apart."""
    match = _COMPETITION_IV.search(path.stem)
    return bool(match and match[3].upper() == "E" and path.suffix.lower() != ".mat")


def eegmmidb_is_imagery(path: Path) -> bool | None:
    """Say whether this eegmmidb run has imagined movements, or None for any other file."""
    match = _EEGMMIDB.fullmatch(path.stem)
    return int(match[2]) in (4, 6, 8, 10, 12, 14) if match else None


def is_competition_ii_iii(shapes: dict[str, tuple[int, ...]]) -> bool:
    """Recognise the data file of BCI Competition II, set III, by its variables."""
    return "y_train" in shapes and all(
        shapes.get(name, ())[:2] == (1152, 3) for name in ("x_train", "x_test")
    )


def complete_competition_ii_iii(recording: Recording) -> None:
    """Its trials last 9 s, with the cue at 3 s. Its numbers are fractions of the full scale."""
    cue = round(_II_III_CUE_S * recording.sfreq)
    recording.events = [replace(event, onset=event.onset + cue) for event in recording.events]
    recording.trial_span = (-_II_III_CUE_S, 9.0 - _II_III_CUE_S)
    recording.channels, recording.dataset = list(_CHANNELS_2B), "BCI Competition II set III"
    recording.signal *= 100
    recording.unit = "uV"
    recording.notes = ["The data set states no unit: took its full scale of 1 for 100 uV."]


def read_graz_codes(recording: Recording) -> None:
    """Interpret GDF's event codes, if the recording uses them: cues, artefacts and new runs."""
    codes = {event.label for event in recording.events}
    all_gdf = all(code.isdecimal() and int(code) > 255 for code in codes)
    if not codes & _CUES or not (_TRIAL_START in codes or all_gdf):
        return

    def onsets(code: str) -> list[int]:
        return sorted(event.onset for event in recording.events if event.label == code)

    starts = onsets(_TRIAL_START) or sorted(e.onset for e in recording.events if e.label in _CUES)
    rejected = {bisect(starts, onset) for onset in onsets(_REJECTED)}
    recording.breaks += onsets(_NEW_RUN)
    recording.events = [
        Event(
            event.onset,
            UNLABELLED if event.label == _WITHHELD_CUE else event.label,
            artefact=bisect(starts, event.onset) in rejected,
        )
        for event in sorted(recording.events, key=lambda event: event.onset)
        if event.label in _CUES
    ]
    # Between runs, every channel holds the lowest value that the file can store.
    lowest = (recording.signal == recording.signal.min(axis=1, keepdims=True)).all(axis=0)
    recording.signal[:, lowest] = np.nan
    recording.dataset = recording.dataset or _GRAZ


def complete(recording: Recording, path: Path | None) -> None:
    """Add what is known of the data set that the file belongs to, if any."""
    stem = path.stem if path else ""
    if match := _EEGMMIDB.fullmatch(stem):
        _complete_eegmmidb(recording, int(match[2]))
    elif match := _COMPETITION_IV.search(stem):
        _complete_competition_iv(recording, match[1][0].upper(), match[2], match[3].upper())
    elif re.search(r"(?<![a-z0-9])(iv)?2a(?![a-z0-9])", stem.lower()):
        _name_channels(recording, _CHANNELS_2A, "2a")
    if recording.dataset.startswith(("BCI Competition", _GRAZ)):
        _name_graz_classes(recording)


def _complete_eegmmidb(recording: Recording, run: int) -> None:
    if not {event.label for event in recording.events} <= {"T0", "T1", "T2"}:
        return
    first, second = next((v for runs, v in _EEGMMIDB_TASKS.items() if run in runs), ("T1", "T2"))
    names = {"T0": REST, "T1": first, "T2": second}
    # The marked durations only say when the next event comes, so each is one trial.
    recording.events = [Event(event.onset, names[event.label]) for event in recording.events]
    recording.classes, recording.dataset = (first, second), "eegmmidb"


def _complete_competition_iv(
    recording: Recording, letter: str, session: str | None, part: str
) -> None:
    name, channels = ("2a", _CHANNELS_2A) if letter == "A" else ("2b", _CHANNELS_2B)
    if len(recording.signal) - len(channels) not in (0, len(_EOG)):
        return
    _name_channels(recording, channels, name)
    recording.dataset = f"BCI Competition IV {name}"
    # Only BNCI's 2b files hold several sessions, which it numbers from 1 in each.
    first = 0 if part == "T" else 3
    recording.events = [
        replace(
            event,
            part="train" if part == "T" else "test",
            session=f"{first + int(event.session):02}{part}"
            if letter == "B" and not session and event.session.isdecimal()
            else "",
        )
        for event in recording.events
    ]


def _name_channels(recording: Recording, channels: list[str], dataset: str) -> None:
    """Name channels that have no names, or that are mostly called just "EEG" as in 2a's GDF."""
    nameless = sum(bool(re.fullmatch(r"EEG(-\d+)?", name)) for name in recording.channels)
    count = len(recording.signal)
    if count - len(channels) in (0, len(_EOG)) and (nameless > count / 2 or not recording.channels):
        recording.channels = (channels + _EOG)[:count]
        recording.notes.append(f"Named the channels as in BCI Competition IV {dataset}.")


def _name_graz_classes(recording: Recording) -> None:
    labels = {event.label for event in recording.events} - {UNLABELLED}
    if labels <= set(_GRAZ_LABELS):  # a copy that counts from 0 keeps its numbers
        recording.classes = _GRAZ_CLASSES
        recording.events = [
            replace(e, label=_GRAZ_LABELS.get(e.label, e.label), code=e.code or e.label)
            for e in recording.events
        ]
