"""The device recipes on real EEG, in float and on qemu-m4: `python -m benchmarks.accuracy`.

Each is trained within each 2b subject, and across eegmmidb's subjects.
"""

import sys

import numpy as np

from benchmarks.results import Column, Row, Table, new_parser
from benchmarks.runs import SUBJECTS_2B, against_float, deploy, trained_run
from muforge_train.recipes import MODELS

TABLE = Table(
    "accuracy",
    "decoder",
    [
        Column("2b: float", may_fall=2),
        Column("device", may_fall=2),
        Column("agreement", may_fall=0.5),
        Column("plain int8"),
        Column("eegmmidb: float", may_fall=6),
        Column("device", may_fall=6),
    ],
)


def measure(model: str) -> Row:
    reports = [deploy(trained_run(model, subject)) for subject in (*SUBJECTS_2B, "eegmmidb")]
    *within, across = map(against_float, reports)
    floats = (f"{s} {each[0]:.1f}" for s, each in zip(SUBJECTS_2B, within, strict=True))
    print(f"{model} in float:", ", ".join(floats), file=sys.stderr)
    return f"`{model}`", [*np.mean(within, axis=0), *across[:2]]


def main() -> int:
    parser = new_parser(__doc__)
    parser.add_argument("models", nargs="*", default=MODELS)
    options = parser.parse_args()
    return TABLE.report(map(measure, options.models), options.record)


if __name__ == "__main__":
    sys.exit(main())
