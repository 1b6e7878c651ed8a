"""Decisions in the terminal."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from muforge.console import console
from muforge.formats import printable

Show = Callable[[dict[str, Any]], None]


@contextmanager
def show_decisions(as_json: bool) -> Iterator[Show]:
    """Yield a function that shows a decision: as JSON, as live bars, or as a line of a log."""
    if as_json:
        yield lambda decision: print(json.dumps(decision), flush=True)
    elif console.is_terminal:
        with Live(console=console, refresh_per_second=15) as live:

            def show(decision: dict[str, Any]) -> None:
                if decision["command"] is not None:  # it stays on the screen, above the bars
                    console.print(_headline(decision), style="bold green")
                live.update(_bars(decision))

            yield show
    else:
        yield lambda decision: print(_line(decision), flush=True)


def _headline(decision: dict[str, Any]) -> str:
    cue = f"  (last cue: {decision['cue']})" if decision["cue"] else ""
    state = decision["class"] or "no decision"
    if decision["command"] is not None:
        state = f"COMMAND {decision['command']}"
    elif decision["channel"] is not None:
        state += f" [{decision['channel']} {decision['signal']}]"
    return printable(f"{decision['time_s']:8.2f} s  {state}{cue}")


def _line(decision: dict[str, Any]) -> str:
    shares = "  ".join(f"{name} {share:.2f}" for name, share in decision["probabilities"].items())
    return f"{_headline(decision):<48}  {printable(shares)}"


def _bars(decision: dict[str, Any]) -> Table:
    table = Table.grid(padding=(0, 2))
    table.title, table.title_justify = Text(_headline(decision).strip(), "bold"), "left"
    for name, share in decision["probabilities"].items():
        style = "green" if name == decision["class"] else "blue"
        bar = ProgressBar(1, share, width=40, complete_style=style, finished_style=style)
        table.add_row(Text(printable(name)), bar, f"{share:4.0%}")
    return table
