"""Model files as people have them, on two emulated cores: `python -m benchmarks.model_files`.

Each file and module in `cases/models` of the fixtures is exported, and verified on a Cortex-M4 and
a Cortex-M55. Exits with 1 unless each passes on both within its flash, or is refused as it must be.
"""

import argparse
import io
import runpy
import sys
import tempfile
from collections.abc import Iterator
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from sklearn.datasets import load_digits

import muforge
from benchmarks.runs import fixtures

BOARDS = ("qemu-m4", "qemu-m55")
SUFFIXES = (".onnx", ".tflite", ".keras", ".h5")
MOST_FLASH_BYTES = {"lstm_128_steps.onnx": 30_000}
# The modules that cannot be deployed, with what their refusal must say.
REFUSED = {
    "branch": "another function than the module",
    "stateful": "keeps state",
    "asserts": "expected (B, 1, C, T)",
}


def digits() -> Any:
    """Return scikit-learn's handwritten digits, enlarged to look like MNIST's."""
    enlarged = ndimage.zoom(load_digits().images[:100] / 16, (1, 2.5, 2.5), order=1)
    return np.pad(enlarged, ((0, 0), (4, 4), (4, 4)))


# For the public float models that come without windows.
STAND_INS = {
    "lstm_float.tflite": digits,
    "ecg_float.tflite": lambda: np.random.default_rng(0).standard_normal((100, 11)),
}


def data_of(path: Path) -> dict[str, Any]:
    """Return the windows and labels that lie beside a model, as options of `muforge.export`."""
    if path.name in STAND_INS:
        return {"calibrate": STAND_INS[path.name]()}
    parts = {"calibrate": "cal", "test": "test", "labels": "labels"}
    files = {option: path.with_name(f"{path.stem}_{part}.npy") for option, part in parts.items()}
    return {option: file for option, file in files.items() if file.exists()}


def cases(folder: Path) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    """Yield each case's name, its file or module, and its windows."""
    for path in sorted(each for each in folder.iterdir() if each.suffix in SUFFIXES):
        yield path.name, path, data_of(path)
    rng = np.random.default_rng(0)
    windows = rng.standard_normal((64, 3, 64)) * rng.uniform(0.5, 3, (64, 1, 1))
    for name, make in runpy.run_path(str(folder / "modules.py"))["CASES"].items():
        torch.manual_seed(0)
        yield name, make().eval(), {"calibrate": windows}


def row(name: str, model: Any, data: dict[str, Any], out: str) -> tuple[list[str], bool]:
    """Return the cells of a case's row, and whether all is right."""
    try:
        run = muforge.export(model, out=out, **data)
        reports = [muforge.verify(muforge.export(run, board=x), trials=8) for x in BOARDS]
    except (muforge.InputError, muforge.VerificationError) as error:
        cause = REFUSED.get(name)
        is_right = cause is not None and cause in str(error)
        return [f"refused: {cause}" if is_right else " ".join(str(error).split())], is_right
    snr_db, accuracy = reports[0]["scores"]["quantized"]["snr_db"], reports[0]["accuracy"]
    flash = [report["cost"]["flash_bytes"] for report in reports]
    cells = [
        *(f"{r['verdict']}, {n / 1000:.1f} kB" for r, n in zip(reports, flash, strict=True)),
        "" if snr_db is None else f"{snr_db:.1f}",
        "" if accuracy["float"] is None else "{float:.3f}, {quantized:.3f}".format(**accuracy),
    ]
    return cells, name not in REFUSED and max(flash) < MOST_FLASH_BYTES.get(name, np.inf)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the cases, if not all are wanted")
    names = parser.parse_args().names
    print("| case |", *(f"{board}, flash |" for board in BOARDS), "dB against float |", end="")
    print(f" accuracy, float and quantized |\n|{'---|' * 5}")
    all_right, quiet = True, io.StringIO()
    for name, model, data in cases(fixtures() / "cases" / "models"):
        if names and name not in names:
            continue
        with tempfile.TemporaryDirectory() as out, redirect_stdout(quiet), redirect_stderr(quiet):
            cells, is_right = row(name, model, data, out)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
        all_right &= is_right
    return not all_right


if __name__ == "__main__":
    sys.exit(main())
