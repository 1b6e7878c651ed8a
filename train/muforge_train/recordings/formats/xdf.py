"""XDF files of the Lab Streaming Layer: one signal stream, and marker streams on the same clock."""

import logging
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np

from muforge_train.errors import DataError
from muforge_train.recordings.channels import is_marker, is_other_sensor
from muforge_train.recordings.events import add_annotation, set_events_from_samples
from muforge_train.recordings.limits import check_file_size
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.recording import Recording
from muforge_train.recordings.units import settle_rate, unit_named
from muforge_train.recordings.words import counted, key, listing

Stream = dict[str, Any]  # as pyxdf gives it


def read(path: Path, options: ReadOptions, _labels: object) -> Recording:
    """Read the EEG stream, with the events of its marker streams or its marker channel."""
    streams = [stream for stream in _load(path) if len(stream["time_stamps"])]
    markers = [stream for stream in streams if _is_marker_stream(stream)]
    stream = _signal_stream([s for s in streams if not _is_marker_stream(s)], options)
    sfreq = settle_rate(float(_text(stream["info"], "nominal_srate")), options)
    recording = Recording(np.array(stream["time_series"].T, dtype=np.float32, order="C"), sfreq)
    _describe_channels(recording, stream)
    stamps = stream["time_stamps"]
    recording.breaks = (np.flatnonzero(np.abs(np.diff(stamps)) > 0.25 + 1 / sfreq) + 1).tolist()
    if abs((effective := stream["info"]["effective_srate"]) - sfreq) > 0.02 * sfreq:
        recording.notes.append(f"It states {sfreq:g} Hz, and its stamps give {effective:.0f} Hz.")

    wanted = key(options.label_column or "")
    for marker in markers:
        if wanted in ("", key(_text(marker["info"], "name"))):
            _add_markers(recording, stamps, marker)
    for row, name in enumerate(recording.channels):
        if not recording.events and (key(name) == wanted or (not wanted and is_marker(name))):
            set_events_from_samples(recording, np.rint(recording.signal[row]), markers=True)
            recording.not_eeg.append(name)
    return recording


def _load(path: Path) -> list[Stream]:
    """pyxdf logs damage and reads on, so its log is what tells of it."""
    import pyxdf

    check_file_size(path.stat().st_size // 4)
    _check_chunks(path)
    logger, log = logging.getLogger("pyxdf"), BufferingHandler(10**6)
    logger.addHandler(log)
    try:
        streams: list[Stream] = pyxdf.load_xdf(path)[0]
    finally:
        logger.removeHandler(log)
    if any(record.levelno >= logging.ERROR for record in log.buffer):
        raise DataError("Some of its chunks are damaged. Copy or record it again.")
    return streams


def _check_chunks(path: Path) -> None:
    """Walk the chunks, since pyxdf allocates whatever number of samples one claims."""
    size = path.stat().st_size
    with path.open("rb") as file:
        if file.read(4) != b"XDF:":
            raise DataError("It does not begin as an XDF file does. Check its format.")
        while width := file.read(1):
            length = int.from_bytes(file.read(width[0]), "little")
            end, head = file.tell() + length, file.read(15)
            is_samples = head[:2] == b"\x03\x00" and len(head) > 6
            samples = int.from_bytes(head[7 : 7 + head[6]], "little") if is_samples else 0
            if end > size or length < 2 or samples > length:
                raise DataError("It is truncated or damaged within a chunk. Copy it again.")
            file.seek(end)


def _text(node: Any, name: str) -> str:
    return str((node.get(name) or [""])[0] or "")


def _is_marker_stream(stream: Stream) -> bool:
    info = stream["info"]
    return _text(info, "channel_format") == "string" or not float(_text(info, "nominal_srate"))


def _signal_stream(streams: list[Stream], options: ReadOptions) -> Stream:
    names = [_text(stream["info"], "name") for stream in streams]
    field, wanted = ("name", options.variable) if options.variable else ("type", "EEG")
    found = [stream for stream in streams if key(_text(stream["info"], field)) == key(wanted)]
    found = found or ([] if options.variable else streams)
    if len(found) != 1:
        raise DataError(f"Name its EEG stream with --variable. Its signals are: {listing(names)}.")
    return found[0]


def _describe_channels(recording: Recording, stream: Stream) -> None:
    try:
        channels = stream["info"]["desc"][0]["channels"][0]["channel"]
    except (TypeError, KeyError, IndexError):  # the description is optional
        return
    if len(channels) == len(recording.signal) and all(channels):
        recording.channels = [_text(c, "label") or _text(c, "name") for c in channels]
        for name, channel in zip(recording.channels, channels, strict=True):
            if is_other_sensor(_text(channel, "type")) or is_marker(_text(channel, "type")):
                recording.not_eeg.append(name)
            else:
                recording.unit = recording.unit or unit_named(_text(channel, "unit"))


def _add_markers(recording: Recording, stamps: Any, marker: Stream) -> None:
    times = marker["time_stamps"]
    samples = np.rint(np.interp(times, stamps, np.arange(len(stamps)))).astype(int)
    near = np.abs(stamps[samples] - times) <= 2 / recording.sfreq
    for sample, values, is_near in zip(samples, marker["time_series"], near, strict=True):
        if is_near:
            add_annotation(recording, int(sample), 0, str(values[0]))
    if not near.all():
        outside = counted(int((~near).sum()), "marker")
        recording.notes.append(f"Left out {outside} from times when no signal was recorded.")
