"""The refusal that reading and training raise."""

from collections.abc import Collection
from difflib import get_close_matches


class DataError(ValueError):
    """Recordings, a recipe or an option cannot be used. The message names cause and cure."""


def suggest(word: str, known: Collection[str]) -> str:
    """Return a sentence that names the nearest known word, or else all of them."""
    if nearest := get_close_matches(word, known, n=1):
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from: {', '.join(known)}." if known else "It takes none."
