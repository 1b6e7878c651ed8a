"""XDF files of the Lab Streaming Layer: one signal stream, and marker streams on the same clock."""

import io
import logging
import re
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np

from muforge_train.errors import DataError
from muforge_train.recordings.amplifiers import unicorn_names
from muforge_train.recordings.channels import is_counter, is_marker, is_other_sensor
from muforge_train.recordings.events import label_text
from muforge_train.recordings.labels import Labels, place_events
from muforge_train.recordings.limits import check_file_size
from muforge_train.recordings.markers import use_marker_channel
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.recording import CUT_SHORT, Recording
from muforge_train.recordings.timeline import (
    Timeline,
    measure_pace,
    mend_stamps,
    place_samples,
    read_counter,
    samples_at,
    spread_out,
)
from muforge_train.recordings.units import settle_rate, unit_named
from muforge_train.recordings.words import key, listing

Stream = dict[str, Any]  # as pyxdf gives it


def read(path: Path, options: ReadOptions, _labels: object) -> Recording:
    """Read the EEG stream, with the events of its marker streams or its marker channel."""
    check_file_size(path.stat().st_size // 4)
    whole = _whole_chunks(path)
    streams = [stream for stream in _load(path, whole) if len(stream["time_stamps"])]
    markers = [stream for stream in streams if _is_marker_stream(stream)]
    stream = _signal_stream([s for s in streams if not _is_marker_stream(s)], options)
    recording, timeline = _read_signal(stream, options)
    if whole < path.stat().st_size:
        recording.notes.append(CUT_SHORT)

    wanted = key(options.label_column or "")
    chosen = [m for m in markers if wanted in ("", *map(key, (_name(m), *_described(m, "label"))))]
    rows = [
        row
        for row, name in enumerate(recording.channels)
        if (key(name) == wanted if wanted else is_marker(name))
    ]
    if wanted not in ("", "annotations") and not chosen and not rows:
        names = [*map(_name, markers), *filter(is_marker, recording.channels)]
        raise DataError(f"It has no markers {options.label_column}. It has: {listing(names)}.")
    for row in rows:
        use_marker_channel(recording, recording.signal[row], recording.channels[row], bool(wanted))
    spread_out(recording, timeline)
    _add_markers(recording, markers if wanted == "annotations" else chosen, wanted)
    return recording


def _load(path: Path, size: int) -> list[Stream]:
    """pyxdf logs damage and reads on, so its log is what tells of it."""
    import pyxdf

    logger, log = logging.getLogger("pyxdf"), BufferingHandler(10**6)
    logger.addHandler(log)
    source = path if size == path.stat().st_size else io.BytesIO(path.read_bytes()[:size])
    try:
        # Its own removal of jitter would smear a short dropout over the whole recording.
        with np.errstate(divide="ignore"):
            streams: list[Stream] = pyxdf.load_xdf(source, dejitter_timestamps=False)[0]
    finally:
        logger.removeHandler(log)
    if any(record.levelno >= logging.ERROR for record in log.buffer):
        raise DataError("Some of its chunks are damaged. Copy or record it again.")
    return streams


def _whole_chunks(path: Path) -> int:
    """Return where the whole chunks end. pyxdf allocates whatever number of samples one claims."""
    size, before, whole = path.stat().st_size, 4, 4
    with path.open("rb") as file:
        if file.read(4) != b"XDF:":
            raise DataError("It does not begin as an XDF file does. Check its format.")
        while width := file.read(1):
            length = int.from_bytes(file.read(width[0]), "little")
            end, head = file.tell() + length, file.read(15)
            is_samples = head[:2] == b"\x03\x00" and len(head) > 6
            samples = int.from_bytes(head[7 : 7 + head[6]], "little") if is_samples else 0
            if width[0] in (1, 4, 8) and (end > size or not head):
                break
            if width[0] not in (1, 4, 8) or length < 2 or samples > length:
                file.seek(whole - 1)
                last, rest = file.read(1), file.read()
                if rest.strip(b"\0"):
                    raise DataError("It is truncated or damaged within a chunk. Copy it again.")
                return before if last == b"\0" else whole  # a crash left zeros, perhaps in a chunk
            before, whole = whole, file.seek(end)
    return whole


def _text(node: Any, name: str) -> str:
    return str((node.get(name) or [""])[0] or "")


def _name(stream: Stream) -> str:
    return _text(stream["info"], "name")


def _described(stream: Stream, field: str) -> list[str]:
    """Return a field of each channel, or nothing: the description is optional."""
    try:
        channels = stream["info"]["desc"][0]["channels"][0]["channel"]
    except (TypeError, KeyError, IndexError):
        return []
    if len(channels) != len(stream["time_series"][0]) or not all(channels):
        return []
    return [_text(c, field) or (_text(c, "name") if field == "label" else "") for c in channels]


def _is_marker_stream(stream: Stream) -> bool:
    """Markers are text, or are called markers, or come far more seldom than any stated rate."""
    info, stamps = stream["info"], stream["time_stamps"]
    kind, rate = _text(info, "type"), float(_text(info, "nominal_srate") or 0)
    if _text(info, "channel_format") == "string" or is_marker(kind):
        return True
    seldom = len(stamps) > 1 and np.median(np.diff(stamps)) * rate > 10
    return key(kind) != "eeg" and bool(not rate or seldom or is_marker(_name(stream)))


def _signal_stream(streams: list[Stream], options: ReadOptions) -> Stream:
    if not streams:
        raise DataError("It has no samples of a signal: it is empty or truncated. Record it again.")
    field, wanted = ("name", options.variable) if options.variable else ("type", "EEG")
    found = [stream for stream in streams if key(_text(stream["info"], field)) == key(wanted)]
    found = found or ([] if options.variable else streams)
    if len(found) != 1:
        names = listing(map(_name, streams))
        raise DataError(f"Name its EEG stream with --variable. Its signals are: {names}.")
    return found[0]


def _read_signal(stream: Stream, options: ReadOptions) -> tuple[Recording, Timeline]:
    """Return the samples as they are stored, and their places in time."""
    series = stream["time_series"].T
    names = _described(stream, "label")
    if not any(names) and len(options.channels) != len(series):
        names = unicorn_names(series) or []
    counters = (read_counter(series[row]) for row, n in enumerate(names) if is_counter(n))
    counter = next((each for each in counters if each is not None), None)
    stamps = mend_stamps(stream["time_stamps"])
    stated = float(_text(stream["info"], "nominal_srate") or 0) or None
    pace = None if stamps is None else measure_pace(stamps, counter, stated or options.sfreq)
    measured = pace.rate if pace and pace.is_trusted and not options.sfreq else None
    sfreq = settle_rate(stated or measured, options)
    recording = Recording(np.array(series, dtype=np.float32, order="C"), sfreq, names)
    if pace and abs(pace.rate - sfreq) > 0.02 * sfreq:
        recording.notes.append(f"It states {sfreq:g} Hz, and its stamps give {pace.rate:.0f} Hz.")
    kinds, units = _described(stream, "type"), _described(stream, "unit")
    for name, kind, unit in zip(names, kinds, units, strict=False):
        if is_other_sensor(kind) or is_marker(kind):
            recording.not_eeg.append(name)
        else:
            recording.unit = recording.unit or unit_named(unit)
    timeline = place_samples(recording.samples, sfreq, stamps, counter)
    if timeline.clock is None:
        timeline.clock = stream["time_stamps"][0] + np.arange(timeline.positions[-1] + 1) / sfreq
    return recording, timeline


def _add_markers(recording: Recording, streams: list[Stream], wanted: str) -> None:
    """The events of marker streams come before those of a marker channel."""
    of_channel, recording.events = recording.events, []
    for stream in streams:
        labels = _marker_labels(stream, wanted)
        assert labels.onsets is not None
        place_events(recording, labels, samples_at(recording, labels.onsets, on_clock=True))
    if recording.events:
        recording.spare_events.append(of_channel)
    else:
        recording.events = of_channel


def _marker_labels(stream: Stream, wanted: str) -> Labels:
    series, times = np.array(stream["time_series"]).T, stream["time_stamps"]
    names = [key(name) for name in _described(stream, "label")] or [""] * len(series)
    if {"markertime", "currenttime"} <= set(names) and series.dtype == np.float64:
        # Emotiv's markers say how long after the event they were sent.
        late = series[names.index("currenttime")] - series[names.index("markertime")]
        times = times - np.where((late > 0) & (late < 10), late, 0)

    def rank(row: int) -> tuple[bool, ...]:
        values, name = len(np.unique(series[row])), names[row]
        is_time = bool(re.search("time|index|duration", name))
        is_named = is_marker(name) or name in ("value", "label", "code")
        return not wanted or name != wanted, is_time, not 1 < values < len(times), not is_named

    first, *others = (series[row] for row in sorted(range(len(series)), key=rank))
    rate = float(_text(stream["info"], "nominal_srate") or 0)
    rows = np.arange(len(times))
    if len(times) > 1 and rate >= 10 and np.median(np.diff(times)) * rate < 1.5:
        # It sends all the time, as a marker channel does: an event is a change from what it held.
        rows = rows[np.r_[True, first[1:] != first[:-1]]]
        rows = rows[[label_text(value) != "0" for value in first[rows]]]
    values, *more = ([label_text(value) for value in row[rows]] for row in (first, *others))
    return Labels(_name(stream), values, times[rows], scale="clock", others=tuple(more))
