"""The short table that a run ends with."""

from collections.abc import Iterator
from math import inf

from rich.table import Table

from muforge.console import console
from muforge.formats import count, percent, printable, size
from muforge.measurements import StreamResult, StreamSkipped
from muforge.reporting.live import live_rows
from muforge.reporting.record import OutputScore, Report

_MOST_LISTED = 6


def print_summary(report: Report) -> None:
    """Print the verdict and the main figures of `report.json`."""
    table = Table.grid(padding=(0, 2))
    table.add_column(style="dim", no_wrap=True)
    table.add_column()
    for rows in (_accuracy_rows, live_rows, _device_rows, _stream_rows):
        for row in rows(report):
            table.add_row(*row)
    colours = {"passed": "yellow" if report.caveats else "green", "failed": "red"}
    style = f"bold {colours.get(report.verdict, 'yellow')}"
    console.print(f"\n{headline(report)}: {verdict_line(report)}", style=style, soft_wrap=True)
    console.print(table)
    for warning in report.warnings:
        console.print(warning, style="yellow")


def verdict_line(report: Report) -> str:
    joint = ", but " if report.verdict == "passed" else ", and "
    return joint.join(
        [report.verdict, " and ".join(report.caveats)] if report.caveats else [report.verdict]
    )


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
    if deployed.recall:
        yield "balanced accuracy", percent(deployed.balanced_accuracy)
        least = sorted(deployed.recall.items(), key=lambda item: item[1])[:_MOST_LISTED]
        yield "recall", ", ".join(f"{printable(name)} {percent(share)}" for name, share in least)
    if deployed.agreement is not None:
        yield "agreement", f"{percent(deployed.agreement)} of classes are the float model's"
    if deployed.snr_db is not None and report.task != "regression":
        yield "output error", f"{deployed.snr_db:.1f} dB signal-to-noise ratio against float"
    if report.shows_each_output:
        for output in least_kept(report, _MOST_LISTED):
            yield f"output {printable(output.name)}", _output_text(output)


def least_kept(report: Report, most: int) -> list[OutputScore]:
    """Return the outputs with the lowest signal-to-noise ratios, in their own order."""
    ranked = sorted(report.outputs, key=lambda each: inf if each.snr_db is None else each.snr_db)
    return sorted(ranked[:most], key=lambda each: each.index)


def _output_text(output: OutputScore) -> str:
    parts = [f"{output.mean:.4g} ± {output.deviation:.3g}"]
    if output.rms_error is not None:
        ratio = "" if output.snr_db is None else f" ({output.snr_db:.1f} dB)"
        parts.append(f"off float by {output.rms_error:.3g} RMS{ratio}")
    if output.rmse:
        parts.append("RMSE " + ", ".join(f"{e:.3g} {name}" for name, e in output.rmse.items()))
    return "; ".join(parts)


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
    elif cost.milliseconds is not None:
        yield "time", f"{cost.milliseconds:.2f} ms per inference"
    if cost.cycles is None and cost.estimated_cycles is not None:
        about = count(cost.estimated_cycles)
        yield "cycles", f"about {about} per inference on a Cortex-M4, estimated at zero wait states"
    for memory, used, total in (
        ("RAM", cost.ram_bytes, board.ram_bytes),
        ("flash", cost.flash_bytes, board.flash_bytes),
    ):
        if used:
            yield memory, f"{size(used)} of {size(total)}" if total else f"about {size(used)}"


def _stream_rows(report: Report) -> Iterator[tuple[str, str]]:
    stream = report.stream
    if isinstance(stream, StreamSkipped):
        yield "streaming", f"not verified: {stream.skipped}"
    elif isinstance(stream, StreamResult):
        unit = report.cost.unit
        work = f"{count(stream.count_per_second)} {unit} per second of signal, " if unit else ""
        yield "streaming", f"{stream.decisions_per_second:.1f} decisions/s, {stream.method}"
        yield "  cost", f"{work}{size(stream.ram_bytes)} of RAM"
        yield "  accuracy", f"{percent(stream.accuracy)} on {stream.trials} raw trials"
        yield "  mismatched", f"{stream.mismatched_decisions} of {stream.decisions} decisions"
