"""SCCNet under four training schemes, and SHNN's ablations, on the six 2b subjects.

    python -m benchmarks.schemes

Both use the device recipe. The studies and their pages are kept in out/schemes; delete that folder
to train again.
"""

import sys
from collections.abc import Iterator
from contextlib import redirect_stdout
from typing import Any

import muforge
from benchmarks.results import OUT, Column, Row, Table, new_parser
from benchmarks.runs import fixtures

STUDIES: dict[str, dict[str, Any]] = {
    "sccnet": {"paper": "sccnet", "share": 1.0},
    "shnn": {"paper": "shnn", "scheme": "within"},
}
TABLE = Table("schemes", "model and scheme", [Column("float accuracy, %", may_fall=2)])


def rows(name: str) -> Iterator[Row]:
    data, out = fixtures() / "data" / "bci-iv-2b", OUT / "schemes" / name
    with redirect_stdout(sys.stderr):
        result = muforge.study(data, sfreq=250, recipe="device", out=out, **STUDIES[name])
    if result["failures"]:
        raise SystemExit("\n".join(result["failures"]))
    for entry in result["summary"]:
        yield f"{entry['model']}, {entry['condition']}", [100 * entry["accuracy"]]


def main() -> int:
    parser = new_parser(__doc__)
    parser.add_argument("--study", choices=STUDIES, nargs="+", default=STUDIES)
    options = parser.parse_args()
    return TABLE.report((row for name in options.study for row in rows(name)), options.record)


if __name__ == "__main__":
    sys.exit(main())
