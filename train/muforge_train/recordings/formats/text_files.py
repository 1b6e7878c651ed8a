"""Delimited text: a recording with a row for each sample, or labels."""

import re
from collections.abc import Collection
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from muforge_train.errors import DataError
from muforge_train.recordings.channels import is_marker
from muforge_train.recordings.events import set_events_from_samples
from muforge_train.recordings.labels import Labels
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.recording import Event, NotARecordingError, Recording
from muforge_train.recordings.tables import columns
from muforge_train.recordings.tables.event_tables import labels_from_table
from muforge_train.recordings.tables.programs import PROGRAMS
from muforge_train.recordings.tables.table import Column, Table
from muforge_train.recordings.tables.text import TRANSPOSE, read_table
from muforge_train.recordings.tables.timing import Timing, read_timing
from muforge_train.recordings.units import unit_named

_DOCUMENTS = r"(readme|licen[cs]e|changes|sha\d+sums|md5sums|requirements|notes).*\.txt"


def skips(name: str, _names: Collection[str]) -> bool:
    """Pass over the documents that come with a data set."""
    return bool(re.fullmatch(_DOCUMENTS, name.lower()))


def read_labels(path: Path, options: ReadOptions) -> Labels:
    """Read a list of classes, or an events table."""
    return labels_from_table(path.name, read_table(path, options.encoding), options)


def read(path: Path, options: ReadOptions, _labels: object) -> Recording:
    """Read a table that has a row for each sample."""
    table = read_table(path, options.encoding)
    if not any(np.isfinite(column.numbers).sum() > 1 for column in table.columns):
        raise NotARecordingError("It has no rows of samples. Copy or export it again.")
    if len(table.columns) > max(table.rows, 200):
        raise DataError(f"It has more columns than rows. {TRANSPOSE}")
    for put_in_order in PROGRAMS:
        put_in_order(table)
    return _from_table(table, options)


def _from_table(table: Table, options: ReadOptions) -> Recording:
    marks, time = columns.label_column(table, options), columns.time_column(table)
    eeg = columns.eeg_columns(table, options, but=(marks, time))
    signal = np.array([column.strict_numbers() for column in eeg], dtype=np.float32)
    labels = np.array(marks.labels()) if marks else None
    rows = _sample_rows(signal, labels)
    timing = read_timing(table, time, rows, options)

    recording = Recording(
        _with_gaps(signal[:, rows], timing),
        timing.sfreq,
        channels=[column.name for column in eeg] if table.has_header else [],
        unit=_stated_unit(table, eeg),
        breaks=timing.breaks,
        clock=timing.clock,
        notes=table.notes + timing.notes,
    )
    unused = (table.name_of(column) for column in table.columns if column not in (*eeg, marks))
    recording.not_eeg = [name for name in unused if name not in recording.channels]
    if marks and labels is not None:
        trials = timing.positions[_trial_starts(table, rows, timing)].tolist()
        values = np.repeat(labels[rows], np.diff(timing.positions, append=recording.samples))
        set_events_from_samples(recording, values, markers=is_marker(marks.name), edges=trials)
        _mark_trials(recording, trials, timing)
        if not options.label_column:
            where = table.name_of(marks)
            recording.notes.append(f"Took the labels from column {where} (--label-column sets it).")
    return recording


def _stated_unit(table: Table, eeg: list[Column]) -> str | None:
    units = {unit_named(column.unit) for column in eeg} - {None}
    if len(units) > 1:
        raise DataError("Its channels are in different units. Export them all in microvolts.")
    words = re.findall(r"\b(?:microvolts?|millivolts?|volts|[muµμ]V)\b", table.title)
    return units.pop() if units else unit_named(words[0]) if words else None


def _sample_rows(signal: NDArray[np.float32], labels: NDArray[np.str_] | None) -> NDArray[np.int64]:
    """Return the rows that are samples. A row with only a marker passes it to the next sample."""
    is_sample = np.ones(signal.shape[1], dtype=np.bool_)
    if labels is not None and (labels == "").mean() > 0.5:
        is_sample = ~np.isnan(signal).all(axis=0) | (labels == "")
        for row in np.flatnonzero(~is_sample[:-1]):
            labels[row + 1] = labels[row + 1] or labels[row]
    return np.flatnonzero(is_sample)


def _with_gaps(signal: NDArray[np.float32], timing: Timing) -> NDArray[np.float32]:
    """Leave NaN where the time column shows that rows were lost."""
    spread = np.full((len(signal), timing.positions[-1] + 1), np.nan, dtype=np.float32)
    spread[:, timing.positions] = signal
    return spread


def _trial_starts(table: Table, rows: NDArray[np.int64], timing: Timing) -> NDArray[np.int64]:
    """Return the rows at which a trial, run or subject column changes, unless time runs on."""
    changes = np.zeros(len(rows), dtype=np.bool_)
    if timing.breaks or timing.clock is None:
        for column in columns.trial_columns(table):
            values = np.array(column.labels())[rows]
            changes[1:] |= values[1:] != values[:-1]
    return np.flatnonzero(changes)


def _mark_trials(recording: Recording, starts: list[int], timing: Timing) -> None:
    """Blocks of equal length with one label each are trials that were already cut."""
    recording.breaks = sorted({*recording.breaks, *starts})
    lengths = {event.duration for event in recording.events}
    if starts and lengths == {starts[0]} and starts[0] < 30 * recording.sfreq:
        cue = max(round(-timing.first_s * recording.sfreq), 0)
        recording.events = [Event(event.onset + cue, event.label) for event in recording.events]
        recording.trial_span = (-cue / recording.sfreq, (starts[0] - cue) / recording.sfreq)
        recording.stretches = False
