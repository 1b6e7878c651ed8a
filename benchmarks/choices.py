"""What muforge chooses for its user, on qemu-m4: `python -m benchmarks.choices JOB...`.

feedback  `--model auto` on the feedback recordings, beside each decoder that it tries
subjects  `--model auto` on the six 2b subjects
adapt     `--adapt` on each 2b subject, trained on the five others
channels  `--max-channels 6` on the simulated and the feedback recordings

Accuracies are the device's, from raw samples. Finished runs in benchmarks/out/choices are reused.
"""

import argparse
import json
import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from typing import Any

import numpy as np

import muforge
from benchmarks.runs import OUT, SUBJECTS_2B, data_options, fixtures
from muforge.device import load_board
from muforge.run_folder import RunFolder
from muforge.streaming.episodes import Episode
from muforge.streaming.feed import Feed, session_resets
from muforge.streaming.verify import run_episodes
from muforge_train.selection.candidates import MODELS

FOLDER = OUT / "choices"
ADAPTING = {"model": "eegnet", "epochs": 25, "adapt": True}
UNHURRIED = {"model": "auto", "time_budget": 600}  # so that a busy computer chooses the same


def accuracy(name: str, **options: Any) -> float:
    if not (FOLDER / name / "report.json").exists():
        with redirect_stdout(sys.stderr):
            muforge.run(out=FOLDER / name, **options)
    report = json.loads((FOLDER / name / "report.json").read_text())
    assert report["verdict"] == "passed", report["failures"]
    print(f"{name}: {report['model']}, {100 * report['stream']['accuracy']:.1f} %", flush=True)
    return float(100 * report["stream"]["accuracy"])


def _feedback() -> dict[str, Any]:
    train, test = (sorted((fixtures() / "data" / "feedback").glob(f"*ses-{n}*")) for n in (1, 2))
    return {"data": train, "test": test}


def feedback() -> dict[str, float]:
    chosen = accuracy("feedback-auto", **_feedback(), **UNHURRIED)
    singles = [accuracy(f"feedback-{model}-0", **_feedback(), model=model) for model in MODELS]
    return {"auto": chosen, "best single": max(singles)}


def subjects() -> dict[str, float]:
    each = [accuracy(f"{s}-auto", **data_options(s), **UNHURRIED) for s in SUBJECTS_2B]
    return {"auto": float(np.mean(each))}


def adapt() -> dict[str, float]:
    rows = []
    for subject in SUBJECTS_2B:
        own, name = data_options(subject), f"{subject}-others"
        others = [data_options(other) for other in SUBJECTS_2B if other != subject]
        files = [file for other in others for file in other["data"] + other["test"]]
        unlabelled = accuracy(name, **own | {"data": files}, **ADAPTING)
        fixed = json.loads((FOLDER / name / "insights.json").read_text())["adaptation"]["fixed"]
        tuned = accuracy(f"{subject}-tuned", **own, from_run=FOLDER / name)
        rows.append((100 * fixed, unlabelled, _with_tripled_gain(name), tuned))
    columns = ("not adapting (float)", "adapting", "one gain tripled", "after --from")
    return dict(zip(columns, np.mean(rows, axis=0).tolist(), strict=True))


def _with_tripled_gain(name: str) -> float:
    run = RunFolder(FOLDER / name)
    feed = Feed.of_run(run)
    with np.load(run.path / "raw_test.npz") as raw, np.load(run.path / "windows.npz") as windows:
        signals, resets = raw["signals"], session_resets(raw["sessions"].tolist())
        labels = windows["labels"]
    signals[:, 0] *= 3
    episodes = [Episode(feed, s, reset=reset) for s, reset in zip(signals, resets, strict=True)]
    comparisons, _, _ = run_episodes(feed, episodes, load_board("qemu-m4"))
    return float(100 * np.mean([each.classes[0] for each in comparisons] == labels))


def channels() -> dict[str, float]:
    def mean_of_seeds(name: str, **options: Any) -> float:
        runs = {f"{name}-{seed}": {"model": "sccnet", "seed": seed} for seed in range(3)}
        return float(np.mean([accuracy(n, **_feedback(), **options, **o) for n, o in runs.items()]))

    return {
        "simulated, 6 of 22": accuracy("simulated-six", max_channels=6),
        "feedback, all 13": mean_of_seeds("feedback-sccnet"),
        "feedback, 6 of 13": mean_of_seeds("feedback-six", max_channels=6),
    }


def main() -> None:
    """Print each run's accuracy, and then each job's figures in per cent."""
    jobs: dict[str, Callable[[], dict[str, float]]] = {
        job.__name__: job for job in (feedback, subjects, adapt, channels)
    }
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("jobs", nargs="+", choices=jobs)
    for name in parser.parse_args().jobs:
        figures = jobs[name]()
        print(
            f"{name}:",
            "; ".join(f"{key} {value:.1f}" for key, value in figures.items()),
            flush=True,
        )


if __name__ == "__main__":
    main()
