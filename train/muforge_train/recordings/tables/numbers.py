"""Numbers as text: decimal commas, grouped thousands, and the ways to write a missing value."""

import re
import sys
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from muforge_train.errors import DataError

_BLANK = {
    "",
    "nan",
    "-nan",
    "na",
    "n/a",
    "#n/a",
    "null",
    "-",
    "inf",
    "-inf",
    "infinity",
    "-infinity",
}
_TIDY = str.maketrans({"\N{MINUS SIGN}": "-"} | dict.fromkeys(" '\u00a0\u202f\u2009\u2019"))
_EXPONENT = r"(?:[eE][-+]?[0-9]+)?"
_WITH_POINT = re.compile(
    rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:,[0-9]{{3}})+)(?:\.[0-9]*)?|\.[0-9]+){_EXPONENT}"
)
_WITH_COMMA = re.compile(
    rf"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:\.[0-9]{{3}})+)(?:,[0-9]+)?|,[0-9]+){_EXPONENT}"
)
_GROUPED = re.compile(
    r"[-+\u2212]?[0-9]{1,3}(?:[ '\u00a0\u202f\u2009\u2019][0-9]{3})+(?:[.,][0-9]+)?"
)


def is_blank(cell: str) -> bool:
    """Say whether a cell stands for a missing value."""
    return cell.lower() in _BLANK


def looks_numeric(cell: str) -> bool:
    """Say whether a cell is a number with either decimal mark."""
    cell = _tidy(cell)
    return bool(_WITH_POINT.fullmatch(cell) or _WITH_COMMA.fullmatch(cell))


def uses_decimal_comma(cells: Iterable[str], delimiter: str) -> bool:
    """Decide the decimal mark of a table from the cells that can be read in only one way."""
    votes, unclear = 0, ""
    for cell in map(_tidy, cells):
        point, comma = bool(_WITH_POINT.fullmatch(cell)), bool(_WITH_COMMA.fullmatch(cell))
        votes += comma - point
        unclear = cell if point and comma and "," in cell else unclear
    if unclear and not votes and delimiter not in (";", ", "):
        raise DataError(
            f"The comma in {unclear} could be a decimal mark or group thousands. Save the file "
            "with decimal points and no grouping."
        )
    return votes > 0 or (bool(unclear) and not votes)


def parse_numbers(
    cells: Sequence[str], decimal_comma: bool
) -> tuple[NDArray[np.float64], dict[int, str]]:
    """Return the cells as numbers, and by index those that are neither numbers nor blank."""
    joined = "".join(cells)
    if "_" not in joined and not (decimal_comma and "." in joined):
        try:
            plain = [cell.replace(",", ".") for cell in cells] if decimal_comma else cells
            numbers = np.array(list(map(float, plain)))
            return np.where(np.isinf(numbers), np.nan, numbers), {}
        except ValueError:
            pass
    pattern, group = (_WITH_COMMA, ".") if decimal_comma else (_WITH_POINT, ",")
    numbers, words = np.full(len(cells), np.nan), {}
    for index, cell in enumerate(cells):
        if is_blank(cell):
            continue
        if pattern.fullmatch(tidy := _tidy(cell)):
            numbers[index] = float(tidy.replace(group, "").replace(",", "."))
        else:
            words[index] = sys.intern(cell)
    return numbers, words


def _tidy(cell: str) -> str:
    """Remove the spaces or apostrophes that group thousands, and write a plain minus."""
    return cell.translate(_TIDY) if _GROUPED.fullmatch(cell) else cell.replace("\u2212", "-")
