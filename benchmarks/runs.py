"""Trained run folders, made once and shared by the benchmarks. Delete `out/runs` to retrain."""

import os
import sys
import tempfile
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from filelock import FileLock

import muforge
from benchmarks.results import OUT
from muforge.run_folder import RunFolder

SUBJECTS_2B = ("B01", "B02", "B03", "B04", "B05", "B06")


def fixtures() -> Path:
    """The folder of real recordings (`data/`) and models made by other tools (`models/`)."""
    folder = os.environ.get("MUFORGE_FIXTURES")
    if not folder:
        raise SystemExit("Set MUFORGE_FIXTURES to the folder that holds data/ and models/.")
    return Path(folder).resolve()


def data_options(subject: str) -> dict[str, Any]:
    """What `muforge.train` reads for a 2b subject, "eegmmidb" or "feedback"."""
    if subject == "feedback":
        folder = fixtures() / "data" / "feedback"
        return {"data": sorted(folder.glob("*ses-1*")), "test": sorted(folder.glob("*ses-2*"))}
    if subject == "eegmmidb":
        people = sorted((fixtures() / "data" / "eegmmidb").glob("S*"))
        return {"data": people[:10], "test": people[10:], "classes": "left,right"}
    folder = fixtures() / "data" / "bci-iv-2b"
    train, test = (sorted(folder.glob(f"{subject}*{part}.mat")) for part in "TE")
    return {"data": train, "test": test, "sfreq": 250}


def trained_run(model: str, subject: str) -> Path:
    """Return a run folder with the model's device recipe trained on the subject, with seed 0.

    Export it with `out=` into a folder of your own, so that benchmarks can run side by side.
    """
    run = OUT / "runs" / f"{model}-{subject}"
    run.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(run.with_suffix(".lock")), redirect_stdout(sys.stderr):
        if not RunFolder(run).has("train"):
            muforge.train(model=model, out=run, **data_options(subject))
    return run


def deploy(source: Path, **data: Any) -> dict[str, Any]:
    """Export a model, run its test trials on qemu-m4, and return the report."""
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(sys.stderr):
        run = muforge.export(source, out=Path(folder) / "run", **data)
        return muforge.verify(run, stream=False)


def against_float(report: dict[str, Any]) -> list[float]:
    """Return in per cent the accuracy of float and the device, and the agreement of device and
    plain int8."""
    scores = report["scores"]
    shares = [scores[model]["accuracy"] for model in ("float", "device")]
    shares += [scores[model]["agreement"] for model in ("device", "plain")]
    return [100 * share for share in shares]
