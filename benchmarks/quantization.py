"""Other tools' EEG networks, quantized and run on qemu-m4: `python -m benchmarks.quantization`."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.io

from benchmarks.results import Column, Row, Table, new_parser
from benchmarks.runs import deploy, fixtures

TABLE = Table(
    "quantization",
    "braindecode's",
    [
        Column("float"),
        Column("device", may_fall=1),
        Column("agreement", may_fall=1),
        Column("plain int8"),
        Column("signal to noise, dB", ".0f", may_fall=3),
    ],
)


def subject_b04(part: str) -> tuple[Any, Any]:
    paths = sorted((fixtures() / "data" / "bci-iv-2b").glob(f"B04*{part}.mat"))
    files = [scipy.io.loadmat(path) for path in paths]
    windows = np.concatenate([file["data"].T for file in files]).astype(np.float32)
    return windows, np.concatenate([file["label"].ravel() for file in files]).astype(int) - 1


def rows() -> Iterator[Row]:
    (calibration, _), (test, labels) = subject_b04("T"), subject_b04("E")
    for path in sorted((fixtures() / "models" / "braindecode").glob("*.onnx")):
        report = deploy(path, calibrate=calibration, test=test, labels=labels)
        scores = report["scores"]
        shares = [scores[model]["accuracy"] for model in ("float", "device")]
        shares += [scores[model]["agreement"] for model in ("device", "plain")]
        yield path.stem, [*(100 * share for share in shares), scores["device"]["snr_db"]]


if __name__ == "__main__":
    sys.exit(TABLE.report(rows(), new_parser(__doc__).parse_args().record))
