"""What commands say while they work. Results go to standard output, the rest to standard error."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from muforge.formats import printable

# Markup is off, so that a class or file named "[red]" is printed as it is.
console = Console(markup=False, highlight=False, emoji=False)
messages = Console(markup=False, highlight=False, emoji=False, stderr=True)

_LINES_IN_A_LOG = 5


class Advance(Protocol):
    def __call__(self, done: int, detail: str = "") -> None: ...


def say(text: str, style: str | None = None) -> None:
    """Print one line of news or one warning, with control characters made harmless."""
    messages.print("\n".join(map(printable, text.split("\n"))), style=style, soft_wrap=True)


@contextmanager
def progress(title: str, total: int) -> Iterator[Advance]:
    """Show a bar on a terminal, and a few plain lines elsewhere."""
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.fields[detail]}", markup=False),
    )
    stride = max(1, -(-total // _LINES_IN_A_LOG))
    with Progress(*columns, console=messages, disable=not messages.is_terminal) as bar:
        task = bar.add_task(title, total=total, detail="")

        def advance(done: int, detail: str = "") -> None:
            bar.update(task, completed=done, detail=detail)
            if not messages.is_terminal and done and (done % stride == 0 or done == total):
                say(f"{title} {done}/{total} {detail}".rstrip())

        yield advance
