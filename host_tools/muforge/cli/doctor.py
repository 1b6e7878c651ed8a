"""`muforge doctor`."""

import typer

import muforge


def command() -> None:
    from rich.table import Table
    from rich.text import Text

    from muforge.console import console

    checks = muforge.doctor()
    table = Table.grid(padding=(0, 2))
    for check in checks:
        absent = Text("optional", "dim") if check.optional else Text("MISSING", "red")
        state = Text("ok", "green") if check.version else absent
        table.add_row(state, check.name, check.version or "", check.needed_for)
    console.print(table)
    missing = [check for check in checks if not check.version]
    for check in missing:
        console.print(f"For {check.needed_for}: {check.cure}", soft_wrap=True)
    if not all(check.optional for check in missing):
        raise typer.Exit(2)
