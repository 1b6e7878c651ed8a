"""`muforge stream`."""

from typing import Any

import muforge


def command(as_json: bool = False, **given: Any) -> None:
    from muforge.console import say
    from muforge.streaming.display import show_decisions

    with show_decisions(as_json) as show:
        summary = muforge.stream(on_decision=show, **given)
    counts = ", ".join(f"{name} {count}" for name, count in summary["classes"].items())
    fired = ", ".join(f"{name} {count}" for name, count in summary["commands"].items() if count)
    commands = f" Commands: {fired}." if fired else ""
    say(f"Decisions: {summary['decisions']} ({counts}).{commands} Gaps: {summary['gaps']}.")
