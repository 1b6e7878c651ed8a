"""Seeded runs through a cable that damages bytes: `python -m benchmarks.link_faults`.

Exits with 1 if any run gives a wrong output, or hangs.
"""

import faulthandler
import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from math import inf
from pathlib import Path

from benchmarks.results import Column, Row, Table, new_parser
from muforge.device import load_board

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from support.fault_runs import checksumming_device, run_with_faults, seeded_faults

HUNG_AFTER_S = 300
RUNS = {"qemu-stm32f4": 200, "arduino": 800}
AT_ONCE = 4  # A run spends most of its time waiting for a reply that was lost.
OUTCOMES = ("right", "error: unplugged", "error: silent", "error: too damaged", "wrong")
TABLE = Table(
    "link faults",
    "board",
    [Column(title, ",.0f") for title in ("runs", *OUTCOMES, "resets survived")],
)


def count_outcomes(board_name: str, seeds: range) -> Counter[str]:
    """Half of the runs have state. Half of a sketch's lose their USB port at each reset."""
    board, counts = load_board(board_name), Counter[str]()
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        folders = Path(first), Path(second)
        devices = [checksumming_device(folders[state], board, state) for state in (False, True)]
        for seed in seeds:
            faulthandler.dump_traceback_later(HUNG_AFTER_S, exit=True)
            faults, state = seeded_faults(seed, board.sketch and seed % 4 > 1), seed % 2 == 1
            result, error, expected = run_with_faults(
                folders[state], faults, state, board_name, devices[state]
            )
            if result.outputs != (expected[: len(result.outputs)] if error else expected):
                outcome = "wrong"
            elif error is None:
                outcome = "right"
            elif faults.pulled_at < inf:
                outcome = "error: unplugged"
            else:
                outcome = "error: silent" if faults.silent_at < inf else "error: too damaged"
            if outcome in OUTCOMES[-2:]:
                print(f"{outcome}: {faults}\n  {error}", file=sys.stderr)
            counts.update({"runs": 1, outcome: 1, "resets survived": result.resets})
    faulthandler.cancel_dump_traceback_later()
    return counts


def measure(board: str, runs: int) -> Row:
    shares = [range(runs * n // AT_ONCE, runs * (n + 1) // AT_ONCE) for n in range(AT_ONCE)]
    with ProcessPoolExecutor(AT_ONCE) as pool:
        counts = sum(pool.map(count_outcomes, [board] * AT_ONCE, shares), Counter[str]())
    if counts["wrong"]:
        raise SystemExit(f"{counts['wrong']} runs on {board} gave a wrong output.")
    return f"`{board}`", [counts[column.title] for column in TABLE.columns]


def main() -> int:
    parser = new_parser(__doc__)
    parser.add_argument("--runs", type=int, help="on each board")
    options = parser.parse_args()
    rows = (measure(board, options.runs or runs) for board, runs in RUNS.items())
    return TABLE.report(rows, options.record)


if __name__ == "__main__":
    sys.exit(main())
