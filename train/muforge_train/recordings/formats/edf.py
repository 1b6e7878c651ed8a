"""EDF and BDF files, with EDF+'s annotations and gaps.

They are read here, as MNE resamples a slow marker channel, closes up the gaps of EDF+D, and keeps
the stated units to itself.
"""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from muforge_train.errors import DataError
from muforge_train.recordings.channels import is_counter, is_electrode, is_marker, is_other_sensor
from muforge_train.recordings.events import add_annotation
from muforge_train.recordings.limits import check_file_size
from muforge_train.recordings.markers import marker_rows, use_marker_channel
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.recording import CUT_SHORT, NotARecordingError, Recording
from muforge_train.recordings.timeline import (
    from_stretches,
    place_samples,
    read_counter,
    samples_at,
    spread_out,
)
from muforge_train.recordings.units import MICROVOLTS, settle_rate, unit_named
from muforge_train.recordings.words import counted

BLOCK = 256  # bytes of the fixed header, and of each signal's
# An onset, perhaps a duration, and texts that each end in 0x14.
_ANNOTATIONS = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14([^\0]*)")


@dataclass(frozen=True, eq=False)
class _Signal:
    name: str
    unit: str | None
    gain: float
    offset: float
    stored: NDArray[np.uint8]  # (records, samples of a record, bytes of a sample)

    @property
    def per_record(self) -> int:
        return int(self.stored.shape[1])

    def digital(self) -> NDArray[Any]:
        if self.stored.shape[2] == 2:
            return np.ascontiguousarray(self.stored).view("<i2").ravel()
        padded = np.zeros((*self.stored.shape[:2], 4), dtype=np.uint8)
        padded[..., 1:] = self.stored
        return np.asarray(padded.view("<i4").ravel() >> 8)

    def physical(self) -> NDArray[np.float64]:
        return np.asarray(self.digital() * self.gain + self.offset)


def read(path: Path, options: ReadOptions, _labels: object) -> Recording:
    """Read the whole records, at the rate of the EEG and with each channel in its stated unit."""
    fixed, signals, notes = _load(path)
    lists = [signal for signal in signals if signal.name.endswith("DF Annotations")]
    signals = [signal for signal in signals if signal not in lists]
    if not signals:
        raise NotARecordingError("It holds annotations and no signal.")
    record_s = _number(fixed[244:252]) or 1.0
    recording = _from_signals(signals, record_s, options)
    recording.notes += notes
    _annotate(recording, lists, record_s, has_gaps=fixed[195:197] == b"+D")
    for row in marker_rows(recording.channels, options):
        signal = signals[row]
        is_biosemi = signal.stored.shape[2] == 3 and signal.name.lower() in ("status", "trigger")
        codes = signal.digital() & 0x1FFFF if is_biosemi else signal.physical()
        use_marker_channel(recording, codes, recording.channels[row], bool(options.label_column))
    for signal in signals:
        counts = is_counter(signal.name) and signal.digital().size == recording.samples
        if counts and not recording.pauses:
            counter = read_counter(signal.physical())
            spread_out(recording, place_samples(recording.samples, recording.sfreq, None, counter))
    return recording


def require(size: int, needed: int) -> None:
    """Refuse a file that is too short for its header and one record."""
    if size < needed:
        raise DataError(
            f"It is truncated: it has {size:,} bytes, and its header calls for {needed:,}. "
            "Copy or export it again."
        )


def check_kind(path: Path, fixed: bytes) -> None:
    """Refuse a file whose suffix is another's. Emotiv writes a date where EDF has its version."""
    require(len(fixed), BLOCK)
    is_edf = re.fullmatch(rb"[ -~\0]{8}", fixed[:8]) and re.fullmatch(rb" *\d+[ \0]*", fixed[252:])
    kinds = {".gdf": fixed.startswith(b"GDF"), ".bdf": fixed[0] == 0xFF, ".edf": is_edf}
    suffix = next((suffix for suffix, fits in kinds.items() if fits), None)
    if suffix != path.suffix.lower():
        cure = f"Rename it to end in {suffix}." if suffix else "Check its format."
        raise DataError(f"It does not begin as a {path.suffix} file does. {cure}")


def _load(path: Path) -> tuple[bytes, list[_Signal], list[str]]:
    size, width = path.stat().st_size, 3 if path.suffix.lower() == ".bdf" else 2
    with path.open("rb") as file:
        fixed = file.read(BLOCK)
        check_kind(path, fixed)
        count = int(_number(fixed[252:256]))
        require(size, BLOCK * (count + 1))
        names, _, units, *ranges, _, per_record, _ = (
            [file.read(length) for _ in range(count)]
            for length in (16, 80, 8, 8, 8, 8, 8, 80, 8, 32)
        )
        edges = np.cumsum([0, *(int(_number(field)) for field in per_record)]).tolist()
        stated = int(_number(fixed[236:244]))  # -1 until the recording is stopped
        check_file_size(stated * edges[-1])
        require(size, file.tell() + edges[-1] * width)
        records, rest = divmod(size - file.tell(), edges[-1] * width)
        check_file_size(records * edges[-1])
        stored = np.fromfile(file, np.uint8, records * edges[-1] * width).reshape(
            records, -1, width
        )
    signals = []
    for row, name in enumerate(names):
        low, high, least, most = (_number(fields[row]) for fields in ranges)
        gain = ((high - low) or 1.0) / ((most - least) or 1.0)
        unit = unit_named(_text(units[row].replace(b"\x83\xca", b"u")))  # a mu in Shift JIS
        own = stored[:, edges[row] : edges[row + 1]]
        signals.append(_Signal(_text(name), unit, gain, low - least * gain, own))
    is_cut = records < stated or (rest and records != stated)
    return fixed, [s for s in signals if s.per_record], [CUT_SHORT] if is_cut else []


def _text(field: bytes) -> str:
    """EDF+ calls for UTF-8, and some amplifiers write Latin-1."""
    field = field.split(b"\0")[0].strip()
    try:
        return field.decode()
    except UnicodeError:
        return field.decode("latin1")


def _number(field: bytes) -> float:
    return float(_text(field).replace(",", ".") or 0)


def _from_signals(signals: list[_Signal], record_s: float, options: ReadOptions) -> Recording:
    """Bring the signals to the rate and the unit of the EEG."""
    likely = [
        s for s in signals if not is_other_sensor(s.name) and not is_marker(s.name)
    ] or signals
    unit = Counter(signal.unit for signal in likely).most_common(1)[0][0]
    per_record = max(signal.per_record for signal in likely if signal.unit == unit)
    samples = per_record * len(signals[0].stored)
    check_file_size(samples * len(signals))
    sfreq = settle_rate(per_record / record_s, options)
    recording = Recording(np.empty((len(signals), samples), dtype=np.float32), sfreq, unit=unit)
    repeats, seen = Counter(signal.name for signal in signals), Counter[str]()
    for row, signal in zip(recording.signal, signals, strict=True):
        values = signal.physical()
        if len(values) != samples:
            from scipy.signal import resample

            values = resample(values, samples)
        row[:] = values * (
            MICROVOLTS[signal.unit] / MICROVOLTS[unit] if signal.unit and unit else 1
        )
        name = f"{signal.name}-{seen[signal.name]}" if repeats[signal.name] > 1 else signal.name
        seen[signal.name] += 1
        recording.channels.append(name)
        # Beside channels in volts, one in no such unit is another sensor or has lost its unit.
        if unit and not signal.unit and not is_electrode(name):
            recording.not_eeg.append(name)
    return recording


def _annotate(recording: Recording, lists: list[_Signal], record_s: float, has_gaps: bool) -> None:
    """Each record's first annotation is empty, and gives the time at which the record starts."""
    if not lists:
        return
    firsts = (_ANNOTATIONS.match(record.tobytes()) for record in lists[0].stored)
    starts = np.array([float(m[1]) if m and m[3][:1] in b"\x14" else np.nan for m in firsts])
    if has_gaps:
        gaps = np.diff(starts) - record_s
        per_record = recording.samples // len(starts)
        after = np.flatnonzero(np.abs(gaps) > 0.75 / recording.sfreq).tolist()
        pauses = {(record + 1) * per_record: float(gaps[record]) for record in after}
        spread_out(recording, from_stretches(recording.samples, pauses))
    found = [
        (float(onset), float(duration or 0), _text(text))
        for signal in lists
        for onset, duration, texts in _ANNOTATIONS.findall(
            b"\0".join(record.tobytes() for record in signal.stored)
        )
        for text in texts.split(b"\x14")
        if text
    ]
    found.sort(key=lambda annotation: annotation[0])
    onsets = samples_at(recording, np.array([a[0] for a in found]) - np.nan_to_num(starts[0]))
    inside = (onsets > -1) & (onsets <= recording.samples)
    for row in np.flatnonzero(inside):
        _, duration_s, text = found[row]
        length = round(min(duration_s * recording.sfreq, recording.samples - onsets[row]))
        add_annotation(recording, round(onsets[row]), length, text.partition("@@")[0])
    if not inside.all():
        outside = counted(int((~inside).sum()), "event")
        recording.notes.append(f"Left out {outside} from times when no signal was recorded.")
