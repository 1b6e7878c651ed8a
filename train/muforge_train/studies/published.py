"""The papers' studies and their published figures, from the files in `papers/`."""

import re
import tomllib
from collections.abc import Iterator, Sequence
from importlib.resources import files

from msgspec import Struct, convert
from msgspec.structs import replace

from muforge_train.errors import DataError
from muforge_train.settings import Table
from muforge_train.studies.design import Design, Variant, parse_variant
from muforge_train.studies.records import Entry, PublishedFigure
from muforge_train.trials import Trials


class PaperTable(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """Published accuracies in percent, by the label of the model, and how they were measured."""

    source: str = ""  # if it is not the paper itself
    dataset: str
    classes: list[str]
    subjects: int
    scheme: str
    folds: int | None = None
    others: str | None = None
    accuracy: dict[str, float]
    per_subject: dict[str, list[float]] = {}
    ablations: list[str] = []
    note: str = ""


class Paper(Struct, frozen=True, forbid_unknown_fields=True):
    source: str
    study: Table  # arguments of `Design`
    models: dict[str, str]  # by label, as --model takes them
    tables: list[PaperTable] = []


def all_papers() -> dict[str, Paper]:
    found = {path.name: path for path in files(__package__).joinpath("papers").iterdir()}
    return {
        name.removesuffix(".toml"): convert(tomllib.loads(path.read_text(encoding="utf-8")), Paper)
        for name, path in sorted(found.items())
    }


def load_paper(name: str) -> Paper:
    papers = all_papers()
    if name not in papers:
        raise DataError(f"No paper is named {name!r}. Use one of {', '.join(papers)}.")
    return papers[name]


def match_published(
    entries: Sequence[Entry], design: Design, trials: Trials
) -> list[PublishedFigure]:
    """Return the published figures with the data set, classes, scheme and model of an entry.

    Each comes with the known ways in which our run still differs from the paper's.
    """
    variants = {variant.label: variant for variant in design.variants}
    figures = list(_figures_on(trials))
    return [
        _beside(entry, table, label, _differences(variant, theirs, table, design, trials))
        for entry in entries
        for table, label, theirs in figures
        if (entry.scheme, entry.share or 1) == (table.scheme, 1)
        and _same_model(variant := variants[entry.model], theirs, label in table.ablations)
    ]


def _figures_on(trials: Trials) -> Iterator[tuple[PaperTable, str, Variant]]:
    names = " ".join(trials.classes).lower()
    for paper in all_papers().values():
        for table in paper.tables:
            if (
                table.dataset == trials.dataset
                and len(table.classes) == len(trials.classes)
                and all(name in names for name in table.classes)
            ):
                for label in table.accuracy:
                    theirs = parse_variant(paper.models[label], "paper", {})
                    yield replace(table, source=table.source or paper.source), label, theirs


def _same_model(ours: Variant, theirs: Variant, is_ablation: bool) -> bool:
    """An unchanged model stands beside the paper's own sizes of it, but not beside an ablation."""
    same_changes = ours.changes == theirs.changes or not (ours.changes or is_ablation)
    return same_changes and ours.recipe.model == theirs.recipe.model


def _differences(
    ours: Variant, theirs: Variant, table: PaperTable, design: Design, trials: Trials
) -> list[str]:
    found = []
    if ours.recipe.name != "paper":
        found.append(f"Ours used the recipe {ours.recipe.name!r}.")
    elif ours.recipe != theirs.recipe:
        found.append("Ours has other settings than the paper.")
    if design.grid:
        found.append("Ours had a grid search.")
    if (subjects := len(set(trials.subjects))) != table.subjects:
        found.append(f"Ours has {subjects} of the {table.subjects} subjects.")
    if trials.start_s * trials.sfreq >= trials.lead_samples - 1:
        found.append("Our trials hold nothing before the cue, unlike the original recordings.")
    if table.folds not in (None, design.folds):
        found.append(f"Theirs is --folds {table.folds}.")
    if table.others not in (None, design.others):
        found.append(f"Theirs is --others {table.others}.")
    return [*found, table.note] if table.note else found


def _beside(entry: Entry, table: PaperTable, label: str, differences: list[str]) -> PublishedFigure:
    listed = dict(enumerate(table.per_subject.get(label, ()), start=1))
    numbers = {name: int(re.sub(r"\D", "", name) or 0) for name in entry.subjects}
    subjects = {name: listed[n] / 100 for name, n in numbers.items() if n in listed}
    is_subset = len(subjects) == len(numbers) < len(listed)
    return PublishedFigure(
        model=entry.model,
        condition=entry.condition,
        ours=entry.accuracy,
        accuracy=table.accuracy[label] / 100,
        subjects=subjects,
        same_subjects=sum(subjects.values()) / len(subjects) if is_subset else None,
        source=table.source,
        differences=differences,
    )
