"""Accuracy after quantization, on the emulated Cortex-M4: `python -m benchmarks.quantization`.

Name parts or decoders to run only those. Exits with 1 if a target is missed or if any trial's
bytes differ from LiteRT's.
"""

import argparse
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

import muforge
from benchmarks.runs import SUBJECTS_2B, fixtures, trained_run

Report = dict[str, Any]
# A line of a table, and whether it meets its targets.
Rows = Iterator[tuple[list[str], bool]]

MOST_DROP = 0.005
LEAST_RECIPE_AGREEMENT = 0.985
LEAST_FOREIGN_AGREEMENT = 0.98
LEAST_SNR_DB = 20
FLASH_BYTES, RAM_BYTES = 512_000, 128_000
ON_EEGMMIDB = ("eegnet", "sccnet")


def deploy(source: Path, stream: bool = False, trials: int | None = None, **data: Any) -> Report:
    """Export a model and run its test trials on the emulator."""
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(sys.stderr):
        run = muforge.export(source, out=Path(folder) / "run", board="qemu-m4", **data)
        return muforge.verify(run, stream=stream, trials=trials)


def pooled(reports: list[Report], pick: Callable[[Report], float]) -> float:
    return float(np.average([pick(r) for r in reports], weights=[r["trials"] for r in reports]))


def comparison(
    reports: list[Report], least_agreement: float, most_drop: float
) -> tuple[list[str], bool]:
    """Return the cells that compare the device with float over several runs together."""
    exact = pooled(reports, lambda r: r["accuracy"]["float"])
    device = pooled(reports, lambda r: r["accuracy"]["device"])
    agreement = pooled(reports, lambda r: r["agreement"])
    plain = pooled(reports, lambda r: r["scores"]["plain"]["agreement"])
    cells = [f"{100 * share:.1f}" for share in (exact, device, agreement, plain)]
    cells.append(f"{min(r['scores']['device']['snr_db'] for r in reports):.0f}")
    return cells, abs(exact - device) <= most_drop and agreement >= least_agreement


def recipes(decoders: list[str]) -> Rows:
    """decoder | data | float % | device % | agreement % | plain int8 agreement % | least SNR dB"""
    jobs = [(name, "2b", SUBJECTS_2B) for name in decoders]
    jobs += [(name, "eegmmidb", ("eegmmidb",)) for name in decoders if name in ON_EEGMMIDB]
    for name, data, subjects in jobs:
        reports = [deploy(trained_run(name, subject)) for subject in subjects]
        cells, met = comparison(reports, LEAST_RECIPE_AGREEMENT, MOST_DROP)
        yield [name, data, *cells], met


def fit(decoders: list[str]) -> Rows:
    """decoder on 22 simulated channels | flash kB | RAM kB | with front end: flash kB | RAM kB"""
    for name in decoders:
        with tempfile.TemporaryDirectory() as folder:
            run = muforge.train(model=name, out=Path(folder) / "run", epochs=1)
            report = deploy(run, stream=True, trials=2)
        sizes = [
            (part["flash_bytes"], part["ram_bytes"]) for part in (report["cost"], report["stream"])
        ]
        met = all(flash <= FLASH_BYTES and ram <= RAM_BYTES for flash, ram in sizes)
        yield [name, *(f"{size / 1e3:.1f}" for pair in sizes for size in pair)], met


def subject_b04(part: str) -> tuple[Any, Any]:
    paths = sorted((fixtures() / "data" / "bci-iv-2b").glob(f"B04*{part}.mat"))
    files = [scipy.io.loadmat(path) for path in paths]
    windows = np.concatenate([file["data"].T for file in files]).astype(np.float32)
    return windows, np.concatenate([file["label"].ravel() for file in files]).astype(int) - 1


def braindecode(_: list[str]) -> Rows:
    """model | float % | device % | agreement % | plain int8 agreement % | SNR dB"""
    (calibration, _labels), (test, labels) = subject_b04("T"), subject_b04("E")
    for path in sorted((fixtures() / "models" / "braindecode").glob("*.onnx")):
        report = deploy(path, calibrate=calibration, test=test, labels=labels)
        cells, met = comparison([report], LEAST_FOREIGN_AGREEMENT, most_drop=1)
        yield [path.stem, *cells], met


def untrained(_: list[str]) -> Rows:
    """model | SNR dB | plain int8 SNR dB"""
    folder = fixtures() / "models" / "bench"
    for name, samples in (("eegnet", 1125), ("eegtcnet", 1125), ("sccnet", 437)):
        report = deploy(folder / f"{name}.onnx", calibrate=folder / f"windows_22x{samples}.npy")
        ours, plain = (report["scores"][model]["snr_db"] for model in ("device", "plain"))
        yield [name, f"{ours:.1f}", f"{plain:.1f}"], ours >= LEAST_SNR_DB


PARTS = {part.__name__: part for part in (untrained, braindecode, recipes, fit)}


def main() -> int:
    decoders = [model["name"] for model in muforge.models()]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--decoder", nargs="+", choices=decoders, default=decoders)
    arguments = parser.parse_args()
    missed = []
    for name in arguments.part:
        header = str(PARTS[name].__doc__)
        print(f"\n| {header} |\n|{'---|' * (header.count('|') + 1)}")
        for cells, met in PARTS[name](arguments.decoder):
            print(f"| {' | '.join(cells)} |{'' if met else ' MISSED'}", flush=True)
            missed += [] if met else [f"{name}: {cells[0]}"]
    print(f"\nMissed: {', '.join(missed)}" if missed else "\nEvery target is met.")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
