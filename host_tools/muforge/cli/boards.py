"""`muforge boards`."""

import json
from pathlib import Path
from typing import Annotated

import typer

import muforge


def command(
    run: Annotated[
        Path | None,
        typer.Argument(help="An exported run, to see which boards it fits.", show_default=False),
    ] = None,
    board: Annotated[
        str | None, typer.Option(metavar="NAME", help="Show only this one, or check a .toml file.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """List the boards, their memory and how far each has been tested."""
    from rich.table import Column, Table

    from muforge.console import console

    entries = muforge.boards(run, board=board)
    if as_json:
        print(json.dumps(entries, indent=2))
        return
    figures = (Column(title, justify="right") for title in ("MHz", "RAM KiB", "flash KiB"))
    table = Table("board", "core", *figures, "tested", *(["fits"] if run else []), box=None)
    for entry in entries:
        table.add_row(
            entry["name"],
            entry["core"],
            f"{entry['clock_hz'] / 1e6:g}" if entry["clock_hz"] else "–",
            f"{entry['ram_bytes'] // 1024:,}",
            f"{entry['flash_bytes'] // 1024:,}",
            entry["tested"],
            *(["yes" if entry["fits"] else "no"] if run else []),
        )
    console.print(table)
    console.print("No physical board has been run yet.")
    console.print("For another board, use --board FILE.toml or --board pyocd:TARGET:CORE.")
