"""BrainVision: a .vhdr header that names a file of samples and one of markers."""

import re
from pathlib import Path

import numpy as np

from muforge_train.errors import DataError
from muforge_train.recordings.formats.mne_objects import from_raw
from muforge_train.recordings.limits import check_file_size
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.recording import CUT_SHORT, Recording


def read(path: Path, options: ReadOptions) -> Recording:
    """Read the three files, as far as the samples are whole."""
    import mne

    header = path.read_text(encoding="latin1")
    if count := re.search(r"NumberOfChannels\s*=\s*(\d+)", header, re.IGNORECASE):
        check_file_size(int(count[1]) * 1000)
    marks = re.search(r"^MarkerFile\s*=\s*(\S.*)", header, re.MULTILINE)
    if marks and not any(f.is_file() for f in (path.parent / marks[1], path.with_suffix(".vmrk"))):
        raise DataError(f"Its marker file {marks[1]} is missing. Put it beside the header.")
    raw = mne.io.read_raw_brainvision(path)
    frame = len(raw.ch_names) * {"short": 2}.get(raw.orig_format, 4)
    points = re.search(r"DataPoints\s*=\s*(\d+)", header, re.IGNORECASE)
    is_cut = False
    if not re.search(r"DataFormat\s*=\s*ASCII", header, re.IGNORECASE):
        size = Path(raw.filenames[0]).stat().st_size
        is_cut = bool(size % frame) or size < frame * (int(points[1]) if points else 1)
        by_channel = re.search(r"DataOrientation\s*=\s*VECTORIZED", header, re.IGNORECASE)
        if is_cut and (by_channel or size < frame):
            raise DataError(f"{Path(raw.filenames[0]).name} is truncated. Copy or export it again.")
    # Comments are remarks beside the markers, unless there is nothing else, as in MNE's exports.
    texts = set(raw.annotations.description)
    if all(text.startswith(("Comment/", "New Segment/")) for text in texts):
        raw.annotations.rename({text: text.removeprefix("Comment/") for text in texts})
    volts = np.array([channel["range"] for channel in raw.info["chs"]])
    recording = from_raw(raw, options, volts)
    recording.notes += [CUT_SHORT] if is_cut else []
    return recording
