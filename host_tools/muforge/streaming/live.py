"""`muforge stream`: a recording or a live source goes to the chip, and decisions come back."""

import math
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from muforge.console import say
from muforge.device import open_device
from muforge.errors import InputError
from muforge.manifest import TrainedManifest
from muforge.options import LiveOptions, PathName
from muforge.run_folder import RunFolder
from muforge.streaming import lsl as lab
from muforge.streaming import sources
from muforge.streaming.driver import Decision, Driver
from muforge.streaming.feed import PREFIX, Feed
from muforge.streaming.sources import Chunk
from muforge.target import choose_board, upload_if_asked

LONGEST_LAG_S = 3.0
_FAULTS = {
    "weak": "far weaker than in training. Check its electrode, and the unit (--unit).",
    "strong": "far stronger than in training. Check its electrode, and the unit (--unit).",
    "flat": "flat. Check its electrode and lead.",
    "railed": "railed. Check its electrode, and the amplifier's gain.",
    "missing": "missing. Check the amplifier's link.",
}


def stream(run: PathName, data: Any, options: LiveOptions) -> dict[str, Any]:
    """Feed the run's firmware from a recording, an LSL stream, or else the run's test trials."""
    if options.lsl is not None and (data is not None or options.fast):
        raise InputError("--lsl is a live source. Leave out the recording and --fast.")
    folder = RunFolder.exported(run)
    feed = Feed.of_run(folder)
    classes, sfreq = folder.manifest.classes, feed.front_end.sfreq
    target = choose_board(folder, options)
    chunks = _open_source(folder, feed, data, options)
    if not options.fast:
        chunks = _watch_lag(chunks if options.lsl else sources.in_real_time(chunks, sfreq))
    self_paced = isinstance(folder.manifest, TrainedManifest) and bool(folder.manifest.commands)
    rate = sfreq / feed.schedule.hop_samples
    publish = lab.open_outlet(options.outlet, classes, rate, self_paced) if options.outlet else None

    labels: Counter[int] = Counter()
    commands: Counter[int] = Counter()
    upload_if_asked(folder, options)
    link = {"port": options.port, "probe": options.probe}
    with feed.sources() as c, open_device(c, PREFIX, target, flash=True, **link) as device:
        window_s = feed.schedule.window_samples / sfreq
        say(f"Streaming to {target.name}: {rate:.2f} decisions a second, from {window_s:.2f} s on.")
        driver = Driver(feed, lambda request: device.invoke(request)[0])
        signal = _until(chunks, options.seconds or math.inf, sfreq)
        for decision in _tell_faults(each for chunk in signal for each in driver.take(chunk)):
            labels[decision.label] += 1
            commands[decision.command] += 1
            if publish:
                publish([*decision.probabilities, decision.label, *[decision.command] * self_paced])
            if options.on_decision:
                options.on_decision(_describe(decision, classes))
    if not labels:
        say(f"No decision was made: one needs {window_s:.2f} s of unbroken signal.", "yellow")
    return {
        "decisions": labels.total(),
        "classes": {name: labels[index] for index, name in enumerate(classes)},
        "commands": {name: commands[index] for index, name in enumerate(classes)},
        "gaps": driver.gaps,
    }


def _tell_faults(decisions: Iterator[Decision]) -> Iterator[Decision]:
    """Say when the signal goes bad, and where, and when it is good again."""
    before: tuple[str, str | None] = ("ok", None)
    for decision in decisions:
        if (decision.signal, decision.channel) != before:
            before = decision.signal, decision.channel
            fault = f"{decision.channel} is {_FAULTS.get(decision.signal)}"
            news = f"Bad signal at {decision.time_s:.2f} s: {fault}"
            if decision.channel is None:
                news = f"The signal is good again at {decision.time_s:.2f} s."
            say(news, "yellow")
        yield decision


def _open_source(run: RunFolder, feed: Feed, data: Any, options: LiveOptions) -> Iterator[Chunk]:
    if options.lsl is not None:
        return lab.from_inlet(options.lsl, options, feed.front_end)
    if data is not None:
        return sources.from_recording(data, options, feed.front_end)
    run.require("train")
    return sources.from_test_trials(run, feed.front_end)


def _until(chunks: Iterator[Chunk], end_s: float, sfreq: float) -> Iterator[Chunk]:
    for chunk in chunks:
        left = (end_s - chunk.time_s) * sfreq
        if left <= len(chunk.samples) + 0.5:
            yield replace(chunk, samples=chunk.samples[: max(0, round(left))])
            return
        yield chunk


def _watch_lag(chunks: Iterator[Chunk]) -> Iterator[Chunk]:
    """Warn once when the device, or the link to it, falls behind the signal."""
    least = math.inf
    for chunk in chunks:
        delay = time.monotonic() - chunk.time_s
        least = min(least, delay)
        yield chunk
        if delay - least > LONGEST_LAG_S:
            say(
                f"Decisions are {delay - least:.0f} s late: the device or its link is too slow.",
                "yellow",
            )
            yield from chunks


def _describe(decision: Decision, classes: Sequence[str]) -> dict[str, Any]:
    shares = zip(classes, decision.probabilities, strict=True)
    return {
        "time_s": round(float(decision.time_s), 4),
        "class": classes[decision.label] if decision.label >= 0 else None,
        "probabilities": {name: round(share, 4) for name, share in shares},
        "cue": decision.cue,
        "command": classes[decision.command] if decision.command >= 0 else None,
        "signal": decision.signal,
        "channel": decision.channel,
    }
