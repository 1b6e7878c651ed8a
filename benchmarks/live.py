"""Self-paced commands on real EEG: `python -m benchmarks.live [MODEL...] [--seeds N]`.

Session 1 of the `feedback` recordings trains, and session 2 tests, on qemu-m4. Each model's first
seed also follows a test recording with 500 uV of mains hum added.
"""

import argparse
import sys
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np

import muforge
from benchmarks.runs import OUT, fixtures
from muforge.run_folder import RunFolder
from muforge.streaming.continuous import requests_for
from muforge.streaming.feed import Feed
from muforge.streaming.on_host import run_on_host
from muforge_train.continuous import STRETCHES_FILE, load_stretches

HUMS_HZ, HUM_UV = (49.8, 50.2, 59.8, 60.2), 500
# Each column's heading, its factor from the report's figure, and the range that it must keep.
COLUMNS = {
    "accuracy": ("accuracy, %", 100, 80, 100),
    "hits": ("hits, %", 100, 65, 100),
    "wrong": ("wrong, %", 100, 0, 5),
    "false_per_minute": ("false a minute", 1, 0, 1.5),
    "latency_s": ("latency, s", 1, 0, np.inf),
    "good_signal": ("good signal, %", 100, 98, 100),
    "same_under_hum": ("same under hum, %", 100, 95, 100),
    "instructions_per_second": ("M instructions a second", 1e-6, 0, 2),
    "ram_bytes": ("RAM, kB", 1e-3, 0, 16),
}


def measure(model: str, seed: int) -> dict[str, float]:
    train, test = (sorted((fixtures() / "data" / "feedback").glob(f"*ses-{n}*")) for n in (1, 2))
    out = OUT / "live" / f"{model}-{seed}"
    with redirect_stdout(sys.stderr):
        report = muforge.run(
            train, test=test, model=model, self_paced=True, seed=seed, out=out, board="qemu-m4"
        )
    figures = report["stream"] | report["continuous"]
    figures["same_under_hum"] = np.nan if seed else same_under_hum(out)
    return {key: figures[key] for key in COLUMNS}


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


def main() -> None:
    """Print a table of the seeds' means. Exit with 1 if the first model misses a limit."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=["eegnet"])
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    print("| decoder |", " | ".join(column[0] for column in COLUMNS.values()), "|")
    print("|---|" + "--:|" * len(COLUMNS))
    kept = []
    for model in arguments.models:
        seeds = [measure(model, seed) for seed in range(arguments.seeds)]
        print(model, seeds, file=sys.stderr)
        means = [c[1] * np.nanmean([each[key] for each in seeds]) for key, c in COLUMNS.items()]
        print(f"| `{model}` |", " | ".join(f"{mean:.3g}" for mean in means), "|", flush=True)
        kept.append(all(c[2] <= m <= c[3] for m, c in zip(means, COLUMNS.values(), strict=True)))
    sys.exit(0 if kept[0] else 1)


if __name__ == "__main__":
    main()
