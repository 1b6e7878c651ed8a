"""Which columns of a table are EEG, time and labels: by their names, or else by their content."""

import re

import numpy as np

from muforge_train.errors import DataError
from muforge_train.recordings.channels import is_electrode, is_marker, is_other_sensor, usual_name
from muforge_train.recordings.formats.text import Column, Table
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.recording import NotARecordingError
from muforge_train.recordings.words import key, listing

# These match the `key` of a column's name.
_TIME = r"t|(lsl|unix|original|elapsed)?(time|date|sec(ond)?s?$|millis).*"
_TRIAL = r"(trial|epoch|run|block|session|subject|participant)(id|no|nr|number|index)?"
_COUNTER = r"#|n|row|(sample|packet|frame)?(s|no|nr|num|number|id|index|idx)?|unnamed:.*"
_LABEL = r"(class|true)?labels?|class|target|condition|task|state|trialtype"
_NUMBERED_CHANNEL = r"(eeg|exg)?(eeg|exg|ch|chan|channel|e|electrode)\.?\d*"

_SHORT_NAME = re.compile(r"[A-Za-z]{1,4}(\d{1,3}|z)(-\w{1,5})?")  # such as B12 or C3-A2
_BRAINFLOW_CHANNELS = {15: 4, 24: 8, 32: 16}  # by width: OpenBCI's Ganglion, Cyton and Daisy
_FEW_VALUES = 32


def name_for_known_programs(table: Table) -> None:
    """Name the columns that OpenBCI's GUI, BrainFlow and Emotiv's TestBench write no header for."""
    width = len(table.columns)
    if listed := re.search(r"labels:\s*(COUNTER[^,;\t\n]*)", table.title):
        names = listed[1].split()
    elif not table.has_header and "openbci" in table.title.lower():
        stated = re.search(r"number of channels\s*=\s*(\d+)", table.title, re.IGNORECASE)
        count = int(stated[1]) if stated else 16 if width > 16 else 8 if width > 10 else 4
        names = _openbci_names(count, width - 1, ["timestamp"])
    elif not table.has_header and width in _BRAINFLOW_CHANNELS and _is_unix_time(table.columns[-2]):
        names = _openbci_names(_BRAINFLOW_CHANNELS[width], width - 2, ["timestamp", "marker"])
    else:
        return
    for column, name in zip(table.columns, names, strict=False):
        column.name = name
    table.has_header = True


def label_column(table: Table, options: ReadOptions) -> Column | None:
    """Return the user's column, or one named like labels or markers, or one that looks so."""
    if wanted := options.label_column:
        for number, column in enumerate(table.columns, 1):
            if key(wanted) in (key(table.name_of(column)), str(number)):
                return column
        names = listing(map(table.name_of, table.columns), 40)
        raise DataError(f"It has no column {wanted}. Choose --label-column from {names}.")
    used = [c for c in table.columns if c.words or np.nan_to_num(c.numbers).any()]
    markers = [column for column in used if is_marker(column.name)]
    found = (
        [column for column in table.columns if _is(_LABEL, column) and any(column.labels())]
        or [column for column in markers if not _is(".*type", column)]
        or markers
        or [c for c in used if not _has_other_use(c, table) and _looks_like_labels(c)]
    )
    found = [column for column in found if len(set(column.labels())) > 1] or found
    found.sort(key=lambda column: not column.words)  # names are better than their codes
    if not all(_say_the_same(found[0], column) for column in found[1:]):
        names = listing(map(table.name_of, found))
        raise DataError(f"Several columns could be the labels: {names}. Give --label-column.")
    return next(iter(found), None)


def time_column(table: Table) -> Column | None:
    """Return the column of time stamps, and numbers rather than dates if there are both."""
    if named := [column for column in table.columns if _is(_TIME, column)]:
        return min(named, key=lambda column: len(column.words))
    rising = (c for c in table.columns if not _has_other_use(c, table) and _counts_up(c))
    return next((column for column in rising if np.median(np.diff(column.numbers)) != 1), None)


def trial_columns(table: Table) -> list[Column]:
    """Return the columns that number trials, runs, sessions or subjects."""
    return [column for column in table.columns if _is(_TRIAL, column)]


def eeg_columns(table: Table, options: ReadOptions, but: tuple[Column | None, ...]) -> list[Column]:
    """Return the columns named like EEG channels, or failing that, all that could be a signal."""
    free = [column for column in table.columns if column not in but]
    named = [column for column in free if _is_channel(column)]
    others = [
        column
        for column in free
        if np.isfinite(column.numbers).mean() > 0.5
        and not (_has_other_use(column, table) or _counts_up(column) or _looks_like_labels(column))
    ]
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


def _openbci_names(channels: int, before_last: int, last: list[str]) -> list[str]:
    names = ["index", *(f"ch{number + 1}" for number in range(min(channels, before_last)))]
    return names + [f"aux {number + 1}" for number in range(before_last - len(names))] + last


def _is(pattern: str, column: Column) -> bool:
    return bool(re.fullmatch(pattern, key(column.name)))


def _is_channel(column: Column) -> bool:
    return is_electrode(column.name) or _is(_NUMBERED_CHANNEL, column)


def _has_other_use(column: Column, table: Table) -> bool:
    """Say whether its name already tells what the column is."""
    return table.has_header and (
        _is_channel(column)
        or is_other_sensor(column.name)
        or is_marker(column.name)
        or any(_is(pattern, column) for pattern in (_TIME, _TRIAL, _COUNTER, _LABEL))
    )


def _say_the_same(one: Column, other: Column) -> bool:
    """Say whether they are equal, or one holds the names and the other the codes of the classes."""
    if bool(one.words) == bool(other.words):
        return one.labels() == other.labels()
    pairs = set(zip(one.labels(), other.labels(), strict=True))
    return len(pairs) == len(set(one.labels())) == len(set(other.labels()))


def _is_unix_time(column: Column) -> bool:
    return bool(((column.numbers > 1e9) & (column.numbers < 4e9)).all())


def _counts_up(column: Column) -> bool:
    """Say whether a column is a clock or a counter, which may wrap around."""
    steps = np.diff(column.numbers)
    return len(steps) > 8 and bool((steps >= 0).mean() > 0.97 and (steps > 0).mean() > 0.05)


def _looks_like_labels(column: Column) -> bool:
    """A few words, or a few whole numbers that seldom change, are not a signal."""
    if len(column.words) > np.isfinite(column.numbers).sum():
        return len(set(column.words.values())) <= _FEW_VALUES
    values = np.nan_to_num(column.numbers)
    is_whole = (values % 1 == 0).all() and np.abs(values).max() < 2**16
    changes = np.count_nonzero(np.diff(values))
    return bool(is_whole and 0 < changes < len(values) / 10 and len(set(values)) <= _FEW_VALUES)
