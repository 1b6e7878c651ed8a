"""The Brain Imaging Data Structure (BIDS): its names, and the tables beside a recording."""

import re
from pathlib import Path

from muforge_train.recordings.recording import Recording

SKIPPED_FOLDERS = ("derivatives", "sourcedata", "code")
SIDECARS = r"(.*[_.-])?(events|channels|electrodes|participants|scans|sessions)\.[ct]sv"


def subject_and_session(path: Path) -> tuple[str, str] | None:
    """Read the last sub-LABEL and ses-LABEL in the names of the file and its nearest folders."""
    names = "/".join(path.absolute().parts[-4:])
    subject, session = (
        ["", *re.findall(rf"(?<![A-Za-z0-9]){entity}-[A-Za-z0-9]+", names)][-1]
        for entity in ("sub", "ses")
    )
    return (subject, session) if subject or session else None


def label_stem(stem: str) -> str:
    """Return the stem of the recording's events table."""
    return re.sub(r"_eeg$", "_events", stem)


def read_channel_types(recording: Recording, path: Path) -> None:
    """Set aside the channels that the table beside the file does not call EEG."""
    sidecar = path.with_name(path.stem.removesuffix("_eeg") + "_channels.tsv")
    if path.stem.endswith("_eeg") and sidecar.is_file():
        rows = [line.split("\t") for line in sidecar.read_text("utf-8-sig").splitlines()[1:]]
        recording.not_eeg += [row[0] for row in rows if row[1:] and row[1].upper() != "EEG"]
