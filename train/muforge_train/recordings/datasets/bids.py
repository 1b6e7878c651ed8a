"""The Brain Imaging Data Structure (BIDS): its names, and the tables that go with a recording."""

import re
from pathlib import Path

from muforge_train.recordings.recording import Recording, note_bad_channels

SKIPPED_FOLDERS = ("derivatives", "sourcedata", "code", "stimuli", "phenotype")
SIDECARS = (
    r"([a-z]+-[a-z0-9]+_)+(events|channels|electrodes|scans|sessions|beh|physio|stim)\.tsv(\.gz)?"
)


def subject_and_session(path: Path) -> tuple[str, str] | None:
    """Read the last sub-LABEL and ses-LABEL in the names of the file and its nearest folders."""
    names = "/".join(path.absolute().parts[-4:])
    subject, session = (
        ["", *re.findall(rf"(?<![A-Za-z0-9]){entity}-[A-Za-z0-9]+", names)][-1]
        for entity in ("sub", "ses")
    )
    return (subject, session) if subject or session else None


def events_table(path: Path) -> Path | None:
    """Return the recording's own or inherited table of events."""
    return _sidecar(path, "events")


def channels_table(path: Path) -> Path | None:
    """Return the recording's own or inherited table of channels."""
    return _sidecar(path, "channels")


def read_channels(recording: Recording, path: Path) -> None:
    """Set aside the channels that the table does not call EEG, and name those that it calls bad."""
    if not (sidecar := channels_table(path)):
        return
    lines = sidecar.read_text("utf-8-sig", errors="replace").splitlines() or [""]
    header, *cells = ([cell.strip(' "') for cell in line.split("\t")] for line in lines)
    rows = [dict(zip(map(str.lower, header), row, strict=False)) for row in cells]
    is_eeg = {
        r["name"]: r.get("type", "EEG").upper() in ("EEG", "ECOG", "SEEG")
        for r in rows
        if "name" in r
    }
    recording.not_eeg += [name for name in is_eeg if name and not is_eeg[name]]
    note_bad_channels(recording, [r["name"] for r in rows if r.get("status", "").lower() == "bad"])


def _sidecar(path: Path, kind: str) -> Path | None:
    """By the inheritance principle: the nearest table whose entities are all the recording's."""
    *entities, suffix = path.name.partition(".")[0].split("_")
    if suffix not in ("eeg", "ieeg"):
        return None
    folders = [path.absolute().parent]
    while len(folders) < 4 and re.fullmatch(r"i?eeg|(sub|ses)-\w+", folders[-1].name):
        folders.append(folders[-1].parent)
    for folder in folders:
        tables = {file: file.name.split("_") for file in sorted(folder.glob(f"*{kind}.tsv"))}
        fitting = [
            file
            for file, (*own, last) in tables.items()
            if last == f"{kind}.tsv" and set(own) <= set(entities)
        ]
        if fitting:
            return max(fitting, key=lambda file: len(tables[file]))
    return None
