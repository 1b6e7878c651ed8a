"""EDF, BDF and GDF files. The header is checked first, for the faults that MNE reads past."""

import struct
from pathlib import Path

import numpy as np

from muforge_train.errors import DataError
from muforge_train.recordings.channels import is_electrode
from muforge_train.recordings.formats.mne_objects import from_raw
from muforge_train.recordings.limits import check_file_size
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.recording import Recording
from muforge_train.recordings.units import MICROVOLTS

_BLOCK = 256  # bytes of the fixed header, and of each channel's
_GDF_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 8, 8: 8, 16: 4, 17: 8}


def read(path: Path, options: ReadOptions) -> Recording:
    """Read the file with each channel in its stated unit."""
    import mne

    _check_header(path)
    suffix = path.suffix.lower()
    # MNE takes a stimulus channel's digital values, which is right for BioSemi's Status alone.
    stimulus = "auto" if suffix == ".bdf" else False
    encoding = {} if suffix == ".gdf" else {"encoding": "latin1"}
    raw = mne.io.read_raw(path, stim_channel=stimulus, **encoding)
    texts = [_as_unicode(text) for text in raw.annotations.description]
    raw.annotations.rename(dict(zip(raw.annotations.description, texts, strict=True)))
    volts = np.asarray(raw._raw_extras[0]["units"])  # MNE has no public record of these
    in_volts = [name for name, unit in raw._orig_units.items() if unit == "V"]
    recording = from_raw(raw, options, volts, unit_is_stated=bool(in_volts))
    # Beside channels in uV or mV, one in no such unit is another sensor or has lost its unit.
    for row, name in enumerate(raw.ch_names):
        if volts[row] == 1 and name not in in_volts and recording.unit in ("uV", "mV"):
            recording.signal[row] *= MICROVOLTS[recording.unit or "uV"] / 1e6
            recording.not_eeg += [] if is_electrode(name) else [name]
    return recording


def _as_unicode(text: str) -> str:
    """EDF+ calls for UTF-8, and some amplifiers write Latin-1."""
    try:
        return text.encode("latin1").decode()
    except UnicodeError:
        return text


def _check_header(path: Path) -> None:
    """Refuse a file that is too large, shorter than its header says, or has gaps in time."""
    size = path.stat().st_size
    with path.open("rb") as file:
        fixed = file.read(_BLOCK)
        _require(size, _BLOCK)
        gdf = fixed.startswith(b"GDF")
        suffix = ".gdf" if gdf else {b"0": ".edf", b"\xff": ".bdf"}.get(fixed[:1])
        if suffix != path.suffix.lower():
            cure = f"Rename it to end in {suffix}." if suffix else "Check its format."
            raise DataError(f"It does not begin as a {path.suffix} file does. {cure}")
        count = struct.unpack_from("<H", fixed, 252)[0] if gdf else _number(fixed[252:256])
        _require(size, _BLOCK * (count + 1))
        channels = file.read(_BLOCK * count)
    if gdf:
        records = struct.unpack_from("<q", fixed, 236)[0]
        fields = struct.unpack_from(f"<{2 * count}I", channels, 216 * count)
        samples = list(fields[:count])
        widths = [_GDF_TYPE_BYTES.get(kind, 0) for kind in fields[count:]]
    else:
        records = _number(fixed[236:244])  # -1 while recording
        samples = [_number(channels[216 * count + 8 * i :][:8]) for i in range(count)]
        widths = [3 if suffix == ".bdf" else 2] * count
    lengths = [number * width for number, width in zip(samples, widths, strict=True)]
    check_file_size(records * sum(samples))
    _require(size, _BLOCK * (count + 1) + max(records, 1) * sum(lengths))
    if not gdf and fixed[195:197] == b"+D":
        _check_no_gaps(path, channels, lengths, record_s=float(fixed[244:252]))


def _number(field: bytes) -> int:
    return int(field.split(b"\0")[0])


def _require(size: int, needed: int) -> None:
    if size < needed:
        raise DataError(
            f"It is truncated: it has {size:,} bytes, and its header calls for {needed:,}. "
            "Copy or export it again."
        )


def _check_no_gaps(path: Path, channels: bytes, lengths: list[int], record_s: float) -> None:
    """MNE joins the records of a discontinuous EDF+, which would misplace every later event."""
    count = len(lengths)
    index = next(i for i in range(count) if b"DF Annotations" in channels[16 * i : 16 * i + 16])
    last = (path.stat().st_size - _BLOCK * (count + 1)) // sum(lengths) - 1
    starts = []
    with path.open("rb") as file:
        for record in (0, last):
            file.seek(_BLOCK * (count + 1) + record * sum(lengths) + sum(lengths[:index]))
            starts.append(float(file.read(lengths[index]).split(b"\x14")[0]))
    if starts[1] - starts[0] > last * record_s + 0.01:
        raise DataError(
            "It is a discontinuous EDF+ file with gaps in time. Export each stretch as a "
            "continuous file (EDF+C)."
        )
