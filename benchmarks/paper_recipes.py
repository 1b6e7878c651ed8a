"""The paper recipes at full length: each on B06, and `stft-cnn`'s on all six 2b subjects.

    python -m benchmarks.paper_recipes [MODEL...] [--out FOLDER] [--table]

It takes over an hour of one core, and goes on from where it was stopped. `--table` trains
nothing, and writes the results so far into docs/decoders.md.
"""

import argparse
import re
import statistics
import time
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np

import muforge
from benchmarks.runs import OUT, SUBJECTS_2B, data_options
from muforge.fit import TooLargeError
from muforge.run_folder import RunFolder
from muforge_train.fitting import load_trained
from muforge_train.recipes import MODELS, load_recipe

BOARD, SUBJECT = "qemu-m4", "B06"
DOC = Path(__file__).parents[1] / "docs" / "decoders.md"
SLOW = ("stft-cnn", "stft-lstm", "cwt-cnn", "cwt-lstm", "shallow", "mcnn", "deep", "shnn", "atcnet")
SIZES_FOR_2B = {"network.filters": 4, "network.dense": 32}  # of stft-cnn: its paper's table V
PUBLISHED_ON_2B = 73.4  # and its table VI


class Job(NamedTuple):
    model: str
    subject: str
    sized_for_2b: bool = False

    @property
    def name(self) -> str:
        return f"{self.model}-{self.subject}{'-2b' * self.sized_for_2b}"


class Chip(msgspec.Struct):
    percent: float
    ram_bytes: int
    flash_bytes: int


class Result(msgspec.Struct):
    percent: float
    parameters: int
    epochs: int
    cpu_s: float | None  # of `train`; unknown if that was resumed
    chip: Chip | None = None
    too_large: bool = False


def jobs() -> list[Job]:
    """Return the trainings, with the quick ones first."""
    quick = [Job(model, SUBJECT) for model in MODELS if model not in SLOW]
    small, large = ([Job("stft-cnn", name, size) for name in SUBJECTS_2B] for size in (True, False))
    return list(dict.fromkeys([*quick, *small, *(Job(model, SUBJECT) for model in SLOW), *large]))


def train(job: Job, run: Path) -> Result:
    recipe, cpu_s = "paper", None
    if job.sized_for_2b:
        recipe = str(run.with_suffix(".toml"))
        Path(recipe).write_text(load_recipe(job.model, "paper", SIZES_FOR_2B).to_toml())
    if not RunFolder(run).has("train"):
        resumed, began = RunFolder(run).checkpoint.exists(), time.process_time()
        muforge.train(model=job.model, recipe=recipe, out=run, **data_options(job.subject))
        cpu_s = None if resumed else time.process_time() - began
    trained = load_trained(run)
    with np.load(run / "windows.npz") as windows:
        right = trained.logits(windows["test"]).argmax(axis=1) == windows["labels"]
    return Result(100 * float(right.mean()), trained.parameters, len(trained.history), cpu_s)


def run_on_chip(run: Path) -> Chip:
    muforge.export(run, board=BOARD)
    report = muforge.verify(run)
    cost = report["cost"]
    return Chip(100 * report["accuracy"]["device"], cost["ram_bytes"], cost["flash_bytes"])


def stored(job: Job, out: Path) -> Result | None:
    path = out / f"{job.name}.json"
    return msgspec.json.decode(path.read_bytes(), type=Result) if path.exists() else None


def store(job: Job, result: Result, out: Path) -> None:
    partial = out / f"{job.name}.partial"
    partial.write_bytes(msgspec.json.encode(result))
    partial.replace(out / f"{job.name}.json")


def finish(job: Job, out: Path) -> None:
    """Do what is left of a job, storing each step."""
    result = stored(job, out) or train(job, out / job.name)
    store(job, result, out)
    if job == Job(job.model, SUBJECT) and not (result.chip or result.too_large):
        try:
            result.chip = run_on_chip(out / job.name)
        except TooLargeError:
            result.too_large = True
        store(job, result, out)
    print(job.name, result, flush=True)


def recipe_rows(out: Path) -> list[list[str]]:
    rows = [["decoder", "parameters", "epochs", "CPU s", "float", "chip", "RAM, kB", "flash, kB"]]
    for model in MODELS:
        row = [f"`{model}`", "not run"]
        if result := stored(Job(model, SUBJECT), out):
            cpu_s = "" if result.cpu_s is None else f"{result.cpu_s:.0f}"
            row[1:] = [f"{result.parameters:,}", str(result.epochs), cpu_s, f"{result.percent:.1f}"]
            if chip := result.chip:
                row.append(f"{chip.percent:.1f}")
                row += [f"{size / 1e3:,.0f}" for size in (chip.ram_bytes, chip.flash_bytes)]
            else:
                row.append("too large" if result.too_large else "not run")
        rows.append(row + [""] * (len(rows[0]) - len(row)))
    return rows


def subject_rows(out: Path) -> list[list[str]]:
    rows = [["`stft-cnn`", *SUBJECTS_2B, "mean", "published"]]
    for title, sized, published in (
        ("the paper's sizes for 2b", True, str(PUBLISHED_ON_2B)),
        ("its sizes for 2a, as in the recipe", False, ""),
    ):
        results = [stored(Job("stft-cnn", subject, sized), out) for subject in SUBJECTS_2B]
        cells = [f"{result.percent:.1f}" if result else "not run" for result in results]
        done = [result.percent for result in results if result]
        mean = f"{statistics.mean(done):.1f}" if all(results) else ""
        rows.append([title, *cells, mean, published])
    return rows


def markdown(rows: list[list[str]]) -> str:
    header, *body = (f"| {' | '.join(row)} |\n" for row in rows)
    return f"{header}|---|{'--:|' * (len(rows[0]) - 1)}\n{''.join(body)}"


def write_into_doc(table: str) -> None:
    """Replace the table that has the same header."""
    header = re.escape(table.partition("\n")[0])
    text, found = re.subn(rf"{header}\n(\|.*\n)*", table, DOC.read_text(encoding="utf-8"))
    if found != 1:
        raise SystemExit(f"{DOC} must have one table with the header of this one:\n{table}")
    DOC.write_text(text, encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*")
    parser.add_argument("--out", type=Path, default=OUT / "paper")
    parser.add_argument("--table", action="store_true")
    options = parser.parse_args()
    if unknown := set(options.models) - set(MODELS):
        parser.error(f"there is no decoder {', '.join(sorted(unknown))}")
    options.out.mkdir(parents=True, exist_ok=True)
    for job in jobs():
        if not options.table and job.model in (options.models or MODELS):
            finish(job, options.out)
    for table in map(markdown, (recipe_rows(options.out), subject_rows(options.out))):
        print(table)
        if options.table:
            write_into_doc(table)


if __name__ == "__main__":
    main()
