"""Small recordings with known content, and writers for the formats that no library here writes."""

import struct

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


def write_xdf(path, signal, stamps, markers):
    """An XDF with a gyroscope stream, an EEG stream and (time, text) markers."""

    def chunk(tag, content):
        return b"\x04" + struct.pack("<IH", len(content) + 2, tag) + content

    def stream(number, kind, channels, rate, form, samples):
        labels = "".join(f"<channel><label>{name}</label></channel>" for name in channels)
        info = (
            f"<info><name>{kind} stream</name><type>{kind}</type><nominal_srate>{rate}"
            f"</nominal_srate><channel_count>{len(channels)}</channel_count><channel_format>{form}"
            f"</channel_format><desc><channels>{labels}</channels></desc></info>"
        )
        body = b"".join(b"\x08" + struct.pack("<d", time) + values for time, values in samples)
        number = struct.pack("<I", number)
        count = b"\x04" + struct.pack("<I", len(samples))
        return chunk(2, number + info.encode()) + chunk(3, number + count + body)

    rows = [(t, row.astype("<f4").tobytes()) for t, row in zip(stamps, signal.T, strict=True)]
    texts = [(t, b"\x01" + bytes([len(text)]) + text.encode()) for t, text in markers]
    path.write_bytes(
        b"XDF:"
        + chunk(1, b"<info><version>1.0</version></info>")
        + stream(1, "Gyro", ["x", "y", "z"], SFREQ, "float32", rows[:50])
        + stream(2, "EEG", CHANNELS, SFREQ, "float32", rows)
        + stream(3, "Markers", ["cue"], 0, "string", texts)
    )
    return path
