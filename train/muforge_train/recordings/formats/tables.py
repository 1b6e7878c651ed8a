"""Recordings in text tables: which columns are EEG, time and labels."""

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from muforge_train.errors import DataError
from muforge_train.recordings.channels import is_electrode, is_marker, is_other_sensor, usual_name
from muforge_train.recordings.events import set_events_from_samples
from muforge_train.recordings.formats.stamps import Timing, read_timing
from muforge_train.recordings.formats.text import Column, Table, read_table
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.recording import Event, NotARecordingError, Recording
from muforge_train.recordings.units import unit_named
from muforge_train.recordings.words import key, listing

_TIME = re.compile(r"t|(lsl|unix|original|elapsed)?(time|date|sec(ond)?s?|millis).*")
_TRIAL = re.compile(r"(trial|epoch|run|block|session|subject|participant)(id|no|nr|number|index)?")
_COUNTER = re.compile(
    r"|#|n|id|row|(sample|packet|frame)?(s|no|nr|num|number|id|index|idx)?|unnamed:.*"
)
_LABEL = re.compile(r"y|(class|true)?labels?|class|target|condition|task|state|trialtype|direction")
_NUMBERED_CHANNEL = re.compile(r"(eeg|exg|exgchannel|eegchannel|ch|chan|channel|e|electrode)\.?\d*")
_FEW_VALUES = 32


def read_text_recording(path: Path, options: ReadOptions) -> Recording:
    """Read a table that has a row for each sample."""
    table = read_table(path, options.encoding)
    _name_columns_of_known_programs(table)
    if not any(np.isfinite(column.numbers).sum() > 1 for column in table.columns):
        raise NotARecordingError("It has no rows of samples. Copy or export it again.")
    marks = _label_column(table, options)
    time = _time_column(table)
    eeg = _eeg_columns(table, options, but=(marks, time))
    signal = np.array([column.strict_numbers() for column in eeg], dtype=np.float32)
    labels = np.array(marks.labels()) if marks else None
    rows = _sample_rows(signal, labels)
    timing = read_timing(table, time, rows, options)

    recording = Recording(
        _spread(signal[:, rows], timing),
        timing.sfreq,
        channels=[column.name for column in eeg] if table.has_header else [],
        unit=_stated_unit(table, eeg),
        breaks=timing.breaks,
        clock=timing.clock,
        notes=table.notes + timing.notes,
    )
    left_out = [
        c.name or f"#{i + 1}" for i, c in enumerate(table.columns) if c not in (*eeg, marks)
    ]
    recording.not_eeg = [name for name in left_out if name not in recording.channels]
    if marks and labels is not None:
        trials = timing.positions[_trial_starts(table, rows, timing)].tolist()
        values = np.repeat(labels[rows], np.diff(timing.positions, append=recording.samples))
        set_events_from_samples(recording, values, markers=is_marker(marks.name), edges=trials)
        _mark_trials(recording, trials, timing)
        if not options.label_column:
            where = marks.name or f"#{table.columns.index(marks) + 1}"
            recording.notes.append(f"Took the labels from column {where} (--label-column sets it).")
    return recording


def _name_columns_of_known_programs(table: Table) -> None:
    """Name the columns that OpenBCI's GUI, BrainFlow and Emotiv's TestBench write no header for."""
    width, names = len(table.columns), []
    stated = re.search(r"number of channels\s*=\s*(\d+)", table.title, re.IGNORECASE)
    if listed := re.search(r"labels:\s*(COUNTER[^,;\t\n]*)", table.title):
        names = listed[1].split()
    elif table.has_header:
        return
    elif "openbci" in table.title.lower():
        count = int(stated[1]) if stated else 16 if width > 16 else 8 if width > 10 else 4
        names = ["index", *(f"ch{n + 1}" for n in range(count))]
        names += [f"aux {n + 1}" for n in range(width - len(names) - 1)] + ["timestamp"]
    elif width in (15, 24, 32) and _is_unix_time(table.columns[-2]):  # Ganglion, Cyton and Daisy
        names = ["index", *(f"ch{n + 1}" for n in range({15: 4, 24: 8, 32: 16}[width]))]
        names += [f"aux {n + 1}" for n in range(width - len(names) - 2)] + ["timestamp", "marker"]
    for column, name in zip(table.columns, names, strict=False):
        column.name = name
        table.has_header = True


def _is_unix_time(column: Column) -> bool:
    return bool(((column.numbers > 1e9) & (column.numbers < 4e9)).all())


def _is_signal_name(name: str) -> bool:
    return is_electrode(name) or bool(_NUMBERED_CHANNEL.fullmatch(key(name)))


def _is_bookkeeping(column: Column, table: Table) -> bool:
    name = key(column.name)
    return table.has_header and any(p.fullmatch(name) for p in (_TIME, _TRIAL, _COUNTER))


def _counts_up(column: Column) -> bool:
    """Say whether a column is a clock or a counter, which may wrap around."""
    steps = np.diff(column.numbers)
    return len(steps) > 8 and bool((steps >= 0).mean() > 0.97 and (steps > 0).mean() > 0.05)


def _looks_like_labels(column: Column) -> bool:
    """Words, or a few whole numbers that seldom change, are not a signal."""
    if len(column.words) > np.isfinite(column.numbers).sum():
        return len(set(column.words.values())) <= max(_FEW_VALUES, len(column.words) // 100)
    values = np.nan_to_num(column.numbers, nan=-0.0)
    whole = bool((values % 1 == 0).all() and np.abs(values).max() < 2**16)
    return (
        whole
        and 1 < len(np.unique(values)) <= _FEW_VALUES
        and np.diff(values).astype(bool).mean() < 0.1
    )


def _label_column(table: Table, options: ReadOptions) -> Column | None:
    """Return the user's column, or the one named like labels, markers, or that looks like them."""
    names = [column.name or f"#{number}" for number, column in enumerate(table.columns, 1)]
    if wanted := options.label_column:
        for number, column in enumerate(table.columns, 1):
            if key(wanted) in (key(column.name), str(number), f"#{number}"):
                return column
        raise DataError(
            f"It has no column {wanted}. Choose --label-column from {listing(names, 40)}."
        )
    used = [
        c
        for c in table.columns
        if c.words or np.nan_to_num(c.numbers).any() or _LABEL.fullmatch(key(c.name))
    ]
    markers = [column for column in used if is_marker(column.name)]
    unknown = (
        column
        for column in used
        if not (_is_signal_name(column.name) or is_other_sensor(column.name) or "." in column.name)
        and not _is_bookkeeping(column, table)
        and "marker" not in key(column.name)
    )
    found = (
        [
            c
            for c in used
            if _LABEL.fullmatch(key(c.name))
            and (key(c.name) != "y" or _looks_like_labels(c) or not c.numbers.std())
        ]
        or [column for column in markers if not key(column.name).endswith("type")]
        or markers
        or [column for column in unknown if _looks_like_labels(column)]
    )
    if any(column.labels() != found[0].labels() for column in found[1:]):
        choices = listing(f"{c.name} (#{table.columns.index(c) + 1})" for c in found)
        raise DataError(f"Several columns could be the labels: {choices}. Give --label-column.")
    return next(iter(found), None)


def _time_column(table: Table) -> Column | None:
    if table.has_header:
        found = [column for column in table.columns if _TIME.fullmatch(key(column.name))]
        return min(found, key=lambda column: len(column.words), default=None)
    clocks = (c for c in table.columns if _counts_up(c) and np.median(np.diff(c.numbers)) != 1)
    return next(clocks, None)


def _eeg_columns(
    table: Table, options: ReadOptions, but: tuple[Column | None, ...]
) -> list[Column]:
    """Return the columns named like EEG channels, or failing that, all that could be a signal."""
    asked = {key(usual_name(name)) for name in options.channels}
    free = [column for column in table.columns if column not in but]
    named = [column for column in free if _is_signal_name(column.name)]
    possible = [
        column
        for column in free
        if np.isfinite(column.numbers).mean() > 0.5
        and not (
            is_marker(column.name)
            or is_other_sensor(column.name)
            or _LABEL.fullmatch(key(column.name))
        )
        and not (_is_bookkeeping(column, table) or _counts_up(column) or _looks_like_labels(column))
    ]
    chosen = named if len(named) > 1 else named + possible
    if passed := [c.name for c in possible if c not in chosen and re.fullmatch(r"\w{1,6}", c.name)]:
        table.notes.append(
            f"Not taken for EEG, by their names: {listing(passed)} (see --channels)."
        )
    chosen = [c for c in free if c in chosen or key(usual_name(c.name)) in asked]
    if not chosen:
        names = listing(column.name for column in table.columns)
        raise NotARecordingError(
            f"None of its columns is a signal: {names}. Name them with --channels."
        )
    return chosen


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


def _spread(signal: NDArray[np.float32], timing: Timing) -> NDArray[np.float32]:
    """Leave NaN where the time column shows that rows were lost."""
    spread = np.full((len(signal), timing.positions[-1] + 1), np.nan, dtype=np.float32)
    spread[:, timing.positions] = signal
    return spread


def _trial_starts(table: Table, rows: NDArray[np.int64], timing: Timing) -> NDArray[np.int64]:
    """Return the rows at which a trial, run or subject column changes, unless time runs on."""
    changes = np.zeros(len(rows), dtype=np.bool_)
    for column in table.columns:
        if _TRIAL.fullmatch(key(column.name)) and (timing.breaks or timing.clock is None):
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
