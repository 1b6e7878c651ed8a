"""A table as it was read: columns of numbers and words, with no meaning given to them yet."""

import re
from dataclasses import dataclass, field
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from muforge_train.errors import DataError
from muforge_train.recordings.events import label_text
from muforge_train.recordings.labels import Labels
from muforge_train.recordings.words import key


@dataclass(eq=False)
class Column:
    """A column's cells: `numbers` has NaN where a cell is empty, or is one of `words`."""

    name: str
    unit: str  # from a name such as "C3 (uV)", or from a row of units
    numbers: NDArray[np.float64] = field(default_factory=lambda: np.empty(0))
    words: dict[int, str] = field(default_factory=dict)  # by row
    first_word_line: int = 0

    def is_named(self, pattern: str) -> bool:
        """Say whether the `key` of its name fits the pattern."""
        return bool(re.fullmatch(pattern, key(self.name)))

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
    usual_sfreq: float | None = None  # of the amplifier that wrote it
    events: Labels | None = None  # where they have times of their own, and not their rows'

    @property
    def rows(self) -> int:
        return len(self.columns[0].numbers)

    def name_of(self, column: Column) -> str:
        """Return the column's name, or its position such as "#3" if that does not tell it apart."""
        is_unique = column.name and [c.name for c in self.columns].count(column.name) == 1
        return column.name if is_unique else f"{column.name}#{self.columns.index(column) + 1}"

    def set_header(self, names: list[str]) -> None:
        """Name the columns, as far as the names go."""
        for column, name in zip(self.columns, names, strict=False):
            column.name = name
        self.has_header = True
