"""Time and peak memory of reading 1, 2, 5 and 10 times the eegmmidb files in MUFORGE_FIXTURES.

Run `python -m benchmarks.loading`. Each size is read and split in a process of its own. It fails
if time does not grow linearly, or if memory exceeds twice the trials plus the cost of reading a
single file, the interpreter included.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.results import Column, Row, Table, new_parser
from benchmarks.runs import fixtures
from muforge_train.recordings import read_split, read_trials

SCALES = (1, 2, 5, 10)
MAX_SLOWDOWN = 1.5  # of the time per file, from the smallest size to the largest
TABLE = Table(
    "loading", "files", [Column("CPU s"), Column("trials, MB", ",.0f"), Column("peak, MB", ",.0f")]
)


def copy_subjects(source: Path, target: Path, copy: int) -> None:
    """Write the files under other subjects' names, with noise so that none is a duplicate."""
    rng = np.random.default_rng(copy)
    for number, folder in enumerate(sorted(source.iterdir()), 1):
        subject = f"S{copy * 15 + number:03}"
        (target / subject).mkdir()
        for file in folder.glob("*.edf"):
            content = bytearray(file.read_bytes())
            signals, records = int(content[252:256]), int(content[236:244])
            samples = np.frombuffer(content, "<i2", offset=256 * (signals + 1)).reshape(records, -1)
            first_count = 256 + 216 * signals  # EDF's samples in a record, of the first signal
            eeg = samples[:, : (signals - 1) * int(content[first_count : first_count + 8])]
            eeg += rng.integers(-60, 60, eeg.shape, np.int16)
            (target / subject / f"{subject}{file.name[4:]}").write_bytes(content)


def measure(path: Path) -> dict[str, float]:
    """Read one file to load the libraries, and then all of them."""
    files = sorted(path.rglob("*.edf"))
    read_trials(files[0])
    one_file_mb, started = _peak_mb(), time.process_time()
    split = read_split(path, None)
    return {
        "files": len(files),
        "trials_mb": (split.train.signals.nbytes + split.test.signals.nbytes) / 1e6,
        "cpu_s": time.process_time() - started,
        "one_file_mb": one_file_mb,
        "peak_mb": _peak_mb(),
    }


def _peak_mb() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def rows() -> Iterator[Row]:
    per_file = []
    with tempfile.TemporaryDirectory() as folder:
        for scale in range(1, max(SCALES) + 1):
            copy_subjects(fixtures() / "data" / "eegmmidb", Path(folder), scale - 1)
            if scale not in SCALES:
                continue
            command = [sys.executable, "-m", "benchmarks.loading", "--measure", folder]
            row = json.loads(subprocess.check_output(command))
            yield str(row["files"]), [row["cpu_s"], row["trials_mb"], row["peak_mb"]]
            per_file.append(row["cpu_s"] / row["files"])
            if row["peak_mb"] > 2 * row["trials_mb"] + row["one_file_mb"]:
                raise SystemExit("Reading takes more memory than its bound.")
    if per_file[-1] > MAX_SLOWDOWN * per_file[0]:
        raise SystemExit("Reading takes more than linear time.")


if __name__ == "__main__":
    parser = new_parser(__doc__)
    parser.add_argument("--measure", type=Path, help="print this folder's figures as JSON")
    options = parser.parse_args()
    if options.measure:
        print(json.dumps(measure(options.measure)))
    else:
        sys.exit(TABLE.report(rows(), options.record))
