"""Delimited text as people and spreadsheets save it, read into columns."""

import codecs
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from muforge_train.errors import DataError
from muforge_train.recordings.limits import MAX_CHANNELS, MAX_TEXT_BYTES
from muforge_train.recordings.recording import NotARecordingError
from muforge_train.recordings.tables.dialect import (
    Row,
    dense_width,
    find_delimiter,
    first_data_row,
    make_columns,
    split_rows,
)
from muforge_train.recordings.tables.numbers import (
    parse_numbers,
    uses_decimal_comma,
)
from muforge_train.recordings.tables.table import Table

TRANSPOSE = "A table needs a row for each sample and a column for each channel; or use .npz."

_SAMPLE_LINES, _BLOCK_ROWS = 400, 5000
_TOTALS = {"total", "totals", "sum", "mean", "average"}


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
        return parse_lines((number, line) for number, line in enumerate(stripped, 1) if line)


def parse_lines(lines: Iterator[tuple[int, str]]) -> Table:
    """Read a table from its numbered lines."""
    top = list(islice(lines, _SAMPLE_LINES))
    delimiter = find_delimiter([line for _, line in top])
    sample = list(split_rows(top, delimiter))
    if len(sample) > 1 and len(sample[-1][1]) > 2 * MAX_CHANNELS:
        raise DataError(f"It has {len(sample[-1][1]):,} columns. {TRANSPOSE}")
    if not sample:
        raise NotARecordingError("It has no rows. Copy or export it again.")
    start = first_data_row(sample)
    above = [line for number, line in top if number < sample[start][0]]
    body = [cells for _, cells in sample[start:]]
    table, header = make_columns(above, body, delimiter)
    rows = chain(sample[start:], split_rows(lines, delimiter))
    comma = uses_decimal_comma(chain.from_iterable(body), delimiter)
    _fill(table, _whole_rows(rows, table, header, dense_width(body)), comma)
    return table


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
