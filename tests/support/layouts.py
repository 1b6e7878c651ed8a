"""One known session, and a writer for each layout in which amplifiers and labs would store it."""

from dataclasses import dataclass
from functools import partial

import mne
import numpy as np
from openpyxl import Workbook
from scipy.io import savemat

from muforge_train.recordings.amplifiers import UNICORN
from support.recordings import gzipped, raw_of, write_edf, write_gdf, write_streams

RATE = 250
NAMES = UNICORN.electrodes.split()
SPIKE_UV = 90


@dataclass
class Session:
    """Eight channels. The first has a spike at each cue: upward for class 1, downward for 2."""

    signal: np.ndarray
    cues: np.ndarray
    codes: np.ndarray
    kept: np.ndarray  # the samples that a lossy link delivers
    offset: int  # of counters and clocks
    burst: int  # samples that arrive together

    @property
    def samples(self):
        return self.signal.shape[1]

    @property
    def times(self):
        return np.arange(self.samples) / RATE

    @property
    def arrivals(self):
        """Unix time at which each sample's burst was complete."""
        last = np.arange(self.samples) // self.burst * self.burst + self.burst - 1
        return 1.7e9 + self.offset + last / RATE + np.arange(self.samples) % self.burst * 1e-6

    @property
    def counter(self):
        return np.arange(self.samples) + self.offset

    @property
    def marker(self):
        values = np.zeros(self.samples)
        values[self.cues] = self.codes
        return values

    def trials(self, before=50, after=200):
        return np.stack([self.signal[:, cue - before : cue + after] for cue in self.cues])


def make_session(seed, loss=0.0, dropout=0, offset=0, burst=1, trials=4, trial_s=2):
    """`loss` is the share of packets lost, and `dropout` the length of one longer gap."""
    rng = np.random.default_rng(seed)
    samples = (trials * trial_s + 4) * RATE
    cues = RATE + trial_s * RATE * np.arange(trials) + rng.integers(0, 50, trials)
    codes = np.arange(trials) % 2 + 1
    signal = rng.normal(0, 8, (8, samples)).round(1)
    signal[0, cues] = SPIKE_UV * (3 - 2 * codes)
    packet = np.arange(samples) // burst
    lost = rng.random(samples) < loss
    lost[packet[cues[1] + 60 : cues[1] + 60 + dropout]] = True
    lost[[0, 1, *packet[cues], *packet[-3 * burst :]]] = False
    return Session(signal, cues, codes, np.flatnonzero(~lost[packet]), offset, burst)


def _text(path, header, columns, rows=slice(None), delimiter=","):
    cells = [
        np.char.mod("%.15g", c) if c.dtype.kind != "U" else c for c in map(np.asarray, columns)
    ]
    lines = (delimiter.join(row) for row in np.array(cells).T[rows])
    path.write_text("\n".join([*header, *lines]) + "\n")
    return path


def _events(path, heading, times, s):
    return _text(path, [f"{heading},trial_type"], [times, s.codes])


def _time_of_day(s):
    stamps = (s.arrivals * 1000).round().astype("datetime64[ms]")
    return np.char.replace(np.datetime_as_string(stamps), "T", " ")


def brainflow_rows(s, rows=24, first=1, counter=0, time=-2, marker=-1, channels=8):
    data = np.zeros((rows, s.samples))
    data[first : first + channels] = np.resize(s.signal, (channels, s.samples))
    data[counter], data[time], data[marker] = s.counter % 256, s.arrivals, s.marker
    return data[:, s.kept]


def brainflow(folder, s, **board):
    return _text(folder / "a.csv", [], brainflow_rows(s, **board), delimiter="\t")


def brainflow_array(folder, s):
    np.save(folder / "a.npy", brainflow_rows(s))
    return folder / "a.npy"


def openbci_5(folder, s, has_header=True):
    names = ["Sample Index", *(f"EXG Channel {n}" for n in range(8)), *["Other"] * 13]
    header = ["%OpenBCI Raw EXG Data", "%Number of channels = 8", "%Sample Rate = 250 Hz"]
    header.append(", ".join([*names, "Timestamp", "Marker Channel", "Timestamp (Formatted)"]))
    columns = [*brainflow_rows(s), _time_of_day(s)[s.kept]]
    return _text(folder / "a.txt", header * has_header, columns, delimiter=", ")


def openbci_decimal_comma(folder, s):
    numbers = np.char.replace(np.char.mod("%.2f", [*s.signal, *s.signal[:3] * 0]), ".", ",")
    columns = [s.counter % 256, *numbers, [text[11:] for text in _time_of_day(s)]]
    _events(folder / "a_events.csv", "onset", s.cues / RATE, s)
    header = ["%OpenBCI Raw EEG Data", "%Sample Rate = 250.0 Hz"]
    return _text(folder / "a.txt", header, columns, s.kept, ", ")


def unicorn_rows(s):
    ones = np.ones(s.samples)
    return np.array([*s.signal, *s.signal[2:] / 100, 73.3 * ones, s.counter, ones])


def unicorn(folder, s, has_header=True):
    names = [f"EEG {n + 1}" for n in range(8)]
    names += [f"{sensor} {axis}" for sensor in ("Accelerometer", "Gyroscope") for axis in "XYZ"]
    header = ",".join([*names, "Battery Level", "Counter", "Validation Indicator"])
    _events(folder / "a_events.csv", "onset", s.cues / RATE, s)
    return _text(folder / "a.csv", [header] * has_header, unicorn_rows(s), s.kept)


def stamps_in_ms(folder, s):
    """No counter: only the stamps show the losses, and the events are on their clock."""
    cues_ms = (1.7e9 + s.offset + s.cues / RATE) * 1000
    _events(folder / "a_events.csv", "START TIME", cues_ms.round(), s)
    header = ["Sample rate: 250", ",".join(["Timestamp", *NAMES])]
    return _text(folder / "a.csv", header, [(s.arrivals * 1000).round(), *s.signal], s.kept)


def plain(folder, s):
    _events(folder / "a_events.csv", "onset", s.cues / RATE, s)
    return _text(
        folder / "a.csv", [",".join(["time", *NAMES])], [s.times + s.offset, *s.signal], s.kept
    )


def workbook(folder, s):
    book = Workbook(write_only=True)
    book.create_sheet("About").append(["Recorded on Monday"])
    sheet = book.create_sheet("EEG")
    sheet.append(["time", *NAMES, "marker"])
    for row in np.array([s.times, *s.signal, s.marker]).T[s.kept].tolist():
        sheet.append(row)
    book.save(folder / "a.xlsx")
    return folder / "a.xlsx"


def openvibe(folder, s):
    """Stimulations stand in the first row of a buffer, beside the trial's start."""
    cells = np.full((3, s.samples), "", dtype="U40")
    for cue, code in zip(s.cues, s.codes, strict=True):
        row = s.kept[np.searchsorted(s.kept, cue // 32 * 32)]
        cells[:, row] = f"768:{768 + code}", f"{row / RATE:.5f}:{cue / RATE:.5f}", "0:0"
    header = ",".join(["Time:250Hz", "Epoch", *NAMES, "Event Id", "Event Date", "Event Duration"])
    columns = [s.times, np.arange(s.samples) // 32, *s.signal, *cells]
    return _text(folder / "a.csv", [header], columns, s.kept)


def xdf(folder, s, markers="text", is_unicorn=False):
    stamps, times = s.arrivals - 1.7e9, s.offset + s.cues / RATE
    rows, names = (unicorn_rows(s), 17) if is_unicorn else (s.signal, NAMES)
    emotiv = np.c_[times + 1.7e9, s.codes, times + 1.7e9 + 0.25]
    stream = {
        "text": (1, 0, "string", times, s.codes.astype(str)[:, None]),
        "rate": (1, RATE, "int32", times, s.codes[:, None]),
        "dense": (1, RATE, "int32", s.offset + s.times, s.marker[:, None]),
        "emotiv": (
            ["MarkerTime", "MarkerValue", "CurrentTime"],
            0,
            "double64",
            times + 0.25,
            emotiv,
        ),
    }[markers]
    eeg = ("Data" if is_unicorn else "EEG", names, RATE, "float32", stamps[s.kept], rows.T[s.kept])
    return write_streams(folder / "a.xdf", eeg, ("Markers", *stream))


def _records(rows, names):
    whole = len(rows[0]) // RATE * RATE
    return {name: row[:whole].reshape(-1, RATE) for name, row in zip(names, rows, strict=True)}


def emotiv_edf(folder, s):
    rows = np.array([s.counter % 256, *s.signal, s.marker])[:, s.kept]
    return write_edf(
        folder / "a.edf", _records(rows, ["COUNTER", *NAMES, "MARKER"]), version="20160817"
    )


def edf_with_fast_marker(folder, s):
    marker = np.repeat(s.marker, 2).reshape(-1, 2 * RATE)
    return write_edf(folder / "a.edf", _records(s.signal, NAMES) | {"Marker": marker})


def edf_with_gaps(folder, s):
    pauses = np.arange(s.samples // RATE) // 3 * (0.3 + s.offset % 50)
    onsets = 0.5 + s.cues / RATE + pauses[s.cues // RATE]
    starts = 0.5 + np.arange(len(pauses)) + pauses
    annotations = list(zip(onsets, s.codes, strict=True))
    return write_edf(folder / "a.edf", _records(s.signal, NAMES), annotations, starts)


def bids(folder, s):
    (folder / "sub-01/eeg").mkdir(parents=True)
    columns = [s.cues / RATE, ["stimulus"] * len(s.cues), s.codes]
    _text(folder / "task-mi_events.tsv", ["onset\ttrial_type\tvalue"], columns, delimiter="\t")
    (folder / "task-rest_events.tsv").write_text("onset\ttrial_type\n1\trest\n")
    return write_edf(folder / "sub-01/eeg/sub-01_task-mi_eeg.edf", _records(s.signal, NAMES))


def gdf(folder, s):
    return write_gdf(folder / "a.gdf", s.signal, NAMES, np.c_[s.cues, 768 + s.codes])


def exported(folder, s, suffix):
    raw = raw_of(s.signal, NAMES, RATE, s.cues, s.codes.astype(str))
    raw.export(folder / f"a{suffix}", verbose="error")
    return folder / f"a{suffix}"


def fif_with_events(folder, s):
    info = mne.create_info(NAMES, RATE, "eeg")
    raw = mne.io.RawArray(s.signal * 1e-6, info, first_samp=s.offset, verbose="error")
    raw.save(folder / "a_raw.fif", verbose="error")
    mne.write_events(folder / "a-eve.fif", np.c_[s.cues + s.offset, 0 * s.cues, s.codes])
    return folder / "a_raw.fif"


def _mat(path, **variables):
    savemat(path, variables)
    return path


def cells(values):
    array = np.empty(len(values), dtype=object)
    for index, value in enumerate(values):
        array[index] = value
    return array


def structs(**fields):
    return np.rec.fromarrays([cells(values) for values in fields.values()], names=list(fields))


def eeglab(folder, s, is_cut=False):
    data, latencies = s.signal, s.cues + 1.0
    if is_cut:
        data, latencies = s.trials().transpose(1, 2, 0), 51.0 + 250 * np.arange(len(s.cues))
    eeg = {"data": data, "srate": RATE, "nbchan": 8, "trials": len(s.cues) if is_cut else 1}
    eeg |= {"xmin": -0.2 * is_cut, "chanlocs": structs(labels=NAMES)}
    return _mat(folder / "a.mat", EEG=eeg | {"event": structs(type=s.codes, latency=latencies)})


def fieldtrip(folder, s):
    """Its trials differ in where they start and end."""
    spans = [np.arange(-50 - n, 200 + 2 * n) for n in range(len(s.cues))]
    data = {"label": cells(NAMES), "fsample": RATE, "time": cells([n / RATE for n in spans])}
    data["trial"] = cells([s.signal[:, cue + n] for cue, n in zip(s.cues, spans, strict=True)])
    return _mat(folder / "a.mat", ft=data | {"trialinfo": np.c_[np.arange(len(spans)), s.codes]})


def fieldtrip_continuous(folder, s):
    data = {"label": cells(NAMES), "time": cells([s.times]), "trial": cells([s.signal])}
    data["sampleinfo"] = [s.offset + 1, s.offset + s.samples]
    events = structs(type=["trigger"] * len(s.cues), sample=s.cues + s.offset + 1, value=s.codes)
    return _mat(folder / "a.mat", data=data, event=events)


def epochs_in_ms(folder, s):
    times = np.arange(-50, 200) * 1000 / RATE
    return _mat(folder / "a.mat", X=s.trials(), y=s.codes, fs=RATE, times=times)


def berlin(folder, s, is_iva=True):
    counts, info = np.rint(s.signal.T * 10).astype("i2"), {"fs": RATE, "clab": cells(NAMES)}
    if not is_iva:
        marks, info["classes"] = {"pos": s.cues + 1, "y": 2 * s.codes - 3}, cells(["left", "right"])
        return _mat(folder / "BCICIV_calib_ds1a.mat", cnt=counts, mrk=marks, nfo=info)
    given = np.r_[s.codes[:-2], np.nan, np.nan]
    marks = {"pos": s.cues + 1, "y": given, "className": cells(["left", "right"])}
    _mat(folder / "true_labels_aa.mat", true_y=s.codes, test_idx=len(given) - np.array([1, 0]))
    return _mat(folder / "data_set_IVa_aa.mat", cnt=counts, mrk=marks, nfo=info)


def cho(folder, s):
    hands = {f"imagery_{h}": np.hstack(s.trials()[n::2]) for n, h in enumerate(["left", "right"])}
    event = np.tile(np.arange(250) == 50, len(s.cues) // 2).astype("u1")
    bad = {"bad_trial_idx_mi": cells([np.empty(0), np.array([2])])}
    fields = {"imagery_event": event, "srate": RATE, "bad_trial_indices": bad}
    return _mat(folder / "s01.mat", eeg=hands | fields)


def lee(folder, s):
    half, runs = s.cues[len(s.cues) // 2] - 100, {}
    for name, first, end in (("train", 0, half), ("test", half, s.samples)):
        own = (s.cues >= first) & (s.cues < end)
        run = {"x": s.signal.T[first:end], "t": s.cues[own] - first, "y_dec": 3 - s.codes[own]}
        classes = np.array([["1", "right"], ["2", "left"]], dtype=object)
        runs[f"EEG_MI_{name}"] = run | {"fs": RATE, "chan": cells(NAMES), "class": classes}
    return _mat(folder / "sess01_subj01_EEG_MI.mat", **runs)


def gtec(folder, s):
    trig = np.convolve(s.marker, np.ones(300))[: s.samples]
    return _mat(
        folder / "P1_pre_training.mat", y=s.signal.T, fs=RATE, trig=np.where(trig == 2, -1, trig)
    )


LOSSY = {
    "BrainFlow": brainflow,
    "BrainFlow, Unicorn": partial(brainflow, rows=19, first=0, counter=15),
    "BrainFlow array": brainflow_array,
    "OpenBCI 5": openbci_5,
    "OpenBCI 5, no header": partial(openbci_5, has_header=False),
    "OpenBCI, decimal comma": openbci_decimal_comma,
    "Unicorn": unicorn,
    "Unicorn, no header": partial(unicorn, has_header=False),
    "stamps in ms": stamps_in_ms,
    "plain": plain,
    "gzipped": lambda folder, s: gzipped(plain(folder, s)),
    "workbook": workbook,
    "OpenViBE": openvibe,
    "XDF": xdf,
    "XDF, Unicorn": partial(xdf, is_unicorn=True),
    **{f"XDF, {kind} markers": partial(xdf, markers=kind) for kind in ("rate", "dense", "emotiv")},
    "Emotiv EDF": emotiv_edf,
}
WHOLE = {  # these have no way to show a lost sample
    "EDF, fast marker": edf_with_fast_marker,
    "EDF+D": edf_with_gaps,
    "BIDS": bids,
    "GDF": gdf,
    **{suffix: partial(exported, suffix=suffix) for suffix in (".bdf", ".vhdr", ".set")},
    "FIF": fif_with_events,
    "EEGLAB": eeglab,
    "EEGLAB epochs": partial(eeglab, is_cut=True),
    "FieldTrip": fieldtrip,
    "FieldTrip, continuous": fieldtrip_continuous,
    "epochs in ms": epochs_in_ms,
    "Competition III IVa": berlin,
    "Competition IV 1": partial(berlin, is_iva=False),
    "Cho": cho,
    "Lee": lee,
    "g.tec": gtec,
}
