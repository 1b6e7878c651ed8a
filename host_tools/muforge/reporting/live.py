"""The report's account of live use: the stream's scores, and what the decoder reads."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from markupsafe import Markup

from muforge.formats import percent
from muforge.manifest import TrainedManifest
from muforge.measurements import Continuous, Measurements, StreamSkipped, Trace
from muforge.reporting.choices import channel_count_figure, kept_channels_figure, search_figure
from muforge.reporting.figures import new_figure, short_label, to_svg
from muforge.reporting.record import Report
from muforge.reporting.reliance_figures import ablation_figure, scalp_figure
from muforge.run_folder import RunFolder
from muforge_train.command_rule import Calibration
from muforge_train.records import Insights

_NOTABLE_FALL = 0.1  # from the cue's accuracy to the stream's
_FEWEST_HITS, _FEWEST_GOOD = 0.5, 0.9


def why_not_continuous(run: RunFolder, device: Measurements | None) -> str | None:
    """Return why a trained run has no `continuous` scores, as a clause; None if it has them."""
    if not run.has("train") or (device and device.live and device.live.scores):
        return None
    if device and device.live:
        return device.live.skipped
    if device and isinstance(device.stream, StreamSkipped):
        return device.stream.skipped
    return "`muforge verify` has not streamed this run's recordings"


def live_rows(report: Report) -> Iterator[tuple[str, str]]:
    """Yield the terminal's lines on live use."""
    if report.continuous_skipped:
        yield "continuous", f"could not be measured: {report.continuous_skipped}"
    if (live := report.continuous) is None:
        return
    extent = f"{live.tasks} tasks in {live.minutes:.1f} minutes"
    yield "continuous", f"{percent(live.accuracy)} right during {extent}, with no cue"
    if live.hits is not None:
        delay = "" if live.latency_s is None else f", after {live.latency_s:.1f} s"
        yield "  commands", f"{percent(live.hits)} hits and {percent(live.wrong)} wrong{delay}"
    if live.false_per_minute is not None:
        idle = f"{live.idle_minutes:.1f} idle minutes"
        yield "  false commands", f"{live.false_per_minute:.2f} a minute, in {idle}"


def live_warnings(run: RunFolder, report: Report) -> Iterator[str]:
    """Yield what training found amiss, and where the stream does not bear out the trials."""
    if isinstance(run.manifest, TrainedManifest):
        yield from run.manifest.warnings
    live, cue = report.continuous, report.scores.get("device")
    if live is None:
        return
    least = 0.0
    if cue and cue.accuracy and cue.interval:
        least = min(cue.accuracy - _NOTABLE_FALL, cue.interval[0])
    if live.accuracy is not None and live.accuracy < least:
        cure = "" if live.hits is not None else " For live use, train with --self-paced."
        yield (
            f"The accuracy at the cue, {percent(report.accuracy.device)}, does not hold on the "
            f"stream: {percent(live.accuracy)} of the decisions during tasks are right.{cure}"
        )
    if live.hits is not None and live.hits < _FEWEST_HITS:
        yield (
            f"Only {percent(live.hits, 0)} of the tasks got their command. Try another --model, "
            "more recordings, or a higher --false-per-minute."
        )
    calibration = run.trained.commands
    if calibration and (live.false_per_minute or 0) > 2 * calibration.false_per_minute:
        yield (
            f"The test recordings gave {live.false_per_minute:.1f} false commands a minute, where "
            f"{calibration.false_per_minute:g} was asked for. Train on more idle time."
        )
    if live.good_signal < _FEWEST_GOOD:
        yield (
            f"The chip called {percent(1 - live.good_signal, 0)} of the test signal bad. "
            "`muforge stream` on a test recording names the channels."
        )


@dataclass(frozen=True)
class LiveSection:
    """What the page shows of a trained decoder besides the report's own keys."""

    insights: Insights
    calibration: Calibration | None
    trace_file: str
    figures: dict[str, Markup | None]


def live_section(run: RunFolder, report: Report) -> LiveSection | None:
    if not run.has("train"):
        return None
    live = run.read("device.json", Measurements).live if run.has("verify") else None
    insights, figures = run.read("insights.json", Insights), dict[str, Markup | None]()
    if live and live.scores and live.trace:
        figures["course"] = _course_figure(live.scores, report)
        figures["trace"] = _trace_figure(live.trace, report.classes)
    if insights.reliance:
        figures["ablations"] = ablation_figure(insights.reliance)
        figures["scalp"] = scalp_figure(insights.reliance.electrodes)
    if insights.search:
        figures["search"] = search_figure(insights.search)
    if insights.channel_choice:
        figures["channel_count"] = channel_count_figure(insights.channel_choice)
        figures["kept_channels"] = kept_channels_figure(insights.channel_choice)
    trace_file = live.trace.file if live and live.trace else ""
    return LiveSection(insights, run.trained.commands, trace_file, figures)


def _course_figure(live: Continuous, report: Report) -> Markup:
    figure = new_figure(7.5, 2.7)
    axes = figure.subplots()
    axes.plot(live.times_from_cue_s, 100 * np.array(live.accuracy_from_cue), "C0.-", label="stream")
    for level, style, label in (
        (report.accuracy.device, "C1--", "at the cue"),
        (live.chance, "C7:", "chance"),
    ):
        if level is not None:
            axes.axhline(100 * level, color=style[:2], linestyle=style[2:], label=label)
    axes.axvline(0, color="0.8", linewidth=1, zorder=0)
    axes.set(xlabel="time of the decision after the cue, s", ylabel="right, %", ylim=(0, 103))
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return to_svg(figure)


def _trace_figure(trace: Trace, classes: Sequence[str]) -> Markup:
    figure = new_figure(9.5, 2.9)
    axes = figure.subplots()
    lines = [
        axes.plot(trace.times_s, shares, f"C{label}", linewidth=1)[0]
        for label, shares in enumerate(trace.probabilities)
    ]
    for task in trace.tasks:
        axes.axvspan(task.start_s, task.end_s, color=f"C{task.label}", alpha=0.15, linewidth=0)
    for index, label in trace.commands:
        axes.plot(trace.times_s[index], 1.08, "v", color=f"C{label}")
    axes.plot(np.take(trace.times_s, trace.bad), np.full(len(trace.bad), -0.04), "k|", markersize=5)
    axes.set(
        xlabel="time, s", ylabel="probability", xlim=(0, trace.times_s[-1]), ylim=(-0.08, 1.15)
    )
    names = [short_label(name) for name in classes]
    figure.legend(lines, names, loc="outside upper center", ncols=min(len(names), 6), frameon=False)
    return to_svg(figure)
