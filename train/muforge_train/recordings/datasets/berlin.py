"""The Berlin BCI group's `cnt`, `mrk` and `nfo`: BCI Competition III set IVa, and IV set 1."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from muforge_train.recordings.arrays.variables import Variables
from muforge_train.recordings.events import label_text
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.recording import UNLABELLED, Event, Recording
from muforge_train.recordings.units import settle_rate

_NAME = "a Berlin BCI recording"
_STEM = re.compile(r"data_set_IV[abc]_(a[a-z])|BCICIV_(calib|eval)_ds1([a-g])", re.IGNORECASE)


def subject_and_session(path: Path) -> tuple[str, str] | None:
    """The files are named like data_set_IVa_aa and BCICIV_calib_ds1a."""
    match = _STEM.search(path.stem)
    return (match[1] or match[3], match[2] or "") if match else None


def label_file(path: Path) -> Path | None:
    """The classes of set IVa's test trials were published apart, as true_labels_aa.mat."""
    if not (match := _STEM.search(path.stem)) or not match[1]:
        return None
    folders = (path.parent, path.parent / "true_labels", path.absolute().parent.parent)
    files = (folder / f"true_labels_{match[1]}.mat" for folder in folders)
    return next((file for file in files if file.is_file()), None)


def read(variables: Variables, options: ReadOptions) -> Recording | None:
    """`cnt` is in tenths of a microvolt, and `mrk.pos` counts from 1."""
    info, marks = variables.get("nfo"), variables.get("mrk", {})
    if "cnt" not in variables or not isinstance(info, dict) or not {"fs", "clab"} <= set(info):
        return None
    names = [label_text(name) for name in np.ravel(info["clab"])]
    counts = np.asarray(variables["cnt"])
    if counts.shape[1:] != (len(names),) or np.ndim(marks.get("y", ())) > 1:
        return None
    signal = np.array(counts.T, dtype=np.float32, order="C")
    recording = Recording(signal, settle_rate(float(info["fs"]), options), names, dataset=_NAME)
    if counts.dtype.kind == "i" and not options.unit:
        recording.signal *= np.float32(0.1)
        recording.unit = "uV"
    classes = np.ravel(marks.get("className", info.get("classes", [])))
    recording.classes = tuple(label_text(name) for name in classes)
    recording.label_file = "the competition's file of true labels"
    codes = [label_text(code) or UNLABELLED for code in np.ravel(marks.get("y", []))]
    for position, code in zip(np.ravel(marks.get("pos", [])), codes, strict=True):
        part = "" if UNLABELLED not in codes else "test" if code == UNLABELLED else "train"
        recording.events.append(Event(int(position) - 1, code, part=part))
    return recording


def complete(recording: Recording, _stem: str) -> None:
    """Name the classes, which are numbered 1 and 2, or else -1 and 1."""
    if recording.dataset != _NAME:
        return
    labels = {event.label for event in recording.events} - {UNLABELLED}
    codes = ["-1", "1"] if "-1" in labels else [str(n + 1) for n in range(len(recording.classes))]
    names = dict(zip(codes, recording.classes, strict=False))
    if labels <= set(names):
        recording.events = [
            replace(e, label=names.get(e.label, e.label), code=e.label) for e in recording.events
        ]
    else:
        recording.classes = ()
