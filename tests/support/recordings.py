"""Small recordings with known content, and writers for the formats that no library here writes."""

import gzip
import struct
from itertools import groupby

import h5py
import mne
import numpy as np

CHANNELS = ["C3", "Cz", "C4"]
SFREQ = 100.0
CUES = [300 + 500 * n for n in range(8)]
CLASSES = ["left", "right"] * 4


def eeg(seed=0, channels=3, samples=4400):
    """Noise of 10 uV, different for each seed."""
    return np.random.default_rng(seed).normal(0, 10, (channels, samples)).round(2)


def windows_of(signal, cues=CUES, length=400):
    return np.stack([signal[:, cue : cue + length] for cue in cues])


def windows(trials):
    return trials.signals[..., trials.lead_samples :]


def class_of_each(trials):
    return [trials.classes[label] for label in trials.labels]


def raw_of(signal, channels=CHANNELS, sfreq=SFREQ, cues=CUES, labels=CLASSES, types="eeg"):
    raw = mne.io.RawArray(signal * 1e-6, mne.create_info(channels, sfreq, types), verbose="error")
    return raw.set_annotations(mne.Annotations(np.array(cues) / sfreq, 0, labels), verbose="error")


def save_fif(path, signal, **how):
    path.parent.mkdir(parents=True, exist_ok=True)
    raw_of(signal, **how).save(path, verbose="error")
    return path


def write_gdf(path, signal, channels, events, sfreq=250):
    """GDF 1.99 as in BCI Competition IV: int16 over +-100 uV, the lowest value for NaN."""
    count, samples = signal.shape
    fixed = bytearray(256)
    fixed[:8] = b"GDF 1.99"
    struct.pack_into("<H", fixed, 184, count + 1)
    struct.pack_into("<qIIH", fixed, 236, samples, 1, sfreq, count)

    def each(layout, value):
        return struct.pack(f"<{count}{layout}", *[value] * count)

    header = b"".join(name.encode().ljust(16) for name in channels) + bytes(86 * count)
    header += each("H", 4275) + each("d", -100) + each("d", 100)
    header += each("d", -32768) + each("d", 32767) + bytes(80 * count)
    header += each("I", 1) + each("I", 3) + bytes(32 * count)
    digital = np.nan_to_num(np.rint(signal * 327.675 - 0.5), nan=-32768).astype("<i2")
    onsets, codes = np.array(events).T
    table = b"\x03" + len(events).to_bytes(3, "little") + struct.pack("<f", sfreq)
    table += (onsets + 1).astype("<u4").tobytes() + codes.astype("<u2").tobytes()
    table += bytes(2 * len(events)) + np.full(len(events), 313, "<u4").tobytes()
    path.write_bytes(bytes(fixed) + header + digital.T.tobytes() + table)
    return path


def write_mat73(path, **arrays):
    """MATLAB's v7.3: HDF5 after a 512-byte header, with the axes reversed."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = np.atleast_2d(np.asarray(array, dtype=float)).T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def gzipped(path):
    packed = path.with_name(f"{path.name}.gz")
    packed.write_bytes(gzip.compress(path.read_bytes(), 1))
    path.unlink()
    return packed


def write_streams(path, *streams):
    """XDF of (type, channel names or count, rate, format, stamps, rows), in chunks of a second."""

    def chunk(tag, content):
        return b"\x04" + struct.pack("<IH", len(content) + 2, tag) + content

    def packed(row, form):
        if form == "string":
            return b"".join(b"\x01" + bytes([len(text)]) + text.encode() for text in row)
        return np.array(row, {"float32": "<f4", "double64": "<f8", "int32": "<i4"}[form]).tobytes()

    headers, chunks = [], []
    for number, (kind, channels, rate, form, stamps, rows) in enumerate(streams, 1):
        names = [] if isinstance(channels, int) else channels
        labels = "".join(f"<channel><label>{name}</label></channel>" for name in names)
        info = (
            f"<info><name>{kind} stream</name><type>{kind}</type><nominal_srate>{rate}"
            f"</nominal_srate><channel_count>{len(names) or channels}</channel_count>"
            f"<channel_format>{form}</channel_format><desc><channels>{labels}</channels></desc></info>"
        )
        headers.append(chunk(2, struct.pack("<I", number) + info.encode()))
        for second, own in groupby(zip(stamps, rows, strict=True), lambda pair: int(pair[0])):
            body = [b"\x08" + struct.pack("<d", time) + packed(row, form) for time, row in own]
            head = struct.pack("<IBI", number, 4, len(body))
            chunks.append((second, chunk(3, head + b"".join(body))))
    in_time = [content for _, content in sorted(chunks, key=lambda pair: pair[0])]
    first = chunk(1, b"<info><version>1.0</version></info>")
    path.write_bytes(b"".join([b"XDF:", first, *headers, *in_time]))
    return path


def write_xdf(path, signal, stamps, markers):
    """An XDF with a gyroscope stream, an EEG stream and (time, text) markers."""
    return write_streams(
        path,
        ("Gyro", ["x", "y", "z"], SFREQ, "float32", stamps[:50], signal.T[:50]),
        ("EEG", CHANNELS, SFREQ, "float32", stamps, signal.T),
        ("Markers", ["cue"], 0, "string", [t for t, _ in markers], [[m] for _, m in markers]),
    )


def write_edf(path, signals, annotations=(), starts=None, version="0"):
    """EDF in steps of 0.1 uV, of {name: (records of 1 s, samples)}. `starts` make it EDF+D."""
    rows = {name: np.rint(10 * values).astype("<i2") for name, values in signals.items()}
    count = len(next(iter(rows.values())))
    if annotations or starts is not None:
        lists = [
            f"+{start:.4f}\x14\x14\0" for start in (range(count) if starts is None else starts)
        ]
        for record, (onset, text) in enumerate(annotations):
            lists[record % count] += f"+{onset:.4f}\x14{text}\x14\0"
        content = b"".join(each.encode().ljust(80, b"\0") for each in lists)
        rows["EDF Annotations"] = np.frombuffer(content, "<i2").reshape(count, -1)
    kind = "EDF+D" if starts is not None else "EDF+C" if annotations else ""
    header = f"{version:168}01.01.2000.00.00{256 * (len(rows) + 1):<8}{kind:44}{count:<8}1       "
    header += f"{len(rows):<4}" + "".join(f"{name:16}" for name in rows) + " " * 80 * len(rows)
    header += "".join(f"{v:8}" * len(rows) for v in ("uV", "-3276.7", "3276.7", "-32767", "32767"))
    header += " " * 80 * len(rows) + "".join(f"{own.shape[1]:<8}" for own in rows.values())
    path.write_bytes(
        (header + " " * 32 * len(rows)).encode() + np.hstack([*rows.values()]).tobytes()
    )
    return path
