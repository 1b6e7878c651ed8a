"""`muforge stream`."""

from typing import Annotated, Any

import typer

from muforge.cli import flags
from muforge.cli.reading import with_reading_flags


@with_reading_flags
def command(
    run: flags.Run,
    recording: Annotated[
        str | None,
        typer.Argument(help="One file. With none, the run's test trials.", show_default=False),
    ] = None,
    lsl: Annotated[
        str | None, flags.option("--lsl", "NAME", "Read the LSL stream of this name, or type: EEG.")
    ] = None,
    fast: Annotated[bool, flags.option("--fast", None, "At full speed, not in real time.")] = False,
    seconds: Annotated[
        float | None, flags.option("--seconds", "N", "Stop after this much signal.")
    ] = None,
    as_json: Annotated[
        bool, flags.option("--json", None, "Print a line of JSON per decision.")
    ] = False,
    outlet: Annotated[
        str | None, flags.option("--outlet", "NAME", "Publish the decisions as an LSL stream.")
    ] = None,
    board: flags.Board = None,
    port: flags.Port = None,
    probe: flags.Probe = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Feed raw EEG to the chip, and show its decisions."""
    from muforge.console import say
    from muforge.streaming.display import show_decisions
    from muforge.streaming.live import stream

    with show_decisions(as_json) as show:
        summary = stream(
            run,
            recording,
            lsl=lsl,
            fast=fast,
            seconds=seconds,
            outlet=outlet,
            on_decision=show,
            board=board,
            port=port,
            probe=probe,
            **reading,
        )
    counts = ", ".join(f"{name} {count}" for name, count in summary["classes"].items())
    say(f"Decisions: {summary['decisions']} ({counts}). Gaps: {summary['gaps']}.")
