"""What muforge chooses for its user, on qemu-m4: `python -m benchmarks.choices JOB...`.

feedback  `--model auto` on the feedback recordings, beside each decoder that it tries
subjects  `--model auto` on the six 2b subjects
adapt     `--adapt` on each 2b subject, trained on the five others
channels  `--max-channels 6` on the simulated and the feedback recordings

Accuracies are the device's, from raw samples. Finished runs in benchmarks/out/choices are reused.
"""

import json
import sys
from collections.abc import Iterator
from contextlib import redirect_stdout
from typing import Any

import numpy as np

import muforge
from benchmarks.results import OUT, Column, Row, Table, new_parser
from benchmarks.runs import SUBJECTS_2B, data_options
from muforge.device import load_board
from muforge.run_folder import RunFolder
from muforge.streaming.episodes import Episode
from muforge.streaming.feed import Feed, session_resets
from muforge.streaming.verify import run_episodes
from muforge_train.selection.candidates import MODELS

FOLDER = OUT / "choices"
ADAPTING = {"model": "eegnet", "epochs": 25, "adapt": True}
UNHURRIED = {"model": "auto", "time_budget": 600}  # so that a busy computer chooses the same
TABLE = Table("choices", "data and choice", [Column("accuracy on the device, %", may_fall=4)])


def accuracy(name: str, **options: Any) -> float:
    if not (FOLDER / name / "report.json").exists():
        with redirect_stdout(sys.stderr):
            muforge.run(out=FOLDER / name, **options)
    report = json.loads((FOLDER / name / "report.json").read_text())
    assert report["verdict"] == "passed", report["failures"]
    print(f"{name}: {report['model']}, {report['stream']['accuracy']:.1%}", file=sys.stderr)
    return float(100 * report["stream"]["accuracy"])


def feedback() -> Iterator[Row]:
    data = data_options("feedback")
    yield "feedback, `auto`", [accuracy("feedback-auto", **data, **UNHURRIED)]
    singles = {model: accuracy(f"feedback-{model}-0", **data, model=model) for model in MODELS}
    yield "feedback, the best of its ten decoders alone", [max(singles.values())]
    yield "feedback, `eegnet`", [singles["eegnet"]]


def subjects() -> Iterator[Row]:
    each = [accuracy(f"{s}-auto", **data_options(s), **UNHURRIED) for s in SUBJECTS_2B]
    yield "2b, `auto`", [float(np.mean(each))]


def adapt() -> Iterator[Row]:
    rows = []
    for subject in SUBJECTS_2B:
        own, name = data_options(subject), f"{subject}-others"
        others = [data_options(other) for other in SUBJECTS_2B if other != subject]
        files = [file for other in others for file in other["data"] + other["test"]]
        unlabelled = accuracy(name, **own | {"data": files}, **ADAPTING)
        fixed = json.loads((FOLDER / name / "insights.json").read_text())["adaptation"]["fixed"]
        tuned = accuracy(f"{subject}-tuned", **own, from_run=FOLDER / name)
        rows.append((100 * fixed, unlabelled, _with_tripled_gain(name), tuned))
    labels = ("not adapting (float)", "`--adapt`", "one gain tripled", "after `--from`")
    for label, mean in zip(labels, np.mean(rows, axis=0), strict=True):
        yield f"2b, a new person, {label}", [mean]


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


def channels() -> Iterator[Row]:
    def mean_of_seeds(name: str, **options: Any) -> float:
        options |= data_options("feedback") | {"model": "sccnet"}
        return float(np.mean([accuracy(f"{name}-{n}", seed=n, **options) for n in range(3)]))

    yield "simulated, `eegnet`, 6 of 22 channels", [accuracy("simulated-six", max_channels=6)]
    yield "feedback, `sccnet`, all 13 channels", [mean_of_seeds("feedback-sccnet")]
    yield "feedback, `sccnet`, 6 channels", [mean_of_seeds("feedback-six", max_channels=6)]


def main() -> int:
    jobs = {job.__name__: job for job in (feedback, subjects, adapt, channels)}
    parser = new_parser(__doc__)
    parser.add_argument("jobs", nargs="+", choices=jobs)
    options = parser.parse_args()
    return TABLE.report((row for job in options.jobs for row in jobs[job]()), options.record)


if __name__ == "__main__":
    sys.exit(main())
