"""GDF files. The header is read first, for the units and for the faults that MNE reads past."""

import struct
import tempfile
from pathlib import Path

import numpy as np

from muforge_train.recordings.channels import is_electrode
from muforge_train.recordings.formats.edf import BLOCK, check_kind, require
from muforge_train.recordings.formats.mne_objects import from_raw
from muforge_train.recordings.limits import check_file_size
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.recording import CUT_SHORT, Recording
from muforge_train.recordings.units import MICROVOLTS

_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 8, 8: 8, 16: 4, 17: 8}
_VOLTS = {4274: 1e-3, 4275: 1e-6}  # by the code of a unit, from version 1.9


def read(path: Path, options: ReadOptions) -> Recording:
    """Read the file with each channel in its stated unit."""
    size = path.stat().st_size
    with path.open("rb") as file:
        fixed = file.read(BLOCK)
        check_kind(path, fixed)
        count = struct.unpack_from("<H", fixed, 252)[0]
        require(size, BLOCK * (count + 1))
        channels = file.read(BLOCK * count)
    fields = struct.unpack_from(f"<{2 * count}I", channels, 216 * count)
    samples, kinds = fields[:count], fields[count:]
    length = sum(n * _TYPE_BYTES.get(kind, 0) for n, kind in zip(samples, kinds, strict=True))
    stated = struct.unpack_from("<q", fixed, 236)[0]
    check_file_size(stated * sum(samples))
    if float(fixed[4:8]) < 1.9:
        start = struct.unpack_from("<q", fixed, 184)[0]
        volts = [1e-6 if channels[96 * count + 8 * i :][:2] == b"uV" else 1 for i in range(count)]
    else:
        start = BLOCK * struct.unpack_from("<H", fixed, 184)[0]
        volts = [
            _VOLTS.get(code, 1) for code in struct.unpack_from(f"<{count}H", channels, 102 * count)
        ]
    require(size, start + length)
    whole = (size - start) // length
    if 0 < stated <= whole:
        return _read_whole(path, options, volts)
    content = bytearray(path.read_bytes()[: start + whole * length])
    struct.pack_into("<q", content, 236, whole)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, path.name).write_bytes(content + b"\x01" + bytes(7))  # a table of no events
        recording = _read_whole(Path(folder, path.name), options, volts)
    recording.notes.append(f"{CUT_SHORT} Its events, which GDF keeps at the end, are lost.")
    return recording


def _read_whole(path: Path, options: ReadOptions, volts: list[float]) -> Recording:
    import mne

    raw = mne.io.read_raw_gdf(path, stim_channel=False)
    recording = from_raw(raw, options, np.array(volts, dtype=np.float64), unit_is_stated=False)
    # Beside channels in uV or mV, one in no such unit is another sensor or has lost its unit.
    for row, name in enumerate(raw.ch_names):
        if volts[row] == 1 and recording.unit:
            recording.signal[row] *= MICROVOLTS[recording.unit] / 1e6
            recording.not_eeg += [] if is_electrode(name) else [name]
    return recording
