"""The table of known data sets, and of conventions that many share: what their files leave unsaid.

Every row is asked about every file, in order, and does nothing with one that is not its own.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from muforge_train.recordings.arrays.variables import Variables
from muforge_train.recordings.datasets import (
    berlin,
    bids,
    cho,
    competition_ii,
    competition_iv,
    eegmmidb,
    graz,
    gtec,
    lee,
)
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.recording import Recording


def _nothing(*_: object) -> None:
    return None


@dataclass(frozen=True)
class DataSet:
    """What is known of a data set, in the order in which reading asks. A row gives any part."""

    skipped_folders: tuple[str, ...] = ()  # in a search of a folder
    skipped_files: str = ""  # a pattern for their lower-case names
    default_files: Callable[[list[Path]], list[Path] | None] = _nothing  # without --classes
    subject_and_session: Callable[[Path], tuple[str, str] | None] = _nothing  # "" if not known
    label_stem: Callable[[str], str | None] = _nothing  # the label file's, for a recording's
    label_file: Callable[[Path], Path | None] = _nothing  # where a stem cannot say it
    label_folders: Callable[[Path], list[Path] | None] = _nothing  # where withheld labels are
    spare_labels: Callable[[Path], Path | None] = _nothing  # a label file that it does not need
    read_variables: Callable[[Variables, ReadOptions], Recording | None] = _nothing
    decode_events: Callable[[Recording], None] = _nothing  # before a label file is applied
    complete: Callable[[Recording, str], None] = _nothing  # after it; takes the file's stem
    sidecar: Callable[[Path], Path | None] = _nothing  # the file that `read_sidecars` reads
    read_sidecars: Callable[[Recording, Path], None] = _nothing


DATA_SETS = (
    DataSet(
        default_files=eegmmidb.without_real_movement,
        subject_and_session=eegmmidb.subject_and_session,
        complete=eegmmidb.complete,
    ),
    DataSet(
        skipped_folders=(competition_iv.LABEL_FOLDER,),
        subject_and_session=competition_iv.subject_and_session,
        label_folders=competition_iv.label_folders,
        spare_labels=competition_iv.spare_labels,
        complete=competition_iv.complete,
    ),
    DataSet(
        label_stem=competition_ii.LABEL_STEMS.get,
        read_variables=competition_ii.read,
        complete=competition_ii.complete,
    ),
    DataSet(
        subject_and_session=berlin.subject_and_session,
        label_file=berlin.label_file,
        read_variables=berlin.read,
        complete=berlin.complete,
    ),
    DataSet(subject_and_session=cho.subject_and_session, read_variables=cho.read),
    DataSet(subject_and_session=lee.subject_and_session, read_variables=lee.read),
    DataSet(subject_and_session=gtec.subject_and_session, complete=gtec.complete),
    DataSet(decode_events=graz.decode_events, complete=graz.complete),
    DataSet(
        skipped_folders=bids.SKIPPED_FOLDERS,
        skipped_files=bids.SIDECARS,
        subject_and_session=bids.subject_and_session,
        label_file=bids.events_table,
        sidecar=bids.channels_table,
        read_sidecars=bids.read_channels,
    ),
)


def subject_and_session(path: Path) -> tuple[str, str]:
    """Tell them from a data set's names or one like subject1, or else take the folder and file."""
    known = [pair for data_set in DATA_SETS if (pair := data_set.subject_and_session(path))]
    named = re.findall(r"(?i)(?:subject|subj|participant)[-_ ]?\d+", path.stem)
    subject, session = known[0] if known else ("", "")
    return subject or (named or [path.absolute().parent.name])[-1], session or path.stem
