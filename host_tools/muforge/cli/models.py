"""`muforge models`."""

from typing import Any

import muforge


def command(**given: Any) -> None:
    from rich.table import Column, Table

    from muforge.console import console

    found = muforge.models(**given)
    if isinstance(found, str):
        print(found, end="")
        return
    sizes = (Column(title, justify="right", no_wrap=True) for title in ("device", "paper"))
    table = Table(Column("model", no_wrap=True), *sizes, "what it is", "source", box=None)
    for entry in found:
        counts = (f"{entry['parameters'][kind]:,}" for kind in ("device", "paper"))
        table.add_row(entry["name"], *counts, entry["summary"], entry["source"])
    console.print(table)
    console.print("Sizes are each recipe's parameters for 22 channels at 250 Hz and four classes.")
