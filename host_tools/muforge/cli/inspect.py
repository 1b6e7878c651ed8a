"""`muforge inspect`."""

import json
from collections.abc import Iterator
from typing import Any

import muforge
from muforge.errors import InputError
from muforge.formats import printable


def command(as_json: bool = False, **given: Any) -> None:
    from muforge.console import say

    try:
        entries = muforge.inspect(**given)
    except InputError as error:
        if as_json:  # a program that reads the list gets one in every case
            paths = given.get("data") or [""]
            own = [{"path": str(path), "error": str(error)} for path in paths]
            print(json.dumps(getattr(error, "entries", own), indent=2))
        raise
    if as_json:
        print(json.dumps(entries, indent=2))
    else:
        _print(entries)
    if plot := given.get("plot"):
        say(f"Drew the spectra in {plot}")
    if failed := [entry for entry in entries if "error" in entry]:
        raise InputError(f"Could not read {len(failed)} of {len(entries)}. {failed[0]['error']}")


def _print(entries: list[dict[str, Any]]) -> None:
    from rich.table import Table

    from muforge.console import console

    for entry in entries:
        console.print(printable(entry["path"]), style="bold", soft_wrap=True)
        table = Table(box=None, show_header=False, padding=(0, 0, 0, 2))
        table.add_column(style="dim", no_wrap=True)
        table.add_column(overflow="fold")
        for heading, text in [("error", entry["error"])] if "error" in entry else _rows(entry):
            if text:
                table.add_row(heading, printable(text))
        console.print(table)


def _rows(entry: dict[str, Any]) -> Iterator[tuple[str, str]]:
    from muforge_train.recordings.words import listing

    def names(field: str) -> str:
        return listing(entry[field], 70 if field == "channels" else 12) if entry[field] else ""

    def counts(field: str) -> str:
        return (
            listing((f"{name}: {n}" for name, n in entry[field].items()), 20)
            if entry[field]
            else ""
        )

    span = entry["trial_span_s"]
    cut = f", already cut into trials of {span[1] - span[0]:.3g} s" if span else ""
    start, end = entry["window_s"]
    yield "data set", entry["dataset"]
    yield "subject", f"{entry['subject']}, session {entry['session']}"
    yield "signal", f"{entry['duration_s']:.1f} s at {entry['sfreq']:g} Hz{cut}"
    yield "channels", f"{len(entry['channels'])}: {names('channels')}"
    yield "not used", names("other_channels")
    yield "trials", counts("trials") or "none"
    if entry["windows"] != entry["trials"]:
        yield "windows", f"{counts('windows') or 'none'} ({end - start:.3g} s each)"
    yield "other events", counts("other_events")
    yield "amplitude", f"{entry['std_uv']:.1f} uV, with offsets up to {entry['offset_uv']:,.0f} uV"
    yield "flat", names("flat_channels")
    yield "railed", names("railed_channels")
    yield "missing", f"{entry['missing_samples']:,} samples" if entry["missing_samples"] else ""
    yield from (("note", note) for note in entry["notes"])
