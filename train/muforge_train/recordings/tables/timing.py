"""The timing of a table's rows: its sampling rate, lost rows and pauses."""

import re
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from muforge_train.recordings.limits import check_file_size
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.tables.table import Column, Table
from muforge_train.recordings.units import settle_rate
from muforge_train.recordings.words import counted

PAUSE_S = 0.5  # a longer gap is a break in the recording

_STATED_RATE = re.compile(
    r"""(?: \bsampl(?:e|ing)[ _]?(?:rate|freq(?:uency)?) (?:\ ?[(\[]hz[)\]])? [ \t:=,;"]+
          | \b(?:sampling|fs|sfreq|srate) \ ?[:=]\ ?
          | \btime: (?=\d+hz) )  # OpenViBE
        (?:eeg_)?  # Emotiv
        (\d+ (?:\.\d+ | ,\d+(?=\ ?k?hz))?) \ ?(khz)?""",
    re.IGNORECASE | re.VERBOSE,
)
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ns": 1e-9}
_USUAL_RATES = np.array([100, 125, 128, 160, 200, 220, 250, 256, 300, 500, 512, 1000, 1024, 2048])
_TIME_OF_DAY = re.compile(r"(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?)")


@dataclass
class Timing:
    """The rate, and the sample that each row is. `clock` has the time column for each sample."""

    sfreq: float
    positions: NDArray[np.int64]
    breaks: list[int]
    clock: NDArray[np.float64] | None = None
    first_s: float = 0.0
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Steps:
    """What the steps from each time stamp to the next show."""

    rate: float
    is_trusted: bool  # enough to be taken for the sampling rate
    samples: NDArray[np.int64]  # that each step advances: over 1 where rows were lost
    pauses: NDArray[np.bool_]


def read_timing(
    table: Table, time: Column | None, rows: NDArray[np.int64], options: ReadOptions
) -> Timing:
    """Take the rate from the title, the user or an evenly spaced time column, in that order."""
    stated, restarts = _stated_rate(table.title), np.searchsorted(rows, table.restarts)
    stamps, unit = _stamps(time, rows) if time else (None, 0.0)
    if stamps is None or not unit:
        fault = "is not a usable clock" if stamps is None else "only counts rows"
        why = f"Its column {time.name} {fault}, and it states no sampling rate." if time else ""
        return Timing(settle_rate(stated, options, why), np.arange(len(rows)), restarts.tolist())
    steps = _measure(np.diff(stamps) * unit)
    sfreq, notes = _choose_rate(stated, steps, options)
    positions = np.concatenate([[0], np.cumsum(steps.samples)])
    check_file_size(int(positions[-1]) * len(table.columns))
    after_pauses = np.flatnonzero(steps.pauses) + 1
    if len(after_pauses):
        notes.append(f"The time column jumps {counted(len(after_pauses), 'time')}.")
    breaks = positions[np.union1d(after_pauses, restarts[restarts < len(rows)])]
    clock = np.interp(np.arange(positions[-1] + 1), positions, stamps)
    return Timing(sfreq, positions, breaks.tolist(), clock, float(stamps[0] * unit), notes)


def _stated_rate(title: str) -> float | None:
    match = _STATED_RATE.search(title)
    return float(match[1].replace(",", ".")) * (1000 if match[2] else 1) if match else None


def _measure(steps_s: NDArray[np.float64]) -> _Steps:
    """A long step is taken for lost rows only where the others are even."""
    pauses = _pauses(steps_s)
    typical = float(np.median(steps_s[~pauses]))
    late = ~pauses & (steps_s > 1.75 * typical)
    early = ~pauses & (steps_s < 0.45 * typical)
    even = typical > 0 and not early.any() and late.mean() < 0.05
    lost = late & even
    rate = _round_rate(1 / steps_s[~(pauses | lost)].mean())
    # Stamps taken on arrival jitter, but over the whole file they may still show a usual rate.
    trusted = bool(even or (rate in _USUAL_RATES and (late | early).mean() < 0.05))
    return _Steps(
        rate, trusted, np.where(lost, np.rint(steps_s * rate), 1).astype(np.int64), pauses
    )


def _choose_rate(
    stated: float | None, steps: _Steps, options: ReadOptions
) -> tuple[float, list[str]]:
    """Return the sampling rate, and notes on it."""
    if stated is None and options.sfreq is None and steps.is_trusted:
        sfreq = settle_rate(steps.rate, options)
        return sfreq, [f"Took the rate, {sfreq:g} Hz, from the time column (--sfreq sets it)."]
    average = f"average {steps.rate:.0f} Hz"
    bursts = f"Its time stamps come in bursts and {average}, which may not be its rate."
    sfreq = settle_rate(stated, options, bursts)
    differs = f"The time stamps {average}; the rate used is {sfreq:g} Hz."
    return sfreq, [differs] if abs(steps.rate - sfreq) > 0.02 * sfreq else []


def _stamps(time: Column, rows: NDArray[np.int64]) -> tuple[NDArray[np.float64] | None, float]:
    """Return the column's numbers and their unit in seconds, which is 0 for a row counter."""
    stamps, unit = time.numbers.copy(), _SECONDS.get(time.unit, 0.0)
    for row, word in time.words.items():
        if match := _TIME_OF_DAY.search(word):
            hours, minutes, seconds = (float(part.replace(",", ".")) for part in match.groups())
            stamps[row], unit = 3600 * hours + 60 * minutes + seconds, 1.0
    stamps = stamps[rows]
    present = np.flatnonzero(np.isfinite(stamps))
    if len(present) < max(0.9 * len(stamps), 2):
        return None, 0.0
    stamps = np.interp(np.arange(len(stamps)), present, stamps[present])
    steps = np.diff(stamps)
    # Over a few dozen rows, bursts even out; the median of such spans ignores pauses.
    span = min(32, len(steps))
    step = float(np.median(stamps[span:] - stamps[:-span])) / span
    if step <= 0:
        return None, 0.0
    if not unit and not ((steps == 1).mean() > 0.9 and stamps[0] < 1e12):
        unit = next((each for each in (1.0, 1e-3, 1e-6, 1e-9) if step * each < 0.05), 0.0)
    return stamps, unit


def _pauses(steps: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Mark the steps that go back in time, or wait far longer than the others."""
    forward = np.quantile(steps, 0.995) if len(steps) > 1000 else np.median(steps)
    return (steps < -0.1) | (steps > max(PAUSE_S, 2 * min(float(forward), 1.0)))


def _round_rate(rate: float) -> float:
    """Clocks drift and stamps are rounded, so a rate near a usual one is that one."""
    usual = float(_USUAL_RATES[np.abs(_USUAL_RATES - rate).argmin()])
    if abs(rate - usual) < 0.004 * usual:
        return usual
    return float(round(rate)) if abs(rate - round(rate)) < 0.001 * rate else round(rate, 3)
