"""Seeded runs of the STM32F4 firmware on QEMU, through a cable that damages bytes.

    python -m benchmarks.link_faults [RUNS]

Fails if any run gives a wrong output, or ends without a result or a clear error.
"""

import faulthandler
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from support.fault_runs import run_with_faults, seeded_faults

HUNG_AFTER_S = 300


def outcome_of(seed: int, totals: Counter[str]) -> str:
    faults = seeded_faults(seed)
    with tempfile.TemporaryDirectory() as folder:
        result, error, expected = run_with_faults(Path(folder), faults, stateful=seed % 2 == 1)
    totals.update({"requests sent again": result.resends, "resets survived": result.resets})
    if result.outputs != (expected[: len(result.outputs)] if error else expected):
        return "WRONG"
    if error is None:
        return "right result"
    if faults.pulled_at < float("inf"):
        return "clear error, cable pulled"
    if faults.silent_at < float("inf"):
        return "clear error, board silent"
    print(f"  {faults}\n  {error}")
    return "clear error, too much damage"


def main() -> int:
    outcomes: Counter[str] = Counter()
    totals: Counter[str] = Counter()
    for seed in range(int(sys.argv[1]) if sys.argv[1:] else 200):
        faulthandler.dump_traceback_later(HUNG_AFTER_S, exit=True)
        started = time.monotonic()
        outcome = outcome_of(seed, totals)
        outcomes[outcome] += 1
        print(f"seed {seed}: {outcome} after {time.monotonic() - started:.1f} s", flush=True)
    for name, count in (*outcomes.most_common(), *totals.items()):
        print(f"{count:6} {name}")
    return 1 if outcomes["WRONG"] else 0


if __name__ == "__main__":
    sys.exit(main())
