"""Time and peak memory of reading 1, 2, 5 and 10 times the eegmmidb files in MUFORGE_FIXTURES.

Run `python -m benchmarks.loading`. Each size is read and split in a process of its own. It fails
if time does not grow linearly, or if memory exceeds twice the trials plus the cost of reading a
single file, the interpreter included.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from muforge_train.recordings import read_split, read_trials

SCALES = (1, 2, 5, 10)
MAX_SLOWDOWN = 1.5  # of the time per file, from the smallest size to the largest


def copy_subjects(source: Path, target: Path, copy: int) -> None:
    """Write the files under other subjects' names, with a gain that makes their samples differ."""
    for number, folder in enumerate(sorted(source.iterdir()), 1):
        subject = f"S{copy * 15 + number:03}"
        (target / subject).mkdir()
        for file in folder.glob("*.edf"):
            content = bytearray(file.read_bytes())
            physical_max = 256 + 112 * int(content[252:256])  # of the first channel
            content[physical_max : physical_max + 8] = f"{8092 + 10 * copy:<8}".encode()
            (target / subject / f"{subject}{file.name[4:]}").write_bytes(content)


def measure(path: Path) -> dict[str, float]:
    """Read one file to load the libraries, and then all of them."""
    files = sorted(path.rglob("*.edf"))
    read_trials(files[0])
    one_file_mb, started = _peak_mb(), time.process_time()
    split = read_split(path, None)
    return {
        "files": len(files),
        "trials": len(split.train) + len(split.test),
        "trials_mb": (split.train.signals.nbytes + split.test.signals.nbytes) / 1e6,
        "cpu_s": time.process_time() - started,
        "one_file_mb": one_file_mb,
        "peak_mb": _peak_mb(),
    }


def _peak_mb() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def main() -> None:
    source = Path(os.environ["MUFORGE_FIXTURES"]) / "data/eegmmidb"
    print("| size | files | trials | CPU s | ms per file | trials, MB | peak, MB | bound, MB |")
    print("|---|---|---|---|---|---|---|---|")
    per_file, over = [], []
    with tempfile.TemporaryDirectory() as folder:
        for scale in range(1, max(SCALES) + 1):
            copy_subjects(source, Path(folder), scale - 1)
            if scale in SCALES:
                command = [sys.executable, "-m", "benchmarks.loading", folder]
                row = json.loads(subprocess.check_output(command))
                bound = 2 * row["trials_mb"] + row["one_file_mb"]
                per_file.append(1000 * row["cpu_s"] / row["files"])
                over.append(row["peak_mb"] > bound)
                print(
                    f"| {scale}x | {row['files']} | {row['trials']} | {row['cpu_s']:.1f} "
                    f"| {per_file[-1]:.0f} | {row['trials_mb']:.0f} | {row['peak_mb']:.0f} "
                    f"| {bound:.0f} |"
                )
    if any(over) or per_file[-1] > MAX_SLOWDOWN * per_file[0]:
        sys.exit("Reading takes more memory than its bound, or more than linear time.")


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(measure(Path(sys.argv[1]))))
    else:
        main()
