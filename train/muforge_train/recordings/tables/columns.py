"""Which columns of a table are EEG, time and labels: by their names, or else by their content."""

import re

import numpy as np

from muforge_train.errors import DataError
from muforge_train.recordings.channels import (
    is_counter,
    is_electrode,
    is_marker,
    is_other_sensor,
    usual_name,
)
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.recording import NotARecordingError
from muforge_train.recordings.tables.table import Column, Table
from muforge_train.recordings.words import key, listing

# These match the `key` of a column's name.
_TIME = r"t|(lsl|unix|original|elapsed)?(time|date|sec(ond)?s?$|millis).*"
_TRIAL = r"(trial|epoch|run|block|session|subject|participant)(id|no|nr|number|index)?"
_COUNTER = r"#|n|row|(sample|packet|frame)?(s|no|nr|num|number|id|index|idx)?|unnamed:.*"
_LABEL = r"(class|true)?labels?|class|target|condition|task|state|trialtype"
_NUMBERED_CHANNEL = r"(eeg|exg)?(eeg|exg|ch|chan|channel|e|electrode)\.?\d*"

_SHORT_NAME = re.compile(r"[A-Za-z]{1,4}(\d{1,3}|z)(-\w{1,5})?")  # such as B12 or C3-A2
_FEW_VALUES = 32


def label_column(table: Table, options: ReadOptions) -> Column | None:
    """Return the user's column, or else the one that the first rule to find any finds."""
    if options.label_column:
        return _chosen_column(table, options.label_column)
    rules = (_named_like_labels, _named_like_markers, _with_few_values)
    found = next(filter(None, (rule(table) for rule in rules)), [])
    found = [column for column in found if len(set(column.labels())) > 1] or found
    found.sort(key=lambda column: not column.words)  # names are better than their codes
    if not all(_say_the_same(found[0], column) for column in found[1:]):
        names = listing(map(table.name_of, found))
        raise DataError(f"Several columns could be the labels: {names}. Give --label-column.")
    return next(iter(found), None)


def _chosen_column(table: Table, wanted: str) -> Column:
    for number, column in enumerate(table.columns, 1):
        if key(wanted) in (key(table.name_of(column)), str(number)):
            return column
    names = listing(map(table.name_of, table.columns), 40)
    raise DataError(f"It has no column {wanted}. Choose --label-column from {names}.")


def _named_like_labels(table: Table) -> list[Column]:
    return [column for column in table.columns if column.is_named(_LABEL) and any(column.labels())]


def _named_like_markers(table: Table) -> list[Column]:
    """A marker's value says more than its type."""
    markers = [column for column in _in_use(table) if is_marker(column.name)]
    return [column for column in markers if not column.is_named(".*type")] or markers


def _with_few_values(table: Table) -> list[Column]:
    return [c for c in _in_use(table) if not _has_other_use(c, table) and _looks_like_labels(c)]


def _in_use(table: Table) -> list[Column]:
    return [c for c in table.columns if c.words or np.nan_to_num(c.numbers).any()]


def time_column(table: Table) -> Column | None:
    """Return the column of time stamps, and numbers rather than dates if there are both."""
    if named := [column for column in table.columns if column.is_named(_TIME)]:
        return min(named, key=lambda column: len(column.words) > table.rows / 2)
    rising = (c for c in table.columns if not _has_other_use(c, table) and _counts_up(c))
    return next((column for column in rising if np.nanmedian(np.diff(column.numbers)) != 1), None)


def counter_columns(table: Table) -> list[Column]:
    """Return the columns that may number the samples, an amplifier's own before a plain index."""
    if not table.has_header:
        return [column for column in table.columns if _counts_up(column)]
    named = [column for column in table.columns if is_counter(column.name)]
    return sorted(named, key=lambda column: column.is_named("index|idx"))


def trial_columns(table: Table) -> list[Column]:
    """Return the columns that number trials, runs, sessions or subjects."""
    return [column for column in table.columns if column.is_named(_TRIAL)]


def eeg_columns(table: Table, options: ReadOptions, but: tuple[Column | None, ...]) -> list[Column]:
    """Return the columns named like EEG channels, or failing that, all that could be a signal."""
    free = [column for column in table.columns if column not in but]
    named = [column for column in free if _is_channel(column)]
    others = [column for column in free if _could_be_signal(column, table)]
    doubtful = [c for c in others if len(named) > 1 and not _SHORT_NAME.fullmatch(c.name)]
    if doubtful and not options.channels:
        names = listing(map(table.name_of, doubtful), 6)
        table.notes.append(f"Not taken for EEG, by their names: {names} (--channels chooses).")
    asked = {key(usual_name(name)) for name in options.channels}
    likely = {*named, *others} - {*doubtful}
    chosen = [c for c in free if c in likely or key(usual_name(c.name)) in asked]
    if not chosen:
        names = listing(map(table.name_of, table.columns))
        raise NotARecordingError(f"None of its columns is EEG: {names}. Choose with --channels.")
    return chosen


def _could_be_signal(column: Column, table: Table) -> bool:
    return bool(np.isfinite(column.numbers).mean() > 0.5) and not (
        _has_other_use(column, table) or _counts_up(column) or _looks_like_labels(column)
    )


def _is_channel(column: Column) -> bool:
    return is_electrode(column.name) or column.is_named(_NUMBERED_CHANNEL)


def _has_other_use(column: Column, table: Table) -> bool:
    """Say whether its name already tells what the column is."""
    return table.has_header and (
        _is_channel(column)
        or is_other_sensor(column.name)
        or is_marker(column.name)
        or is_counter(column.name)
        or any(column.is_named(pattern) for pattern in (_TIME, _TRIAL, _COUNTER, _LABEL))
    )


def _say_the_same(one: Column, other: Column) -> bool:
    """Say whether they are equal, or one holds the names and the other the codes of the classes."""
    if bool(one.words) == bool(other.words):
        return one.labels() == other.labels()
    pairs = set(zip(one.labels(), other.labels(), strict=True))
    return len(pairs) == len(set(one.labels())) == len(set(other.labels()))


def _counts_up(column: Column) -> bool:
    """Say whether a column is a clock or a counter, which may wrap around."""
    steps = np.diff(column.numbers[np.isfinite(column.numbers)])
    return len(steps) > 8 and bool((steps >= 0).mean() > 0.97 and (steps > 0).mean() > 0.05)


def _looks_like_labels(column: Column) -> bool:
    """A few words, or a few whole numbers that seldom change, are not a signal."""
    if len(column.words) > np.isfinite(column.numbers).sum():
        return len(set(column.words.values())) <= _FEW_VALUES
    values = np.nan_to_num(column.numbers)
    is_whole = (values % 1 == 0).all() and np.abs(values).max() < 2**16
    changes = np.count_nonzero(np.diff(values))
    return bool(is_whole and 0 < changes < len(values) / 10 and len(set(values)) <= _FEW_VALUES)
