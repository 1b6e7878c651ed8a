"""The timing of a table's rows: its sampling rate, lost rows and pauses."""

import re

import numpy as np

from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.tables import columns
from muforge_train.recordings.tables.table import Column, Table
from muforge_train.recordings.timeline import (
    Floats,
    Ints,
    Pace,
    Timeline,
    measure_pace,
    mend_stamps,
    place_samples,
    read_counter,
)
from muforge_train.recordings.units import epoch_unit, settle_rate
from muforge_train.recordings.words import counted

_STATED_RATE = re.compile(
    r"""(?: \bsampl(?:e|ing)[ _]?(?:rate|freq(?:uency)?) (?:\ ?[(\[]hz[)\]])? \.* [ \t:=,;"|]+
          | \b(?:sampling|fs|sfreq|srate) \ ?[:=]\ ?
          | \btime: (?=\d+hz) )  # OpenViBE
        (?:eeg_)?  # Emotiv
        (\d+ (?:\.\d+ | ,\d+(?=\ ?k?hz))?) \ ?(khz)?""",
    re.IGNORECASE | re.VERBOSE,
)
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ns": 1e-9}
_TIME_OF_DAY = re.compile(r"(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?)")


def read_timing(
    table: Table, time: Column | None, rows: Ints, edges: Ints, options: ReadOptions
) -> tuple[float, Timeline, float]:
    """Return the rate, the place of each of `rows`, and the seconds in the time column's unit.

    The rate is the title's, the user's, the amplifier's or the time column's, in that order.
    """
    numbers, unit = _time_numbers(time, rows) if time else (np.empty(0), 0.0)
    stamps = mend_stamps(numbers * unit) if unit else None
    counters = [column.numbers[rows] for column in columns.counter_columns(table)]
    found = map(read_counter, counters if unit else [numbers, *counters])
    counter = next((each for each in found if each is not None), None)
    stated = _stated_rate(table.title)
    expected = stated or options.sfreq or table.usual_sfreq
    if stamps is None:
        fault = "only counts rows" if counter is not None and not unit else "is not a usable clock"
        why = f"Its column {time.name} {fault}, and it states no sampling rate." if time else ""
        sfreq = settle_rate(stated if options.sfreq else expected, options, why)
    else:
        sfreq = _choose_rate(stated, measure_pace(stamps, counter, expected), table, options)
        if unread := int((np.abs(np.nan_to_num(numbers * unit, nan=np.inf) - stamps) > 0).sum()):
            table.notes.append(f"Read past {counted(unread, 'empty or faulty time stamp')}.")
    return sfreq, place_samples(len(rows), sfreq, stamps, counter, edges), unit


def _stated_rate(title: str) -> float | None:
    match = _STATED_RATE.search(title)
    return float(match[1].replace(",", ".")) * (1000 if match[2] else 1) if match else None


def _choose_rate(stated: float | None, pace: Pace, table: Table, options: ReadOptions) -> float:
    if stated is None and options.sfreq is None:
        if table.usual_sfreq and abs(table.usual_sfreq / pace.rate - 1) < 0.1:
            return table.usual_sfreq
        if pace.is_trusted:
            rate = f"{pace.rate:g} Hz"
            table.notes.append(f"Took the rate, {rate}, from the time column (--sfreq sets it).")
            return settle_rate(pace.rate, options)
    average = f"average {pace.rate:.0f} Hz"
    uneven = "come in bursts" if pace.in_bursts else "are uneven"
    why = f"Its time stamps {uneven} and {average}, which may not be its rate."
    sfreq = settle_rate(stated, options, why)
    if abs(pace.rate - sfreq) > 0.02 * sfreq:
        table.notes.append(f"The time stamps {average}; the rate used is {sfreq:g} Hz.")
    return sfreq


def _time_numbers(time: Column, rows: Ints) -> tuple[Floats, float]:
    """Return the column's numbers and their unit in seconds, which is 0 if they only count rows."""
    if len(time.words) > len(time.numbers) / 2:
        return times_of_day(time)[rows], 1.0
    numbers = time.numbers[rows]
    present = numbers[np.isfinite(numbers)]
    if len(present) < 2:
        return numbers, 1.0
    if unit := _SECONDS.get(time.unit) or epoch_unit(float(np.median(present))):
        return numbers, unit
    steps = np.diff(present)
    if (steps == 1).mean() > 0.9 and present.min() >= 0:
        return numbers, 0.0
    # The longest steps are pauses. In the mean of the others, bursts even out.
    forward = np.sort(steps[steps >= 0])
    step = forward[: max(len(forward) - 2 - len(forward) // 500, 1)].mean() if len(forward) else 0
    return numbers, next((each for each in (1.0, 1e-3, 1e-6) if step * each < 0.05), 1e-9)


def times_of_day(time: Column) -> Floats:
    """Return the seconds since midnight of each cell that has a time of day, else NaN."""
    seconds = np.full(len(time.numbers), np.nan)
    for row, word in time.words.items():
        if match := _TIME_OF_DAY.search(word):
            hours, minutes, rest = (float(part.replace(",", ".")) for part in match.groups())
            seconds[row] = 3600 * hours + 60 * minutes + rest
    known = np.isfinite(seconds)
    seconds[known] = np.unwrap(seconds[known], period=43_200)  # past midnight, or noon before PM
    return seconds
