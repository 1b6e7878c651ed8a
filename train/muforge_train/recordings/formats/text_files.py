"""Delimited text and Excel workbooks: a recording with a row for each sample, or labels."""

import re
from pathlib import Path

import numpy as np

from muforge_train.errors import DataError
from muforge_train.recordings.labels import Labels
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.recording import NotARecordingError, Recording
from muforge_train.recordings.tables.event_tables import labels_from_table
from muforge_train.recordings.tables.programs import put_in_order
from muforge_train.recordings.tables.samples import from_table
from muforge_train.recordings.tables.sheets import read_sheet
from muforge_train.recordings.tables.table import Table
from muforge_train.recordings.tables.text import TRANSPOSE, read_table

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")

_DOCUMENTS = r"(readme|licen[cs]e|changes|sha\d+sums|md5sums|requirements|notes).*\.txt"
_SIDECARS = r"(.*[_.-])?(events|channels|electrodes|participants|scans|sessions)\.([ct]sv|xlsx)"
_FEWEST_SAMPLES = 100


def skips(path: Path, options: ReadOptions) -> str:
    """Pass over the documents and tables that come with a data set, unless they hold samples."""
    name = path.name.lower()
    if not re.fullmatch(f"{_DOCUMENTS}|{_SIDECARS}", name):
        return ""
    try:
        table = _table(path, options, None)
    except Exception:  # prose, or damaged: either way it has no samples to give
        return "It is named like a document or a data set's table, and holds no samples."
    lists = any(column.is_named("onset|name|participantid|filename") for column in table.columns)
    varied = (
        [c for c in table.columns if (np.diff(c.numbers) < 0).mean() > 0.1]
        if table.rows > 1
        else []
    )
    if table.rows >= _FEWEST_SAMPLES and varied and not lists:
        return ""
    return "It is a table or a document with no samples, and labels no recording here."


def read_labels(path: Path, options: ReadOptions) -> Labels:
    """Read a list of classes, or an events table."""
    return labels_from_table(path.name, _table(path, options, None), options)


def read(path: Path, options: ReadOptions, labels: Labels | None) -> Recording:
    """Read a table that has a row for each sample."""
    table = _table(path, options, options.variable)
    if not any(np.isfinite(column.numbers).sum() > 1 for column in table.columns):
        raise NotARecordingError("It has no rows of samples. Copy or export it again.")
    if len(table.columns) > max(table.rows, 200):
        raise DataError(f"It has more columns than rows. {TRANSPOSE}")
    put_in_order(table, options)
    return from_table(table, options, has_label_file=labels is not None)


def _table(path: Path, options: ReadOptions, sheet: str | None) -> Table:
    is_workbook = path.suffix.lower() == ".xlsx"
    return read_sheet(path, sheet) if is_workbook else read_table(path, options.encoding)
