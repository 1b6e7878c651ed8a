"""What commands say while they work. Results go to standard output, the rest to standard error."""

import math
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic
from typing import Protocol

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from muforge.formats import printable

# Markup is off, so that a class or file named "[red]" is printed as it is.
console = Console(markup=False, highlight=False, emoji=False)
messages = Console(markup=False, highlight=False, emoji=False, stderr=True)

_LINES_IN_A_LOG = 5
_FIRST_LINE_S, _LONGEST_SILENCE_S = 10, 60


class Advance(Protocol):
    """Takes the steps done so far, and their total if that has changed."""

    def __call__(self, done: int, detail: str = "", total: int | None = None) -> None: ...


def say(text: str, style: str | None = None) -> None:
    """Print one line of news or one warning, with control characters made harmless."""
    messages.print("\n".join(map(printable, text.split("\n"))), style=style, soft_wrap=True)


class TimeLeft:
    """Forecasts from the pace of the latest fifth of the steps.

    It counts from the first step that it hears of, so work that was resumed is not taken for fast.
    """

    def __init__(self) -> None:
        self._marks: deque[tuple[int, float]] = deque()

    def after(self, done: int, total: int, now_s: float) -> str:
        """Return such as "3 min left", or "" if it is too early to tell or nothing is left."""
        marks = self._marks
        marks.append((done, now_s))
        while len(marks) > 2 and done - marks[1][0] >= total / _LINES_IN_A_LOG:
            marks.popleft()
        first_done, first_s = marks[0]
        if not first_done < done < total:
            return ""
        return f"{_duration((now_s - first_s) / (done - first_done) * (total - done))} left"


def _duration(seconds: float) -> str:
    if seconds < 99:
        return f"{math.ceil(seconds)} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min"


@contextmanager
def progress(title: str, total: int) -> Iterator[Advance]:
    """Show a bar on a terminal, and a few plain lines elsewhere, with the time left.

    Slow work also gets a line in its first seconds, and then one a minute.
    """
    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.fields[detail]}", markup=False),
    )
    planned, stride = total, max(1, -(-total // _LINES_IN_A_LOG))
    time_left, next_line_s = TimeLeft(), monotonic() + _FIRST_LINE_S
    with Progress(*columns, console=messages, disable=not messages.is_terminal) as bar:
        task = bar.add_task(title, total=total, detail="")

        def advance(done: int, detail: str = "", total: int | None = None) -> None:
            nonlocal next_line_s
            now_s, total = monotonic(), total or planned
            detail = ", ".join(filter(None, [detail, time_left.after(done, total, now_s)]))
            bar.update(task, completed=done, total=total, detail=detail)
            is_due = done % stride == 0 or done == total or now_s >= next_line_s
            if done and is_due and not messages.is_terminal:
                say(f"{title} {done}/{total} {detail}".rstrip())
                next_line_s = now_s + _LONGEST_SILENCE_S

        yield advance
