"""Where each stored sample lies in time, by a sample counter, time stamps or both.

A stamp may be late, as when a radio link delivers samples in bursts, but the samples after it then
catch up. So the test is the lag of the stamps behind the count: only a loss raises it for good.
"""

from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from muforge_train.recordings.limits import check_file_size
from muforge_train.recordings.recording import Event, Recording
from muforge_train.recordings.words import counted

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

PAUSE_S = 0.5  # a longer gap between two trials is a pause, and no loss
LONGEST_FILL_S = 10.0  # a longer gap is a break, and takes no room in the signal
_CATCH_UP_S = 5.0  # late samples have this long to catch up
_BACKWARD_S = 0.25  # a longer step back is no jitter: the clock has started again
_USUAL_RATES = np.array([100, 125, 128, 160, 200, 220, 250, 256, 300, 500, 512, 1000, 1024, 2048])


@dataclass
class Timeline:
    """The sample of the recording that each stored one is, and the jumps in time between them."""

    positions: Ints
    breaks: list[int] = field(default_factory=list)
    pauses: dict[int, float] = field(default_factory=dict)  # as in `Recording`
    clock: Floats | None = None  # seconds on the stamps' clock for each position, less the jitter
    hides_losses: bool = False  # the stamps show losses that are too small to be placed


@dataclass(frozen=True)
class Count:
    """What a sample counter says."""

    lost: Ints  # after each row, or -1 where the counter starts again
    turn: int  # the samples after which it wraps around, or 0 if it was not seen to

    @property
    def totals(self) -> Ints:
        return np.asarray(np.r_[0, np.cumsum(self.lost.clip(0) + 1)])


@dataclass(frozen=True)
class Pace:
    """What time stamps say of the rate."""

    period_s: float  # by which losses are judged
    average_s: float  # longer if there are losses too small to tell from the jitter
    in_bursts: bool
    is_even: bool

    @property
    def rate(self) -> float:
        """Clocks drift and stamps are rounded, so a rate near a usual one is that one."""
        rate = 1 / self.average_s
        usual = float(_USUAL_RATES[np.abs(_USUAL_RATES - rate).argmin()])
        if abs(rate - usual) < 0.004 * usual:
            return usual
        return float(round(rate)) if abs(rate - round(rate)) < 0.001 * rate else round(rate, 3)

    @property
    def is_trusted(self) -> bool:
        """Stamps taken on arrival jitter, but over a whole file they may show a usual rate."""
        return self.is_even or self.rate in _USUAL_RATES


def mend_stamps(stamps_s: Floats) -> Floats | None:
    """Fill in missing and lone wild stamps. Return None if what is left is no clock."""
    rows = np.flatnonzero(np.isfinite(stamps_s))
    if len(rows) < max(0.5 * len(stamps_s), 2):
        return None
    steps = np.diff(stamps_s[rows])
    before, after = steps[:-1], steps[1:]
    least = np.minimum(np.abs(before), np.abs(after))
    wild = (before * after < 0) & (least > 3 * np.abs(before + after)) & (least > 0.02)
    ends = (np.abs(steps[[0, -1]]) > LONGEST_FILL_S) & (len(steps) > 8)
    ends &= ~wild[[0, -1]] if len(wild) else ends
    rows = rows[~np.r_[ends[0], wild, ends[1]]]
    steps = np.diff(stamps_s[rows]) / np.diff(rows)
    if not (steps > 0).any():
        return None
    every = np.arange(len(stamps_s))
    beyond = (every - every.clip(rows[0], rows[-1])) * np.median(steps)
    return np.asarray(np.interp(every, rows, stamps_s[rows]) + beyond)


def read_counter(counter: Floats) -> Count | None:
    """Read a counter that may wrap around, and count in twos as a Cyton with Daisy does.

    One that repeats its values, as a Ganglion's, numbers packets and not samples: that gives None.
    """
    rows = np.flatnonzero(np.isfinite(counter))
    values = np.rint(counter[rows])
    steps = np.diff(values)
    if len(steps) < max(8, 0.9 * len(counter)):
        return None
    if (step := np.median(steps)) not in (1, 2) or (steps == step).mean() < 0.6:
        return None
    wild = (steps[:-1] != step) & (steps[:-1] + steps[1:] == 2 * step)
    rows, values = (each[~np.r_[False, wild, False]] for each in (rows, values))
    steps, modulus = np.diff(values), _modulus(values, step)
    steps[steps < 0] += modulus
    lost = np.zeros(len(counter) - 1, dtype=np.int64)
    skipped = (np.rint(steps / step) - np.diff(rows)).clip(0, 2**40)
    lost[rows[1:] - 1] = np.where(steps < 0, -1, skipped)
    return Count(lost, round(modulus / step))


def _modulus(values: Floats, step: float) -> float:
    """Return the span at which the values wrap around: their own, or else a power of two, or 0."""
    falls = -np.diff(values)[np.diff(values) < 0]
    span = float(np.ptp(values) + step)
    power = float(2 ** np.ceil(np.log2(max(values.max() + 1, 2))))
    exact = int((falls == span - step).sum())
    if exact > len(falls) / 2 and values.min() <= 1 and (exact > 1 or span % 50 == 0):
        return span
    return power if len(falls) and span > 0.7 * power and power in (128, 256, 2**16) else 0.0


def measure_pace(stamps_s: Floats, count: Count | None, sfreq: float | None) -> Pace:
    """Measure the time per sample, leaving out losses and pauses. `sfreq` is the rate expected."""
    counts = np.arange(len(stamps_s)) if count is None else count.totals
    steps = np.diff(stamps_s) / np.diff(counts)
    median, mean = float(np.median(steps)), float(steps.clip(0, 2).mean())
    is_even = median > 5e-5 and (np.abs(steps - median) < 0.55 * median).mean() > 0.9
    fits_mean = sfreq is not None and abs(mean * sfreq - 1) < 0.25
    in_bursts = median < 0.5 * mean and (fits_mean or not is_even)
    ends = _burst_ends(stamps_s, mean) if in_bursts else np.arange(len(stamps_s))
    times, samples = np.diff(stamps_s[ends]), np.diff(counts[ends])
    typical = float(np.median(times / samples))
    errors = np.abs(times - typical * samples)
    sound = errors <= max(6 * np.median(errors), 0.6 * typical)
    period_s = float(times[sound].sum() / samples[sound].sum())
    period_s = period_s if period_s > 0 else mean
    # Jitter biases that measure, and no amplifier's crystal is half a per cent off.
    is_biased = (
        np.median(errors) > 0.05 * typical and 0.005 < abs(period_s * (sfreq or 0) - 1) < 0.25
    )
    period_s = 1 / sfreq if sfreq and is_biased else period_s
    pace = Pace(period_s, period_s, in_bursts, bool(is_even and not in_bursts))
    # With the losses put back, the whole length of the recording gives the period more exactly.
    lost, restarts = _lost_by_stamps(stamps_s, counts, pace)
    ends = _prompt_rows(stamps_s, pace)
    if restarts.any() or len(ends) < 3:
        return pace
    near = lost * period_s <= PAUSE_S
    elapsed = stamps_s - np.r_[0, np.cumsum(np.where(near, 0, lost * period_s))]
    counts = counts + np.r_[0, np.cumsum(np.where(near, lost, 0))]
    early, late = ends[: len(ends) // 2], ends[-(len(ends) // 2) :]
    slope = float(np.median((elapsed[late] - elapsed[early]) / (counts[late] - counts[early])))
    if slope <= 0:
        return pace
    return replace(pace, period_s=period_s if is_biased else slope, average_s=slope)


def place_samples(
    rows: int,
    sfreq: float,
    stamps_s: Floats | None = None,
    count: Count | None = None,
    edges: Ints | None = None,
) -> Timeline:
    """Lay out the stored samples. `edges` are the rows at which another trial begins."""
    count = count or Count(np.zeros(max(rows - 1, 0), dtype=np.int64), 0)
    lost = count.lost.clip(0)
    at_edge = np.isin(np.arange(1, rows), [] if edges is None else edges)
    if stamps_s is None:  # the counter may start again with each trial
        return _lay_out(lost, count.lost < 0, np.where(at_edge, 0, LONGEST_FILL_S), sfreq)
    denied = _denied(stamps_s, lost, measure_pace(stamps_s, count, sfreq)) if lost.any() else []
    lost[denied] = 0
    count = replace(count, lost=lost)
    pace = measure_pace(stamps_s, count, sfreq)
    more, restarts = _lost_by_stamps(stamps_s, count.totals, pace)
    if count.turn or lost.any():  # the better witness, though it cannot show its own whole turns
        turns = np.rint(more / count.turn).astype(np.int64) * count.turn if count.turn else 0 * more
        is_long = (more * pace.period_s > PAUSE_S) | np.isin(np.arange(len(more)), denied)
        is_turns = (turns > 0) & (np.abs(more - turns) * pace.period_s < 0.1)
        more = np.where(is_turns, turns, more * is_long)
    longest_s = np.where(at_edge, PAUSE_S, LONGEST_FILL_S)
    timeline = _lay_out(lost + more, restarts, longest_s, 1 / pace.period_s)
    timeline.hides_losses = pace.average_s > 1.002 * pace.period_s
    timeline.clock = _steady_clock(stamps_s, timeline, pace)
    return timeline


def from_stretches(count: int, gaps_s: dict[int, float]) -> Timeline:
    """Lay out samples with known pauses before some of them."""
    return Timeline(np.arange(count), sorted(gaps_s), {row: max(s, 0) for row, s in gaps_s.items()})


def spread_out(recording: Recording, timeline: Timeline) -> None:
    """Move the stored samples and their events to their places, leaving NaN for the lost ones."""
    positions = timeline.positions
    if lost := int(positions[-1]) + 1 - len(positions):
        check_file_size((int(positions[-1]) + 1) * len(recording.signal))
        signal = np.full((len(recording.signal), positions[-1] + 1), np.nan, dtype=np.float32)
        signal[:, positions] = recording.signal
        recording.signal = signal

        def place(row: int) -> int:
            nearest = min(max(row, 0), len(positions) - 1)
            return int(positions[nearest]) + row - nearest

        def moved(event: Event) -> Event:
            onset = place(event.onset)
            return replace(event, onset=onset, duration=place(event.onset + event.duration) - onset)

        recording.events = list(map(moved, recording.events))
        recording.spare_events = [list(map(moved, events)) for events in recording.spare_events]
        recording.artefacts = [(place(first), place(end)) for first, end in recording.artefacts]
        recording.breaks = list(map(place, recording.breaks))
        gaps = counted(int((np.diff(positions) > 1).sum()), "gap")
        recording.notes.append(f"Lost {counted(lost, 'sample')} in {gaps}: put back as missing.")
    if timeline.breaks:
        paused = f", by {sum(timeline.pauses.values()):.4g} s in all" if timeline.pauses else ""
        jumps = counted(len(timeline.breaks), "time")
        recording.notes.append(f"Its clock jumps {jumps}{paused}: read as stretches.")
    recording.breaks = sorted({*recording.breaks, *timeline.breaks})
    recording.pauses, recording.clock = timeline.pauses, timeline.clock
    if timeline.hides_losses and timeline.clock is not None:
        recording.follows_clock = True
        seconds = np.ptp(timeline.clock) - sum(timeline.pauses.values())
        unseen = counted(round(seconds * recording.sfreq) - recording.samples, "more sample")
        recording.notes.append(
            f"Its time stamps call for about {unseen}, in gaps too short to place. Events keep to "
            "the stamps."
        )


def samples_at(recording: Recording, times_s: Floats, on_clock: bool = False) -> Floats:
    """Return the sample at each time from the start, or on the clock; NaN where there is none."""
    clock = recording.clock if on_clock or recording.follows_clock else None
    if clock is not None and not on_clock:
        clock = clock - clock[0]
    if clock is None:
        if not recording.pauses:
            return times_s * recording.sfreq
        paused = np.zeros(recording.samples)
        paused[list(recording.pauses)] = list(recording.pauses.values())
        clock = np.arange(recording.samples) / recording.sfreq + np.cumsum(paused)
    clock = np.maximum.accumulate(clock)
    samples = np.interp(times_s, clock, np.arange(len(clock)))
    nearest = clock[np.rint(np.nan_to_num(samples)).astype(np.int64)]
    return np.where(np.abs(nearest - times_s) <= max(2 / recording.sfreq, 0.05), samples, np.nan)


def _burst_ends(stamps_s: Floats, period_s: float) -> Ints:
    ends = np.flatnonzero(np.diff(stamps_s) > period_s)
    return ends if len(ends) > 1 else np.array([0, len(stamps_s) - 1])


def _prompt_rows(stamps_s: Floats, pace: Pace) -> Ints:
    """Return the rows that did not wait for their stamp: in bursts, the last of each."""
    return _burst_ends(stamps_s, pace.period_s) if pace.in_bursts else np.arange(len(stamps_s))


def _denied(stamps_s: Floats, lost: Ints, pace: Pace) -> list[int]:
    """Return the counter's jumps for which no time went by: it was reset, or misread."""
    period_s = pace.period_s
    lag = (stamps_s - stamps_s[0]) / period_s - np.r_[0, np.cumsum(lost + 1)]
    reach, slack = max(round(1 / period_s), 1), 0.1 / period_s
    return [
        row
        for row in np.flatnonzero(lost > slack).tolist()
        if lag[max(row - reach, 0) : row + 1].min() - lag[row + 1 : row + reach + 1].min()
        > max(0.75 * lost[row], slack)
        and (stamps_s[row + 1] - stamps_s[row]) / period_s < 0.9 * lost[row]
    ]


def _lost_by_stamps(stamps_s: Floats, counts: Ints, pace: Pace) -> tuple[Ints, NDArray[np.bool_]]:
    """Return the samples lost after each row beyond `counts`, and where the clock starts again."""
    from scipy.ndimage import minimum_filter1d

    steps = np.diff(stamps_s)
    restarts = (steps < -_BACKWARD_S) | (
        (steps < -8 * pace.period_s) & (stamps_s[1:] == stamps_s[0])
    )
    lost = np.zeros(len(steps), dtype=np.int64)
    elapsed = np.r_[0, np.cumsum(np.where(restarts, pace.period_s, steps))]
    rows = _prompt_rows(elapsed, pace)
    lag = (elapsed / pace.period_s - counts)[rows]
    reach = max(round(_CATCH_UP_S / pace.period_s * len(rows) / len(stamps_s)), 2) | 1
    floor = minimum_filter1d(lag, reach, mode="nearest", origin=-(reach // 2))
    # No loss holds the lag above a later one, or makes it rise less than usual.
    changes = np.diff(lag)
    signs = (lag - floor, np.median(changes) - changes)
    jitter = max(float(np.quantile(each, 0.9, method="higher")) for each in signs)
    found = np.flatnonzero(np.diff(floor) > max(0.6, 2 * jitter)) + 1
    bounds = [0, *found.tolist(), len(rows)]
    for first, after, end in zip(bounds, bounds[1:], bounds[2:], strict=False):
        level = np.median(lag[max(first, after - reach) : after])
        rise = np.median(lag[after : min(end, after + reach)]) - level
        rise = min(rise, floor[after] - floor[after - 1] + 2 * jitter + 0.4)  # less unseen losses
        # Lateness near the end has had no time to be made up.
        if end < len(rows) or end - after > 2 or rise > max(3 * jitter, 0.6):
            lost[rows[after - 1]] = min(max(round(rise), 0), 2**40)
    if pace.in_bursts and steps[rows[-1] :].max(initial=0) > LONGEST_FILL_S:
        lost[rows[-1]] = round(steps[rows[-1]] / pace.period_s)
    return lost, restarts


def _lay_out(lost: Ints, restarts: NDArray[np.bool_], longest_s: Floats, sfreq: float) -> Timeline:
    paused = ~restarts & (lost > longest_s * sfreq)
    positions = np.r_[0, np.cumsum(np.where(paused | restarts, 1, lost + 1))]
    after = positions[1:]
    pauses = dict(zip(after[paused].tolist(), (lost[paused] / sfreq).tolist(), strict=True))
    return Timeline(positions, after[paused | restarts].tolist(), pauses)


def _steady_clock(stamps_s: Floats, timeline: Timeline, pace: Pace) -> Floats:
    """Follow the running median of the lag, so that drift and unseen losses move no marker."""
    from scipy.ndimage import median_filter

    positions = timeline.positions
    check_file_size(int(positions[-1]))
    clock = np.arange(positions[-1] + 1) * pace.average_s
    prompt = _prompt_rows(stamps_s, pace)
    reach = max(round(2 / pace.period_s * len(prompt) / len(stamps_s)), 3) | 1
    edges = np.searchsorted(positions, [0, *timeline.breaks, positions[-1] + 1])
    for first, end in pairwise(edges.tolist()):
        rows = prompt[np.searchsorted(prompt, first) : np.searchsorted(prompt, end)]
        rows = rows if len(rows) else np.array([end - 1])
        lag = stamps_s[rows] - clock[positions[rows]]
        lag = median_filter(lag, min(reach, len(lag)), mode="mirror")
        span = np.arange(positions[first], positions[end - 1] + 1)
        clock[span] += np.interp(span, positions[rows], lag)
    return clock
