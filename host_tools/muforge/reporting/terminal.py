"""The short table that a run ends with."""

from collections.abc import Iterator

from rich.table import Table

from muforge.console import console
from muforge.formats import count, percent, size
from muforge.measurements import StreamResult, StreamSkipped
from muforge.reporting.record import Report


def print_summary(report: Report) -> None:
    """Print the verdict and the main figures of `report.json`."""
    table = Table.grid(padding=(0, 2))
    table.add_column(style="dim", no_wrap=True)
    table.add_column()
    for row in (*_accuracy_rows(report), *_device_rows(report), *_stream_rows(report)):
        table.add_row(*row)
    colour = {"passed": "green", "failed": "red"}.get(report.verdict, "yellow")
    console.print(f"\n{headline(report)}: {report.verdict}", style=f"bold {colour}")
    console.print(table)
    for warning in report.warnings:
        console.print(warning, style="yellow")


def headline(report: Report) -> str:
    if not report.device:
        return f"{report.model} for {report.board}"
    how = "emulated" if report.device.emulated else "run on the board"
    return f"{report.model} on {report.board} ({how})"


def _accuracy_rows(report: Report) -> Iterator[tuple[str, str]]:
    yield "measured on", f"{report.trials} {report.measured_on}"
    for name, score in report.scores.items():
        if score.interval and name != "plain":
            low, high = (f"{100 * end:.1f}" for end in score.interval)
            yield f"{name} accuracy", f"{percent(score.accuracy)}  (95 % interval {low} to {high})"
    if report.chance is not None:
        yield "chance", percent(report.chance)
    deployed = report.scores.get("device") or report.scores["quantized"]
    if deployed.agreement is not None:
        yield "agreement", f"{percent(deployed.agreement)} of classes are the float model's"
    if deployed.snr_db is not None:
        yield "output error", f"{deployed.snr_db:.1f} dB signal-to-noise ratio against float"


def _device_rows(report: Report) -> Iterator[tuple[str, str]]:
    cost, board = report.cost, report.device
    if not board or not report.trials:
        return
    yield "mismatched trials", f"{report.mismatched_trials} (device bytes against LiteRT's)"
    if cost.instructions is not None:
        yield "instructions", f"{count(cost.instructions)} per inference"
    if cost.cycles is not None:
        time = "" if cost.milliseconds is None else f", {cost.milliseconds:.2f} ms"
        yield "cycles", f"{count(cost.cycles)} per inference{time}"
    yield "RAM", f"{size(cost.ram_bytes)} of {size(board.ram_bytes)}"
    yield "flash", f"{size(cost.flash_bytes)} of {size(board.flash_bytes)}"


def _stream_rows(report: Report) -> Iterator[tuple[str, str]]:
    stream = report.stream
    if isinstance(stream, StreamSkipped):
        yield "streaming", f"not verified: {stream.skipped}"
    elif isinstance(stream, StreamResult):
        unit = "instructions" if stream.cycles_per_second is None else "cycles"
        cost = count(stream.cycles_per_second or stream.instructions_per_second)
        ram = size(stream.ram_bytes)
        yield "streaming", f"{stream.decisions_per_second:.1f} decisions/s, {stream.method}"
        yield "  cost", f"{cost} {unit} per second of signal, {ram} of RAM"
        yield "  accuracy", f"{percent(stream.accuracy)} from raw samples"
        yield "  mismatched", f"{stream.mismatched_decisions} of {stream.decisions} decisions"
