"""`muforge boards`."""

import json
from typing import Any

import muforge


def command(as_json: bool = False, **given: Any) -> None:
    from rich.table import Column, Table

    from muforge.console import console

    entries = muforge.boards(**given)
    if as_json:
        print(json.dumps(entries, indent=2))
        return
    run = given.get("run")
    figures = (Column(title, justify="right") for title in ("MHz", "RAM KiB", "flash KiB"))
    table = Table("board", "core", *figures, "tested", *(["fits"] if run else []), box=None)
    for entry in entries:
        memory = entry["ram_bytes"], entry["flash_bytes"]
        table.add_row(
            entry["name"],
            entry["core"],
            f"{entry['clock_hz'] / 1e6:g}" if entry["clock_hz"] else "–",
            *(f"{size // 1024:,}" if entry["core"] != "any" else "–" for size in memory),
            entry["tested"],
            *(["yes" if entry["fits"] else "no"] if run else []),
        )
    console.print(table)
    console.print("No physical board has been run yet.")
    console.print("For another board, use --board FILE.toml or --board pyocd:TARGET:CORE.")
