"""The tables of docs/results.md, which a benchmark writes, and must not fall behind."""

import argparse
import re
from collections.abc import Iterable, Sequence
from math import inf
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock

PAGE = Path(__file__).parents[1] / "docs" / "results.md"
OUT = Path(__file__).parent / "out"

Cell = float | str | None
Row = tuple[str, Sequence[Cell]]  # a label, and a cell for each column


class Column(NamedTuple):
    """A heading, how to write a figure, and how far that may move from the page's."""

    title: str
    format: str = ".1f"
    may_fall: float = inf
    may_rise: float = inf


class Table(NamedTuple):
    """The table that follows `<!-- name -->` on the page. `labels` heads its first column."""

    name: str
    labels: str
    columns: Sequence[Column]

    def report(self, rows: Iterable[Row], record: bool) -> bool:
        """Print rows as they come, and put them on the page if asked. Return if any regressed."""
        print(f"\n{self._header()}", end="", flush=True)
        regressed = False
        for label, values in rows:
            cells = [_text(v, column) for v, column in zip(values, self.columns, strict=True)]
            print(_line([label, *cells]), end="", flush=True)
            if record:
                self._record(label, cells)
                continue
            for fault in self._regressions(label, cells):
                print(f"WORSE: {fault}")
                regressed = True
        return regressed

    def recorded(self) -> dict[str, list[str]]:
        lines = self._find(PAGE.read_text(encoding="utf-8"))[1].splitlines()[2:]
        rows = [[cell.strip() for cell in line[1:-1].split("|")] for line in lines]
        return {label: cells for label, *cells in rows}

    def _regressions(self, label: str, cells: list[str]) -> Iterable[str]:
        before = self.recorded().get(label, [])
        for column, old, new in zip(self.columns, before, cells, strict=False):
            change = _number(new) - _number(old)
            if change < -column.may_fall or change > column.may_rise:
                yield f"{label}: {column.title} is {new}, and {PAGE.name} has {old}"

    def _record(self, label: str, cells: list[str]) -> None:
        OUT.mkdir(exist_ok=True)
        with FileLock(OUT / "results.lock"):
            rows = self.recorded() | {label: cells}
            table = self._header() + "".join(_line([key, *row]) for key, row in rows.items())
            text = PAGE.read_text(encoding="utf-8")
            start, end = self._find(text).span(1)
            PAGE.write_text(text[:start] + table + text[end:], encoding="utf-8")

    def _header(self) -> str:
        titles = [self.labels, *(column.title for column in self.columns)]
        return f"{_line(titles)}|---|{'--:|' * len(self.columns)}\n"

    def _find(self, text: str) -> re.Match[str]:
        found = re.search(rf"<!-- {self.name} -->\n\n((?:\|.*\n)*)", text)
        if not found:
            raise SystemExit(f"{PAGE} lacks the line <!-- {self.name} --> and an empty one.")
        return found


def new_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--record", action="store_true", help=f"put the figures in {PAGE.name}")
    return parser


def _text(value: Cell, column: Column) -> str:
    return value if isinstance(value, str) else "" if value is None else f"{value:{column.format}}"


def _number(text: str) -> float:
    try:
        return float(text.replace(",", ""))
    except ValueError:
        return float("nan")


def _line(cells: Sequence[str]) -> str:
    return f"| {' | '.join(cells)} |\n"
