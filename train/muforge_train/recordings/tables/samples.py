"""From a table with a row for each sample to a recording."""

import re

import numpy as np
from numpy.typing import NDArray

from muforge_train.errors import DataError
from muforge_train.recordings.channels import is_marker
from muforge_train.recordings.events import set_events_from_samples
from muforge_train.recordings.labels import apply_labels
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.recording import Event, Recording
from muforge_train.recordings.tables import columns
from muforge_train.recordings.tables.table import Column, Table
from muforge_train.recordings.tables.timing import read_timing
from muforge_train.recordings.timeline import Ints, spread_out
from muforge_train.recordings.units import unit_named


def from_table(table: Table, options: ReadOptions, has_label_file: bool) -> Recording:
    """Read the EEG columns, on the table's own clock and with its labels."""
    marks, time = columns.label_column(table, options), columns.time_column(table)
    eeg = columns.eeg_columns(table, options, but=(marks, time))
    signal = np.array([column.strict_numbers() for column in eeg], dtype=np.float32)
    labels = np.array(marks.labels()) if marks else None
    rows = _sample_rows(signal, labels)
    trials = _changes([np.array(c.labels())[rows] for c in columns.trial_columns(table)])
    by_class = [labels[rows]] if marks and labels is not None and not is_marker(marks.name) else []
    edges = np.union1d(trials, _changes(by_class))
    sfreq, timeline, unit = read_timing(table, time, rows, edges, options)

    restarts = np.searchsorted(rows, table.restarts)
    recording = Recording(
        signal[:, rows],
        sfreq,
        channels=[column.name for column in eeg] if table.has_header else [],
        unit=_stated_unit(table, eeg),
        breaks=restarts[restarts < len(rows)].tolist(),
        clock_unit=unit,
        notes=table.notes,
    )
    unused = (table.name_of(column) for column in table.columns if column not in (*eeg, marks))
    recording.not_eeg = [name for name in unused if name not in recording.channels]
    if marks and labels is not None:
        # Where time runs on, a trial or run column divides nothing.
        runs_on = timeline.clock is not None and not (timeline.breaks or recording.breaks)
        starts = [] if runs_on else trials.tolist()
        try:
            markers = is_marker(marks.name)
            set_events_from_samples(recording, labels[rows], markers=markers, edges=starts)
        except DataError:
            if not has_label_file:
                raise
        recording.breaks += starts
        if not options.label_column and not has_label_file and recording.events:
            where = table.name_of(marks)
            recording.notes.append(f"Took the labels from column {where} (--label-column sets it).")
    else:
        starts = []
    spread_out(recording, timeline)
    if starts:
        first_s = 0.0 if timeline.clock is None else float(timeline.clock[0])
        _mark_cut_trials(recording, int(timeline.positions[starts[0]]), first_s)
    if table.events and not options.label_column:
        apply_labels(recording, table.events)
    return recording


def _stated_unit(table: Table, eeg: list[Column]) -> str | None:
    units = {unit_named(column.unit) for column in eeg} - {None}
    if len(units) > 1:
        raise DataError("Its channels are in different units. Export them all in microvolts.")
    words = re.findall(r"\b(?:microvolts?|millivolts?|volts|[muµμ]V)\b", table.title)
    return units.pop() if units else unit_named(words[0]) if words else None


def _sample_rows(signal: NDArray[np.float32], labels: NDArray[np.str_] | None) -> Ints:
    """Return the rows that are samples. A row with only a marker passes it to the next sample."""
    is_sample = np.ones(signal.shape[1], dtype=np.bool_)
    if labels is not None and (labels == "").mean() > 0.5:
        is_sample = ~np.isnan(signal).all(axis=0) | (labels == "")
        for row in np.flatnonzero(~is_sample[:-1]):
            labels[row + 1] = labels[row + 1] or labels[row]
    return np.flatnonzero(is_sample)


def _changes(series: list[NDArray[np.str_]]) -> Ints:
    """Return the rows at which any of the series changes."""
    changes = [np.flatnonzero(values[1:] != values[:-1]) + 1 for values in series]
    return np.unique(np.concatenate([np.empty(0, dtype=np.int64), *changes]))


def _mark_cut_trials(recording: Recording, length: int, first_s: float) -> None:
    """Blocks of equal length with one label each are trials that were already cut."""
    sfreq = recording.sfreq
    if {event.duration for event in recording.events} == {length} and length < 30 * sfreq:
        cue = max(round(-first_s * sfreq), 0)
        recording.events = [Event(event.onset + cue, event.label) for event in recording.events]
        recording.trial_span = (-cue / sfreq, (length - cue) / sfreq)
        recording.stretches = False
