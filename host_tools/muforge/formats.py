"""Figures as people read them, for pages, tables and messages."""


def percent(share: float | None, digits: int = 1) -> str:
    return "–" if share is None else f"{100 * share:.{digits}f} %"


def size(nbytes: float | None) -> str:
    """Return bytes, or kB of 1000 bytes."""
    if nbytes is None:
        return "–"
    return f"{nbytes:,.0f} B" if nbytes < 1000 else f"{nbytes / 1000:,.1f} kB"


def count(number: float | None) -> str:
    if number is None:
        return "–"
    return f"{number:,.0f}" if number < 1e6 else f"{number / 1e6:,.2f} M"


def ending(name: str, letters: int = 26) -> str:
    """Shorten a tensor's name from the front, where a model's names are all alike."""
    return name if len(name) <= letters else "…" + name[1 - letters :]


def printable(text: str) -> str:
    """Put spaces in place of control characters, which a user's names may hold."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
