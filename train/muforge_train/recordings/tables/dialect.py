"""The dialect of a text table, told from its first lines: delimiter, comments, title and header."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import pairwise

from muforge_train.errors import DataError
from muforge_train.recordings.tables.numbers import is_blank, looks_numeric
from muforge_train.recordings.tables.table import Column, Table
from muforge_train.recordings.words import key

_COMMENT = re.compile(r"%|//|#(?![A-Z/0]+[!?]|N/A)")  # but not a spreadsheet's #DIV/0!
_UNIT = r"[munµμ]?v|(?:micro|milli)?volts?|[mµμun]?s|sec|seconds|samples"
_NAME_WITH_UNIT = re.compile(rf"(.+?)\s*(?:[(\[]({_UNIT})[)\]]|[_/ ]({_UNIT}))", re.IGNORECASE)
_SPACED_DECIMAL_COMMA = re.compile(r", -?\d+,\d+(?=, |$)")  # OpenBCI's GUI, in such a locale
_LIST_HEADINGS = {"y", "label", "labels", "class", "classes", "classlabel", "target", "trialtype"}

Row = tuple[int, list[str]]  # its line number, and its cells


def _cells(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        line = line.strip() if delimiter == " " else line
        cells = next(csv.reader([line], delimiter=delimiter[0], skipinitialspace=True), [])
    elif delimiter == ", " and delimiter not in line:  # a header need not have the spaces
        cells = line.split(",")
    else:
        cells = line.split(None if delimiter == " " else delimiter)
    return [cell.strip() for cell in cells]


def split_rows(lines: Iterable[tuple[int, str]], delimiter: str) -> Iterator[Row]:
    """Yield the rows that are neither comments nor empty."""
    for number, line in lines:
        cells = _cells(line, delimiter)
        if any(cells) and not _COMMENT.match(cells[0]):
            yield number, cells


def find_delimiter(lines: list[str]) -> str:
    """Return the delimiter that gives rows of several cells, and the most numbers among them."""
    if (
        sum(len(_SPACED_DECIMAL_COMMA.findall(line)) > 1 for line in lines[-50:])
        > len(lines[-50:]) / 2
    ):
        return ", "
    best, best_share = "\t", -1.0
    for delimiter in "\t;,| ":
        rows = [cells for _, cells in split_rows(enumerate(lines), delimiter)][-50:]
        cells = [cell for row in rows for cell in row if cell]
        if sum(len(row) > 1 for row in rows) > len(rows) / 2:
            share = sum(map(looks_numeric, cells)) / len(cells)
            # Labels and dates have spaces in them too, so spaces must do clearly better.
            if share > (max(best_share + 0.2, 0) if delimiter == " " else best_share):
                best, best_share = delimiter, share
    return best


def first_data_row(sample: list[Row]) -> int:
    """Return the index of the first row that is neither a title nor a header."""
    rows = [cells for _, cells in sample]
    counts = [sum(map(looks_numeric, cells)) for cells in rows]
    usual = Counter(counts[len(counts) // 2 :][-50:]).most_common(1)[0][0]
    if not usual:  # words only, as in a list of labels
        return int(len(rows) > 1 and (len(rows[0]) > 1 or key(rows[0][0]) in _LIST_HEADINGS))
    width = dense_width(rows[-50:])
    full = [len(cells) >= width and sum(map(bool, cells)) > width / 2 for cells in rows]
    for index, (cells, following) in enumerate(pairwise(rows)):
        # A row of data may have faulty cells, which must be refused and not passed over.
        under_header = index and full[index] and full[index - 1] and not counts[index - 1]
        gaps = sum(map(is_blank, cells[:width])) if looks_numeric(cells[0]) or not cells[0] else 0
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


def dense_width(rows: list[list[str]]) -> int:
    """Return how many cells a row must have: it may omit those that are mostly empty."""
    widths = sorted(max(i + 1 for i, cell in enumerate(cells) if cell) for cells in rows)
    return widths[len(widths) // 10]


def make_columns(
    above: list[str], body: list[list[str]], delimiter: str
) -> tuple[Table, list[str]]:
    """Return an empty table, and the header that names its columns if there is one."""
    dense = dense_width(body)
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
