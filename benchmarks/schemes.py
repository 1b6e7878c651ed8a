"""SCCNet under four training schemes, and SHNN's ablations, on the six 2b subjects.

    python -m benchmarks.schemes [sccnet] [shnn]

Both use the device recipe. The studies and their pages are kept in out/schemes; delete that folder
to train again. Exits with 1 if a cell fails.
"""

import sys
from typing import Any

import muforge
from benchmarks.runs import OUT, SUBJECTS_2B, fixtures

STUDIES: dict[str, dict[str, Any]] = {
    "sccnet": {"paper": "sccnet", "share": 1.0},
    "shnn": {"paper": "shnn", "scheme": "within"},
}


def print_tables(result: dict[str, Any]) -> None:
    columns = [*SUBJECTS_2B, "mean", "kappa"]
    print(f"\n| model | scheme | {' | '.join(columns)} |\n|---|---|{'--:|' * len(columns)}")
    for entry in result["summary"]:
        scores = [*entry["subjects"].values(), entry]
        cells = " | ".join(f"{100 * score['accuracy']:.1f}" for score in scores)
        print(f"| {entry['model']} | {entry['condition']} | {cells} | {entry['kappa']:.2f} |")
    print()
    for test in result["model_tests"] + result["scheme_tests"]:
        difference = f"{100 * test['difference']:+.1f} points"
        print(f"{test['first']} against {test['second']}: {difference}, p = {test['p']:.3f}")
    print(f"Training took {sum(row['cpu_s'] for row in result['results']) / 60:.1f} CPU-minutes.")


def main(names: list[str]) -> int:
    if unknown := set(names) - set(STUDIES):
        raise SystemExit(f"There is no study {min(unknown)}. Choose from: {', '.join(STUDIES)}.")
    for name in names or STUDIES:
        result = muforge.study(
            fixtures() / "data" / "bci-iv-2b",
            sfreq=250,
            recipe="device",
            out=OUT / "schemes" / name,
            **STUDIES[name],
        )
        if result["failures"]:
            print(*result["failures"], sep="\n")
            return 1
        print_tables(result)
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
