"""Excel workbooks. A sheet's rows become lines of text, and are then read as any table is."""

import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any
from warnings import catch_warnings

from muforge_train.errors import DataError
from muforge_train.recordings.limits import MAX_TEXT_BYTES
from muforge_train.recordings.tables.table import Table
from muforge_train.recordings.tables.text import parse_lines
from muforge_train.recordings.words import key, listing

_LONG_ROWS = 200  # a sheet with fewer holds notes or events, if another has more


def read_sheet(path: Path, wanted: str | None = None) -> Table:
    """Read the sheet of this name, or else the only long one, or else the longest."""
    from openpyxl import load_workbook

    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_TEXT_BYTES:
            raise DataError(f"Workbooks are limited to {MAX_TEXT_BYTES:,} bytes unpacked. Use EDF.")
    with (
        catch_warnings(action="ignore"),  # about styles
        closing(load_workbook(path, read_only=True, data_only=True)) as workbook,
    ):
        sheets = {sheet.title: sheet for sheet in workbook.worksheets}
        name = _choose(sheets, wanted)
        table = parse_lines(_lines(sheets[name]))
    if len(sheets) > 1:
        others = listing(other for other in sheets if other != name)
        table.notes.append(f"Read the sheet {name}, and not {others} (--variable chooses).")
    return table


def _choose(sheets: dict[str, Any], wanted: str | None) -> str:
    lengths = {name: len(list(islice(_lines(s), _LONG_ROWS))) for name, s in sheets.items()}
    if wanted and len(sheets) > 1:
        found = [name for name in sheets if key(name) == key(wanted)]
    else:
        found = [name for name in sheets if lengths[name] == _LONG_ROWS]
        found = found or [max(lengths, key=lambda name: lengths[name])]
    if len(found) != 1:
        raise DataError(f"Name its sheet with --variable: {listing(sheets)}.")
    return found[0]


def _lines(sheet: Any) -> Iterator[tuple[int, str]]:
    sheet.reset_dimensions()  # some programs state them wrongly
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = ["" if cell is None else " ".join(str(cell).split()) for cell in row]
        if any(cells):
            yield number, "\t".join(cells)
