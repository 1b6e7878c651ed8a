"""Delimited text as people and spreadsheets save it, read into columns."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain, islice, pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from muforge_train.errors import DataError
from muforge_train.recordings.events import label_text
from muforge_train.recordings.formats.numbers import (
    is_blank,
    looks_numeric,
    parse_numbers,
    uses_decimal_comma,
)
from muforge_train.recordings.limits import MAX_CHANNELS, MAX_TEXT_BYTES
from muforge_train.recordings.recording import NotARecordingError
from muforge_train.recordings.words import key

TRANSPOSE = "A table needs a row for each sample and a column for each channel; or use .npz."

_SAMPLE_LINES, _BLOCK_ROWS = 400, 5000
_COMMENT = re.compile(r"%|//|#(?![A-Z/0]+[!?]|N/A)")  # but not a spreadsheet's #DIV/0!
_UNIT = r"[munµμ]?v|(?:micro|milli)?volts?|[mµμun]?s|sec|seconds|samples"
_NAME_WITH_UNIT = re.compile(rf"(.+?)\s*(?:[(\[]({_UNIT})[)\]]|[_/ ]({_UNIT}))", re.IGNORECASE)
_TOTALS = {"total", "totals", "sum", "mean", "average"}
_LIST_HEADINGS = {"y", "label", "labels", "class", "classes", "classlabel", "target", "trialtype"}

Row = tuple[int, list[str]]  # its line number, and its cells


@dataclass(eq=False)
class Column:
    """A column's cells: `numbers` has NaN where a cell is empty, or is one of `words`."""

    name: str
    unit: str  # from a name such as "C3 (uV)", or from a row of units
    numbers: NDArray[np.float64] = field(default_factory=lambda: np.empty(0))
    words: dict[int, str] = field(default_factory=dict)  # by row
    first_word_line: int = 0

    def strict_numbers(self) -> NDArray[np.float64]:
        """Return the numbers, and refuse any word among them."""
        for word in islice(self.words.values(), 1):
            raise DataError(
                f"Line {self.first_word_line} has {word[:40]!r} in column {self.name}, where a "
                "number belongs. Correct the cell, or empty it to mark a missing value."
            )
        return self.numbers

    def labels(self) -> list[str]:
        """Return every cell as a label, with "" for an empty one."""
        distinct, indices = np.unique(self.numbers, return_inverse=True)
        texts = [label_text(value) for value in distinct]
        spelled = {word: label_text(word) for word in set(self.words.values())}
        labels = [texts[index] for index in indices]
        for row, word in self.words.items():
            labels[row] = spelled[word]
        return labels


@dataclass(eq=False)
class Table:
    """The columns of a file, and the title and comment lines above them."""

    title: str
    columns: list[Column]
    has_header: bool
    restarts: list[int] = field(default_factory=list)  # rows after a repeat of the header
    notes: list[str] = field(default_factory=list)

    @property
    def rows(self) -> int:
        return len(self.columns[0].numbers)

    def name_of(self, column: Column) -> str:
        """Return the column's name, or its position such as "#3" if that does not tell it apart."""
        is_unique = column.name and [c.name for c in self.columns].count(column.name) == 1
        return column.name if is_unique else f"{column.name}#{self.columns.index(column) + 1}"


def read_table(path: Path, encoding: str | None = None) -> Table:
    """Read a table, finding its encoding, delimiter, decimal mark and header."""
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise DataError(f"Text files are limited to {MAX_TEXT_BYTES:,} bytes. Split it or use EDF.")
    try:
        return _read(path, encoding or _marked_encoding(path))
    except UnicodeError as error:
        if encoding or _marked_encoding(path) != "utf-8":
            raise DataError(f"Its text is damaged, or --encoding is wrong: {error}.") from error
    table = _read(path, "cp1252", errors="replace")
    for column in table.columns:
        if odd := [word for word in (column.name, *column.words.values()) if _is_garbled(word)]:
            raise DataError(
                f"Its text is not Unicode, and {odd[0][:40]!r} does not look Western either. Save "
                "it as UTF-8, or name its code page with --encoding."
            )
    table.notes.append("The text is not Unicode: guessed Windows-1252 (--encoding sets it).")
    return table


def _is_garbled(word: str) -> bool:
    """Read as Windows-1252, other code pages give runs of accents and symbols, and UTF-8 an Ã."""
    return not word.isascii() and bool(re.search(r"[^ -~]{3}|^[^ -~]{2}$|[ÂÃ][^ -~]|\ufffd", word))


def _marked_encoding(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(400)
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return encoding
    return "utf-8"


def _read(path: Path, encoding: str, errors: str = "strict") -> Table:
    with path.open(encoding=encoding, errors=errors) as file:
        stripped = (line.strip("\ufeff\x1a\0\n") for line in file)
        lines = ((number, line) for number, line in enumerate(stripped, 1) if line)
        top = list(islice(lines, _SAMPLE_LINES))
        delimiter = _find_delimiter([line for _, line in top])
        sample = list(_split(top, delimiter))
        if len(sample) > 1 and len(sample[-1][1]) > 2 * MAX_CHANNELS:
            raise DataError(f"It has {len(sample[-1][1]):,} columns. {TRANSPOSE}")
        if not sample:
            raise NotARecordingError("It has no rows. Copy or export it again.")
        start = _first_data_row(sample)
        above = [line for number, line in top if number < sample[start][0]]
        body = [cells for _, cells in sample[start:]]
        table, header = _make_columns(above, body, delimiter)
        rows = chain(sample[start:], _split(lines, delimiter))
        comma = uses_decimal_comma(chain.from_iterable(body), delimiter)
        _fill(table, _whole_rows(rows, table, header, _dense_width(body)), comma)
    return table


def _cells(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        line = line.strip() if delimiter == " " else line
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    else:
        cells = line.split(None if delimiter == " " else delimiter)
    return [cell.strip() for cell in cells]


def _split(lines: Iterable[tuple[int, str]], delimiter: str) -> Iterator[Row]:
    """Yield the rows that are neither comments nor empty."""
    for number, line in lines:
        cells = _cells(line, delimiter)
        if any(cells) and not _COMMENT.match(cells[0]):
            yield number, cells


def _find_delimiter(lines: list[str]) -> str:
    """Return the delimiter that gives rows of several cells, and the most numbers among them."""
    best, best_share = "\t", -1.0
    for delimiter in "\t;,| ":
        rows = [cells for _, cells in _split(enumerate(lines), delimiter)][-50:]
        cells = [cell for row in rows for cell in row if cell]
        if sum(len(row) > 1 for row in rows) > len(rows) / 2:
            share = sum(map(looks_numeric, cells)) / len(cells)
            # Labels and dates have spaces in them too, so spaces must do clearly better.
            if share > (max(best_share + 0.2, 0) if delimiter == " " else best_share):
                best, best_share = delimiter, share
    return best


def _first_data_row(sample: list[Row]) -> int:
    """Return the index of the first row that is neither a title nor a header."""
    rows = [cells for _, cells in sample]
    counts = [sum(map(looks_numeric, cells)) for cells in rows]
    usual = Counter(counts[-50:]).most_common(1)[0][0]
    if not usual:  # words only, as in a list of labels
        return int(len(rows) > 1 and (len(rows[0]) > 1 or key(rows[0][0]) in _LIST_HEADINGS))
    width = _dense_width(rows[-50:])
    full = [len(cells) >= width and sum(map(bool, cells)) > width / 2 for cells in rows]
    for index, (cells, following) in enumerate(pairwise(rows)):
        # A row of data may have faulty cells, which must be refused and not passed over.
        under_header = index and full[index] and full[index - 1] and not counts[index - 1]
        gaps = sum(map(is_blank, cells[:width])) if looks_numeric(cells[0]) else 0
        numeric = under_header or counts[index] + gaps >= max(usual - 2, (usual + 1) / 2)
        is_row = counts[index] and numeric and len(cells) >= width
        if is_row and not _numbers_the_columns(cells, following):
            return index
    return len(rows) - 1


def _numbers_the_columns(cells: list[str], following: list[str]) -> bool:
    """Say whether a row is a header like ",0,1,2,label", which pandas writes for an array."""
    numbers = [cell for cell in cells if looks_numeric(cell)]
    counting = any(numbers == [str(first + i) for i in range(len(numbers))] for first in (0, 1))
    return counting and len(numbers) > 2 and not all(cell.isdecimal() for cell in following[:3])


def _dense_width(rows: list[list[str]]) -> int:
    """Return how many cells a row must have: it may omit those that are mostly empty."""
    widths = sorted(max(i + 1 for i, cell in enumerate(cells) if cell) for cells in rows)
    return widths[len(widths) // 10]


def _make_columns(
    above: list[str], body: list[list[str]], delimiter: str
) -> tuple[Table, list[str]]:
    """Return an empty table, and the header that names its columns if there is one."""
    dense = _dense_width(body)
    header, units = _find_header(above, delimiter, dense)
    has_row_numbers = [cells[0] for cells in body[:3]] == ["1", "2", "3"]
    names = ["", *header] if has_row_numbers and len(header) == dense - 1 else header  # as from R
    if header and len(names) < dense:
        raise DataError(
            f"Its header has {len(header)} names, and its rows have {dense} cells. Correct the "
            "header, and check that the decimal mark differs from the delimiter."
        )
    names = names or [""] * max(map(len, body[:-1] or body))
    columns = list(map(_make_column, names, units + [""] * len(names)))
    return Table("\n".join(above), columns, bool(header)), header


def _find_header(above: list[str], delimiter: str, width: int) -> tuple[list[str], list[str]]:
    """Return the names and the row of units among the lines above the data. Both may be empty."""
    units: list[str] = []
    remarks = [line for line in above if _COMMENT.match(line)]
    # A header that is a comment, as NumPy writes it, counts only if there is no other.
    for line in reversed(remarks + [line for line in above if line not in remarks]):
        cells = _cells(line.lstrip("#%/ ") if line in remarks else line, delimiter)
        words = [cell.strip("()[]") for cell in cells if cell.strip("-=")]
        if sum(bool(re.fullmatch(_UNIT, word, re.IGNORECASE)) for word in words) > len(words) / 2:
            units = [cell.strip("()[]") for cell in cells]
        elif len(words) > width / 2 and (len(cells) == width or line not in remarks):
            return cells, units
    return [], units


def _make_column(name: str, unit: str) -> Column:
    if match := _NAME_WITH_UNIT.fullmatch(name):
        name, unit = match[1], match[2] or match[3]
    return Column(name, re.sub("^sec.*", "s", unit.lower()))


def _whole_rows(rows: Iterable[Row], table: Table, header: list[str], dense: int) -> Iterator[Row]:
    """Yield rows of the table's width. A cut-off last row, totals or a footer are left out."""
    width, count = len(table.columns), 0
    short: Row | None = None
    for number, cells in rows:
        is_whole = len(cells) >= dense and cells[0].lower() not in _TOTALS
        if damaged := (is_whole and short) or (any(cells[width:]) and (number, cells)):
            raise DataError(
                f"Line {damaged[0]} has {len(damaged[1])} cells, and the table has {width} "
                "columns, so its values cannot be placed. Correct or delete that line."
            )
        if cells == header:
            table.restarts.append(count)
        elif not is_whole:
            short = short or (number, cells)
        else:
            count += 1
            yield number, (cells + [""] * width)[:width] if len(cells) != width else cells
    if short:
        table.notes.append(f"Left out the end from line {short[0]}, which is not a whole row.")


def _fill(table: Table, rows: Iterator[Row], decimal_comma: bool) -> None:
    """Convert a block of rows at a time, since text takes many times the memory of numbers."""
    blocks: list[list[NDArray[np.float64]]] = [[] for _ in table.columns]
    done = 0
    while block := list(islice(rows, _BLOCK_ROWS)):
        by_column = zip(*(cells for _, cells in block), strict=True)
        for column, parts, cells in zip(table.columns, blocks, by_column, strict=True):
            numbers, words = parse_numbers(cells, decimal_comma)
            if words and not column.words:
                column.first_word_line = block[min(words)][0]
            column.words.update((done + row, word) for row, word in words.items())
            parts.append(numbers)
        done += len(block)
    for column, parts in zip(table.columns, blocks, strict=True):
        column.numbers = np.concatenate(parts or [np.empty(0)])
        parts.clear()
