"""The paper recipes at full length: each on B06, and `stft-cnn`'s on all six 2b subjects.

    python -m benchmarks.paper_recipes [MODEL...]

It takes hours of one core, and goes on from where it was stopped.
"""

import statistics
import sys
import time
from contextlib import redirect_stdout
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np

import muforge
from benchmarks.results import OUT, Column, Row, Table, new_parser
from benchmarks.runs import SUBJECTS_2B, data_options, deploy
from muforge.fit import TooLargeError
from muforge.run_folder import RunFolder
from muforge_train.fitting import load_trained
from muforge_train.recipes import MODELS, load_recipe

FOLDER, SUBJECT = OUT / "paper", "B06"
SIZES_FOR_2B = {"network.filters": 4, "network.dense": 32}  # of stft-cnn: its paper's table V
PUBLISHED_ON_2B = 73.4  # and its table VI
RECIPES = Table(
    "paper recipes",
    "decoder",
    [
        Column("epochs", "d"),
        Column("CPU s", ",.0f"),
        Column("float, %", may_fall=6),
        Column("device, %", may_fall=6),
        Column("flash, kB", ",.0f"),
    ],
)
SUBJECTS = Table(
    "paper subjects",
    "decoder",
    [*map(Column, SUBJECTS_2B), Column("mean", may_fall=3), Column("published")],
)


class Training(NamedTuple):
    percent: float
    epochs: int
    cpu_s: float | None  # unknown if it was resumed


def train(model: str, recipe: str | Path, subject: str, run: Path) -> Training:
    kept = run.with_suffix(".json")
    if kept.exists():
        return msgspec.json.decode(kept.read_bytes(), type=Training)
    resumed, began = RunFolder(run).checkpoint.exists(), time.process_time()
    with redirect_stdout(sys.stderr):
        muforge.train(model=model, recipe=recipe, out=run, **data_options(subject))
    cpu_s, trained = None if resumed else time.process_time() - began, load_trained(run)
    with np.load(run / "windows.npz") as windows:
        right = trained.logits(windows["test"]).argmax(axis=1) == windows["labels"]
    training = Training(100 * float(right.mean()), len(trained.history), cpu_s)
    kept.write_bytes(msgspec.json.encode(training))
    return training


def on_one_subject(model: str) -> Row:
    run = FOLDER / f"{model}-{SUBJECT}"
    percent, epochs, cpu_s = train(model, "paper", SUBJECT, run)
    try:
        report = deploy(run)
        device = [100 * report["accuracy"]["device"], report["cost"]["flash_bytes"] / 1e3]
    except TooLargeError:
        device = ["too large", None]
    return f"`{model}`", [epochs, cpu_s, percent, *device]


def on_all_subjects(model: str) -> Row:
    recipe = FOLDER / f"{model}-2b.toml"
    recipe.write_text(load_recipe(model, "paper", SIZES_FOR_2B).to_toml())
    each = [train(model, recipe, s, FOLDER / f"{model}-{s}-2b").percent for s in SUBJECTS_2B]
    return f"`{model}`", [*each, statistics.mean(each), PUBLISHED_ON_2B]


def main() -> int:
    parser = new_parser(__doc__)
    parser.add_argument("models", nargs="*", default=MODELS)
    options = parser.parse_args()
    FOLDER.mkdir(parents=True, exist_ok=True)
    regressed = RECIPES.report(map(on_one_subject, options.models), options.record)
    if "stft-cnn" in options.models:
        regressed |= SUBJECTS.report([on_all_subjects("stft-cnn")], options.record)
    return regressed


if __name__ == "__main__":
    sys.exit(main())
