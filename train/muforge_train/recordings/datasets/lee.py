"""Lee et al. 2019 (OpenBMI): a training and a test run, in structs such as `EEG_MI_train`."""

import re
from pathlib import Path

import numpy as np

from muforge_train.recordings.arrays.variables import Variables
from muforge_train.recordings.events import label_text
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.recording import Event, Recording
from muforge_train.recordings.units import settle_rate

_FIELDS = {"x", "t", "fs", "y_dec", "class", "chan"}


def subject_and_session(path: Path) -> tuple[str, str] | None:
    """The files are named like sess01_subj01_EEG_MI."""
    match = re.search(r"(sess\d\d)_(subj\d\d)_EEG_", path.stem)
    return (match[2], match[1]) if match else None


def read(variables: Variables, options: ReadOptions) -> Recording | None:
    """Join the continuous runs, with `t` as the cue's index, as MOABB takes it."""
    runs = {
        name: run
        for name, run in sorted(variables.items(), key=lambda item: item[0].endswith("test"))
        if isinstance(run, dict) and set(run) >= _FIELDS and options.variable in (None, name)
    }
    if not runs:
        return None
    first = next(iter(runs.values()))
    signal = np.concatenate([run["x"].T for run in runs.values()], axis=1, dtype=np.float32)
    channels = [label_text(name) for name in np.ravel(first["chan"])]
    recording = Recording(signal, settle_rate(float(first["fs"]), options), channels, unit="uV")
    start = 0
    for name, run in runs.items():
        classes = {
            label_text(code): label_text(text) for code, text in np.reshape(run["class"], (-1, 2))
        }
        part = next((part for part in ("train", "test") if name.endswith(part)), "")
        cues = zip(np.ravel(run["t"]), map(label_text, np.ravel(run["y_dec"])), strict=False)
        recording.events += [
            Event(start + int(t), classes.get(code, code), code=code, part=part) for t, code in cues
        ]
        start += len(run["x"])
        recording.breaks.append(start)
    recording.dataset = "Lee 2019"
    return recording
