"""The papers' studies and their published figures, from the files in `papers/`."""

import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from importlib.resources import files
from typing import Any

from muforge_train.errors import DataError
from muforge_train.studies.design import Design, Variant, parse_variant
from muforge_train.trials import Trials

Table = Mapping[str, Any]


def all_papers() -> dict[str, dict[str, Any]]:
    """Return each paper's file by name: its `source`, `study`, `models` and `tables`."""
    found = {path.name: path for path in files(__package__).joinpath("papers").iterdir()}
    return {
        name.removesuffix(".toml"): tomllib.loads(path.read_text(encoding="utf-8"))
        for name, path in sorted(found.items())
    }


def load_paper(name: str) -> dict[str, Any]:
    papers = all_papers()
    if name not in papers:
        raise DataError(f"No paper is named {name!r}. Use one of {', '.join(papers)}.")
    return papers[name]


def match_published(entries: Sequence[Table], design: Design, trials: Trials) -> list[Table]:
    """Return the published figures with the data set, classes, scheme and model of an entry.

    Each comes with the known ways in which our run still differs from the paper's.
    """
    variants = {variant.label: variant for variant in design.variants}
    figures = list(_figures_on(trials))
    return [
        _beside(entry, table, label, _differences(variant, theirs, table, design, trials))
        for entry in entries
        for table, label, theirs in figures
        if (entry["scheme"], entry["share"] or 1) == (table["scheme"], 1)
        and _same_model(variant := variants[entry["model"]], theirs, label in table["ablations"])
    ]


def _figures_on(trials: Trials) -> Iterator[tuple[Table, str, Variant]]:
    names = " ".join(trials.classes).lower()
    for paper in all_papers().values():
        for own in paper.get("tables", ()):
            table = {"source": paper["source"], "ablations": ()} | own
            if (
                table["dataset"] == trials.dataset
                and len(table["classes"]) == len(trials.classes)
                and all(name in names for name in table["classes"])
            ):
                for label in table["accuracy"]:
                    yield table, label, parse_variant(paper["models"][label], "paper", {})


def _same_model(ours: Variant, theirs: Variant, is_ablation: bool) -> bool:
    """A plain model stands beside the paper's own sizes of it, but not beside an ablation."""
    same_changes = ours.changes == theirs.changes or not (ours.changes or is_ablation)
    return same_changes and ours.recipe.model == theirs.recipe.model


def _differences(
    ours: Variant, theirs: Variant, table: Table, design: Design, trials: Trials
) -> list[str]:
    found = []
    if ours.recipe.name != "paper":
        found.append(f"Ours used the recipe {ours.recipe.name!r}.")
    elif ours.recipe != theirs.recipe:
        found.append("Ours has other settings than the paper.")
    if design.grid:
        found.append("Ours had a grid search.")
    if (subjects := len(set(trials.subjects))) != table["subjects"]:
        found.append(f"Ours has {subjects} of the {table['subjects']} subjects.")
    if trials.start_s * trials.sfreq >= trials.lead_samples - 1:
        found.append("Our trials hold nothing before the cue, unlike the original recordings.")
    for option in ("folds", "others"):
        if table.get(option, getattr(design, option)) != getattr(design, option):
            found.append(f"Theirs is --{option} {table[option]}.")
    return [*found, table["note"]] if "note" in table else found


def _beside(entry: Table, table: Table, label: str, differences: list[str]) -> Table:
    listed = dict(enumerate(table.get("per_subject", {}).get(label, ()), start=1))
    numbers = {name: int(re.sub(r"\D", "", name) or 0) for name in entry["subjects"]}
    subjects = {name: listed[n] / 100 for name, n in numbers.items() if n in listed}
    is_subset = len(subjects) == len(numbers) < len(listed)
    return {
        "model": entry["model"],
        "condition": entry["condition"],
        "ours": entry["accuracy"],
        "accuracy": table["accuracy"][label] / 100,
        "subjects": subjects,
        "same_subjects": sum(subjects.values()) / len(subjects) if is_subset else None,
        "source": table["source"],
        "differences": differences,
    }
