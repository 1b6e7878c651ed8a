"""`muforge stream`: a recording or a live source goes to the chip, and decisions come back."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

from muforge.console import say
from muforge.device import open_device
from muforge.errors import InputError, refusals
from muforge.run_folder import RunFolder
from muforge.stages.verify import choose_board
from muforge.streaming import lsl as lab
from muforge.streaming import sources
from muforge.streaming.driver import Decision, Driver
from muforge.streaming.feed import PREFIX, Feed
from muforge.streaming.sources import Chunk
from muforge_train.recordings import ReadOptions

LONGEST_LAG_S = 3.0


@refusals()
def stream(
    run: str | PathLike[str],
    data: Any = None,
    *,
    lsl: str | None = None,
    fast: bool = False,
    seconds: float | None = None,
    outlet: str | None = None,
    on_decision: Callable[[dict[str, Any]], object] | None = None,
    board: str | PathLike[str] | None = None,
    port: str | None = None,
    probe: str | None = None,
    **reading: Any,
) -> dict[str, Any]:
    """Feed the run's firmware from a recording, an LSL stream, or else the run's test trials.

    `on_decision` gets each decision as a dict of `time_s`, `class` (None for no decision),
    `probabilities` and `cue`. `reading` takes the reading options. Returns the counts of
    `decisions`, of each of the `classes`, and of `gaps`.
    """
    if lsl is not None and (data is not None or fast):
        raise InputError("--lsl is a live source. Leave out the recording and --fast.")
    if seconds is not None and not seconds > 0:
        raise InputError(f"--seconds must be above 0, not {seconds:g}.")
    folder = RunFolder(run)
    folder.require("export")
    feed = Feed.of_run(folder)
    classes, sfreq = folder.manifest["classes"], feed.front_end.sfreq
    target = choose_board(folder, board)
    chunks = _open_source(folder, feed, data, lsl, ReadOptions(**reading))
    if not fast:
        chunks = _watch_lag(chunks if lsl else sources.in_real_time(chunks, sfreq))
    rate = sfreq / feed.schedule.hop_samples
    publish = lab.open_outlet(outlet, classes, rate) if outlet else None

    labels: Counter[int] = Counter()
    with feed.sources() as c, open_device(c, PREFIX, target, port=port, probe=probe) as device:
        window_s = feed.schedule.window_samples / sfreq
        say(f"Streaming to {target.name}: {rate:.2f} decisions a second, from {window_s:.2f} s on.")
        driver = Driver(feed, lambda request: device.invoke(request)[0])
        for chunk in _until(chunks, seconds or math.inf, sfreq):
            for decision in driver.take(chunk):
                labels[decision.label] += 1
                if publish:
                    publish([*decision.probabilities, decision.label])
                if on_decision:
                    on_decision(_describe(decision, classes))
    if not labels:
        say(f"No decision was made: one needs {window_s:.2f} s of unbroken signal.", "yellow")
    counts = {name: labels[index] for index, name in enumerate(classes)}
    return {"decisions": labels.total(), "classes": counts, "gaps": driver.gaps}


def _open_source(
    run: RunFolder, feed: Feed, data: Any, lsl: str | None, reading: ReadOptions
) -> Iterator[Chunk]:
    if lsl is not None:
        return lab.from_inlet(lsl, reading, feed.front_end)
    if data is not None:
        return sources.from_recording(data, reading, feed.front_end)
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
    }
