"""Self-paced commands on real EEG: `python -m benchmarks.live [MODEL...] [--seeds N]`.

Session 1 of the `feedback` recordings trains, and session 2 tests, on qemu-m4. Each model's first
seed also follows a test recording with 500 uV of mains hum added.
"""

import sys
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np

import muforge
from benchmarks.results import OUT, Column, Row, Table, new_parser
from benchmarks.runs import data_options
from muforge.run_folder import RunFolder
from muforge.streaming.continuous import requests_for
from muforge.streaming.feed import Feed
from muforge.streaming.on_host import run_on_host
from muforge_train.continuous import STRETCHES_FILE, load_stretches

HUMS_HZ, HUM_UV = (49.8, 50.2, 59.8, 60.2), 500
# For each key of the report, its factor and its column.
COLUMNS = {
    "accuracy": (100, Column("accuracy, %", may_fall=5)),
    "hits": (100, Column("hits, %", may_fall=10)),
    "wrong": (100, Column("wrong, %", may_rise=2.5)),
    "false_per_minute": (1, Column("false a minute", ".2f", may_rise=1)),
    "latency_s": (1, Column("latency, s", may_rise=0.5)),
    "good_signal": (100, Column("good signal, %", may_fall=1.5)),
    "same_under_hum": (100, Column("same under hum, %", may_fall=3)),
    "instructions_per_second": (1e-6, Column("M instructions a second", ".2f", may_rise=0.05)),
    "ram_bytes": (1e-3, Column("RAM, kB", may_rise=1)),
}
TABLE = Table("live", "decoder", [column for _, column in COLUMNS.values()])


def measure(model: str, seed: int) -> dict[str, float]:
    out = OUT / "live" / f"{model}-{seed}"
    with redirect_stdout(sys.stderr):
        report = muforge.run(
            **data_options("feedback"), model=model, self_paced=True, seed=seed, out=out
        )
    figures = report["stream"] | report["continuous"]
    figures["same_under_hum"] = np.nan if seed else same_under_hum(out)
    return {key: factor * figures[key] for key, (factor, _) in COLUMNS.items()}


def same_under_hum(path: Path) -> float:
    """Return the least share of decisions that keep their label, command and signal."""
    feed = Feed.of_run(RunFolder(path))
    clean = load_stretches(path / STRETCHES_FILE)[0].signal
    phases = 2 * np.pi * np.arange(clean.shape[1]) / feed.front_end.sfreq
    sizes = HUM_UV * np.linspace(0.6, 1.4, len(clean))[:, None]
    signals = [clean, *(clean + sizes * np.sin(hz * phases) for hz in HUMS_HZ)]
    replies = run_on_host(feed, (each for s in signals for each in requests_for(feed, s)))
    decisions = replies[replies["decisions"] > 0][["label", "command", "signal"]]
    before, *after = decisions.reshape(len(signals), -1)
    return min(float(np.mean(each == before)) for each in after)


def mean_of_seeds(model: str, seeds: int) -> Row:
    runs = [measure(model, seed) for seed in range(seeds)]
    print(model, runs, file=sys.stderr)
    return f"`{model}`", [float(np.nanmean([run[key] for run in runs])) for key in COLUMNS]


def main() -> int:
    parser = new_parser(__doc__)
    parser.add_argument("models", nargs="*", default=["eegnet"])
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    return TABLE.report((mean_of_seeds(m, options.seeds) for m in options.models), options.record)


if __name__ == "__main__":
    sys.exit(main())
