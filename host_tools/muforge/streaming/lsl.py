"""Lab Streaming Layer: EEG from an inlet, and decisions to an outlet."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from muforge.console import say
from muforge.errors import InputError
from muforge.streaming.sources import Chunk, check_rate, match_channels
from muforge_train.frontend.description import FrontEnd
from muforge_train.recordings import ReadOptions
from muforge_train.recordings.recording import Recording
from muforge_train.recordings.units import convert_to_microvolts, unit_named
from muforge_train.recordings.words import listing

SEARCH_S = 10.0
SILENCE_S = 5.0  # without a sample, after which a source counts as lost
POLL_S = 0.02
JITTER_LIMIT_S = 0.2  # a longer step between time stamps is always a gap
RATE_CHECK_S = 10.0
RATE_DRIFT = 0.05


def from_inlet(name: str, reading: ReadOptions, front_end: FrontEnd) -> Iterator[Chunk]:
    """Find and check the stream of this name or type at once, and return its chunks."""
    pylsl = _library()
    source = f"The LSL stream {name!r}"
    inlet = pylsl.StreamInlet(_resolve(pylsl, name), recover=False)
    try:
        info = inlet.info(SEARCH_S)
    except (pylsl.util.LostError, pylsl.util.TimeoutError):
        raise InputError(f"{source} was found but does not answer. Check the firewall.") from None
    if info.channel_format() == pylsl.cf_string:
        raise InputError(f"{source} carries text, not EEG. Name the amplifier's stream.")
    check_rate(info.nominal_srate(), front_end, source)
    names = _described(info, "label")
    if not any(names):
        names = list(reading.channels) or [f"ch{row + 1}" for row in range(len(names))]
        if len(names) != info.channel_count():
            raise InputError(
                f"{source} has {info.channel_count()} channels, and --channels names {len(names)}. "
                "Name each of them, in order."
            )
    rows = match_channels(names, front_end, source)
    unit = unit_named(_described(info, "unit")[rows[0]])
    pulls = _pulls(pylsl, inlet, rows, source)
    return chunks_by_time_stamp(_in_microvolts(pulls, unit, reading, front_end), front_end.sfreq)


def open_outlet(name: str, classes: Sequence[str], rate: float) -> Callable[[list[float]], None]:
    """Publish a stream with a channel for each class's probability, and one for the label."""
    pylsl = _library()
    info = pylsl.StreamInfo(name, "Decisions", len(classes) + 1, rate, "float32", f"muforge {name}")
    info.set_channel_labels([*classes, "label"])
    push: Callable[[list[float]], None] = pylsl.StreamOutlet(info).push_sample
    return push


Pull = tuple[NDArray[np.float32], NDArray[np.float64]]  # (samples, channels), and their stamps


def chunks_by_time_stamp(pulls: Iterator[Pull], sfreq: float) -> Iterator[Chunk]:
    """Put missing samples where time stamps skip."""
    clock = _Clock(sfreq)
    for samples, stamps in pulls:
        gaps = clock.find_gaps(stamps)
        for first, end in pairwise(sorted({0, *gaps, len(stamps)})):
            time_s = stamps[first] - clock.start
            if first in gaps:
                # A second of them stands for any longer gap: the stream restarts after either.
                lost = round(min(gaps[first], 1.0) * sfreq)
                missing = np.full((lost, samples.shape[1]), np.nan, np.float32)
                yield Chunk(missing, time_s - gaps[first])
            yield Chunk(samples[first:end], time_s)


@dataclass
class _Clock:
    """Follows a source's time stamps, and warns once if their rate is not the one it claims.

    Many sources stamp samples as they arrive, in bursts. Their jitter shows in the first second,
    and in steps that are too short, which no loss causes. A gap is a step well beyond it.
    """

    sfreq: float
    start: float = 0.0
    newest: float = 0.0
    count: int = 0
    jitter_s: float = 0.0
    paused_s: float = 0.0
    warned: bool = False

    def find_gaps(self, stamps: NDArray[np.float64]) -> dict[int, float]:
        """Return the seconds that are missing before each sample that follows a gap."""
        if not self.count:
            self.start, self.newest = stamps[0], stamps[0] - 1 / self.sfreq
        excess = np.diff(stamps, prepend=self.newest) - 1 / self.sfreq
        early = excess[: max(0, round(self.sfreq) - self.count)]
        self.jitter_s = max(self.jitter_s, -excess.min(), *early[early < JITTER_LIMIT_S])
        self.newest, self.count = stamps[-1], self.count + len(stamps)
        self.paused_s += excess[excess > JITTER_LIMIT_S].sum()
        self._check_rate()
        limit = min(max(0.9 / self.sfreq, 4 * self.jitter_s), JITTER_LIMIT_S)
        return {int(index): excess[index] for index in np.flatnonzero(excess > limit)}

    def _check_rate(self) -> None:
        elapsed_s = self.newest - self.start - self.paused_s
        if self.warned or elapsed_s < RATE_CHECK_S:
            return
        rate = self.count / elapsed_s
        if abs(rate / self.sfreq - 1) > RATE_DRIFT:
            self.warned = True
            claim = f"The source claims {self.sfreq:g} Hz but sends {rate:.0f}"
            say(f"{claim}, so decisions are unreliable.", "yellow")


def _library() -> Any:
    try:
        import pylsl
    except (ImportError, RuntimeError) as error:
        raise InputError(
            "Lab Streaming Layer needs pylsl. Install it with `pip install 'muforge[lsl]'`."
        ) from error
    return pylsl


def _resolve(pylsl: Any, name: str) -> Any:
    deadline, seen = time.monotonic() + SEARCH_S, []
    while time.monotonic() < deadline:
        seen = pylsl.resolve_streams(1.0)
        named = [info for info in seen if info.name() == name]
        matches = named or [info for info in seen if info.type().lower() == name.lower()]
        if len(matches) == 1:
            return matches[0]
        if matches:
            found = listing(f"{info.name()} on {info.hostname()}" for info in matches)
            raise InputError(
                f"Several LSL streams match {name!r}: {found}. Name one, or stop the rest."
            )
    raise InputError(
        f"No LSL stream has the name or type {name!r}; found: {listing(i.name() for i in seen)}. "
        "Start the amplifier's LSL program first."
    )


def _described(info: Any, field: str) -> list[str]:
    """Return a field of every channel's description, with "" where there is none."""
    values, channel = [], info.desc().child("channels").child("channel")
    for _ in range(info.channel_count()):
        values.append(channel.child_value(field))
        channel = channel.next_sibling("channel")
    return values


def _pulls(pylsl: Any, inlet: Any, rows: list[int], source: str) -> Iterator[Pull]:
    heard = time.monotonic()
    while True:
        try:
            samples, stamps = inlet.pull_chunk(POLL_S)
        except pylsl.util.LostError:
            cause = "it closed the connection"
            break
        if stamps:
            yield np.array(samples, np.float32)[:, rows], np.array(stamps)
            heard = time.monotonic()
        elif time.monotonic() - heard > SILENCE_S:
            cause = f"it has sent nothing for {SILENCE_S:g} s"
            break
    raise InputError(f"{source} was lost: {cause}. Check the amplifier and start again.")


def _in_microvolts(
    pulls: Iterator[Pull], unit: str | None, reading: ReadOptions, front_end: FrontEnd
) -> Iterator[Pull]:
    """Settle the unit on the first second of signal, as for a file. No decision is due so soon."""
    first: list[Pull] = []
    while sum(len(stamps) for _, stamps in first) < front_end.sfreq:
        first.append(next(pulls))
    samples, stamps = (np.concatenate(arrays) for arrays in zip(*first, strict=True))
    beginning = Recording(samples.T.copy(), front_end.sfreq, unit=unit)
    factor = np.float32(convert_to_microvolts(beginning, reading))
    for note in beginning.notes:
        say(note, "yellow")
    yield samples * factor, stamps
    for samples, stamps in pulls:
        yield samples * factor, stamps
