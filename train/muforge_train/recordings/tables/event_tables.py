"""Labels in a table of their own: a list of classes, or events with their onsets."""

import re
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from muforge_train.errors import DataError
from muforge_train.recordings.labels import Labels
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.tables.table import Column, Table
from muforge_train.recordings.tables.timing import times_of_day
from muforge_train.recordings.words import key

# The columns of an events table, the likeliest first.
_CLASS_COLUMNS = ["trialtype", "(class)?labels?", "class", "condition", "target|y", "description"]
_CLASS_COLUMNS += [
    "(event|marker|trigger|stim)(type|name|code|id|value)?",
    "type|value|code|identifier",
]
_SAMPLE_COLUMN = "(onset|start)?samples?(index)?|latency|pos"
_ONSET_COLUMNS = ["onset(time)?|start(time(stamp)?)?", _SAMPLE_COLUMN, "time(stamp)?"]
_PER_SECOND = {"": 1.0, "s": 1.0, "ms": 1000.0}


def labels_from_table(name: str, table: Table, options: ReadOptions) -> Labels:
    """Read the table of the file `name`."""
    wanted = [re.escape(key(options.label_column))] if options.label_column else []
    onsets, durations = _first_column(table, _ONSET_COLUMNS), _first_column(table, ["duration"])
    named = _columns(table, _CLASS_COLUMNS)
    worded = [c for c in table.columns if c.words and c not in (*named, onsets, durations)]
    varied = (c for c in named if len(set(c.labels()) - {""}) > 1)
    classes = _first_column(table, wanted) or next(varied, None) or next(iter(named), None)
    classes = classes or (worded[0] if len(worded) == 1 and table.has_header else None)
    if len(table.columns) == 1:
        return Labels(name, table.columns[0].labels())
    if table.rows == 1 and not table.has_header:
        return Labels(name, [column.labels()[0] for column in table.columns])
    if classes is None:
        raise DataError(
            "It has no column of classes. An events table needs a header with `onset` in seconds "
            "or `sample`, and `trial_type` or `label`; --label-column names another."
        )
    if onsets is None:
        return Labels(name, classes.labels())
    others = tuple(c.labels() for c in (*named, *worded) if c is not classes and not wanted)
    if len(onsets.words) == table.rows and np.isfinite(times := times_of_day(onsets)).all():
        lengths = _seconds(durations) if durations else None
        return Labels(name, classes.labels(), times, lengths, "clock", others)
    labels = Labels(name, classes.labels(), onsets.strict_numbers(), others=others)
    if onsets.is_named(_SAMPLE_COLUMN) or onsets.unit == "samples":
        return replace(labels, durations=durations.strict_numbers() if durations else None)
    return replace(
        labels,
        onsets=_seconds(onsets),
        durations=_seconds(durations) if durations else None,
        scale="clock" if "time" in key(onsets.name) and not onsets.unit else "seconds",
    )


def _columns(table: Table, patterns: list[str]) -> list[Column]:
    filled = [column for column in table.columns if any(column.labels())]
    return list(dict.fromkeys(c for pattern in patterns for c in filled if c.is_named(pattern)))


def _first_column(table: Table, patterns: list[str]) -> Column | None:
    return next(iter(_columns(table, patterns)), None)


def _seconds(column: Column) -> NDArray[np.float64]:
    if column.unit not in _PER_SECOND:
        raise DataError(f"Column {column.name} is in {column.unit}. Give it in s or ms.")
    return column.strict_numbers() / _PER_SECOND[column.unit]
