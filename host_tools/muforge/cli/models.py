"""`muforge models`."""

from typing import Annotated

import typer

import muforge
from muforge.errors import refusals


def command(
    name: Annotated[
        str | None,
        typer.Argument(help="Print this decoder's recipe, to copy and change.", show_default=False),
    ] = None,
    recipe: Annotated[str, typer.Option(metavar="NAME", help="device or paper.")] = "device",
) -> None:
    """List the decoders, or print one's recipe."""
    from rich.table import Column, Table

    from muforge.console import console
    from muforge_train.recipes import recipe_text

    if name is not None:
        with refusals():
            print(recipe_text(name, recipe), end="")
        return
    sizes = (Column(title, justify="right", no_wrap=True) for title in ("device", "paper"))
    table = Table(Column("model", no_wrap=True), *sizes, "what it is", "source", box=None)
    for entry in muforge.models():
        counts = (f"{entry['parameters'][kind]:,}" for kind in ("device", "paper"))
        table.add_row(entry["name"], *counts, entry["summary"], entry["source"])
    console.print(table)
    console.print("Sizes are each recipe's parameters for 22 channels at 250 Hz and four classes.")
