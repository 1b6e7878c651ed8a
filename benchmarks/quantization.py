"""Other tools' EEG networks, quantized and run on qemu-m4: `python -m benchmarks.quantization`."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.io

from benchmarks.results import Column, Row, Table, new_parser
from benchmarks.runs import against_float, deploy, fixtures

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
        yield path.stem, [*against_float(report), report["scores"]["device"]["snr_db"]]


if __name__ == "__main__":
    sys.exit(TABLE.report(rows(), new_parser(__doc__).parse_args().record))
