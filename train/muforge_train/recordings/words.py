"""Comparing, ordering and listing the names of classes, channels, subjects and files."""

import re
from collections.abc import Iterable, Sequence

from muforge_train.errors import DataError


def key(name: str) -> str:
    """Return what is left of a name when letter case and separators are set aside."""
    return re.sub(r"[\s_]+|(?<=[^\W\d])-", "", name.casefold().rstrip("."))


def natural_order(name: str) -> list[str | int]:
    """Return a sort key under which run2 comes before run10."""
    pieces = re.split(r"([0-9]{1,18})", name.casefold())
    return [int(piece) if index % 2 else piece for index, piece in enumerate(pieces)]


def listing(names: Iterable[object], most: int = 12) -> str:
    """Join names with commas, and cut a long list short."""
    words = [str(name)[:60] for name in names]
    more = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more if words else "none"


def counted(count: int, noun: str) -> str:
    """Return "1 trial" or "2 trials"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def expand_ranges(words: Sequence[str]) -> list[str]:
    """Write each range such as 1-3 out as 1, 2, 3."""
    expanded = []
    for word in words:
        span = re.fullmatch(r"([0-9]{1,4})-([0-9]{1,4})", word)
        numbers = range(int(span[1]), int(span[2]) + 1) if span else ()
        expanded += [str(number) for number in numbers] or [word]
    return expanded


def chosen_subjects(subjects: Sequence[str], choice: Sequence[str]) -> set[str]:
    """Return those that --subjects names, in full or by number. Refuse a name that fits none."""
    chosen: set[str] = set()
    for word in choice:
        found = {
            subject
            for wanted in expand_ranges([word])
            for subject in subjects
            if key(wanted) in (key(subject), key(subject.removeprefix("sub-")))
            or (wanted.isdecimal() and natural_order(subject)[1::2] == [int(wanted)])
        }
        if not found:
            known_ones = listing(dict.fromkeys(subjects), 30)
            raise DataError(f"There is no subject {word}. Choose --subjects from {known_ones}.")
        chosen |= found
    return chosen if choice else set(subjects)
