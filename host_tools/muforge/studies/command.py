"""From the user's options to a finished study folder."""

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from muforge.console import progress, say
from muforge.errors import InputError, refusals
from muforge.studies.outputs import write_page, write_tables
from muforge_train.fitting.train import choose_device
from muforge_train.recordings import read_split, read_trials
from muforge_train.recordings.options import ReadOptions
from muforge_train.studies.cells import Runner, plan_cells, run_cells
from muforge_train.studies.cohort import Cohort, from_split, hold_out_per_subject
from muforge_train.studies.design import CALIBRATED_SCHEMES, SCHEMES, Design, Variant, parse_variant
from muforge_train.studies.parallel import open_workers
from muforge_train.studies.published import load_paper
from muforge_train.studies.store import Store
from muforge_train.studies.summary import describe_study, grouped

_FITS = "fits"


@refusals()
def study(
    data: Any = (),
    *,
    model: str | Sequence[str] = (),
    out: str | PathLike[str] = "runs/study",
    test: Any = None,
    paper: str | None = None,
    recipe: str | PathLike[str] | None = None,
    scheme: str | Sequence[str] = (),
    share: float | Sequence[float] = (),
    seeds: int | None = None,
    folds: int | None = None,
    others: str | None = None,
    grid: Mapping[str, Sequence[Any]] | None = None,
    settings: Mapping[str, Any] | None = None,
    epochs: int | None = None,
    device: str = "auto",
    jobs: int | None = None,
    scheduler: str | None = None,
    **reading: Any,
) -> dict[str, Any]:
    """Train and score models x subjects x seeds, and return what `out`/study.json holds.

    Trainings already in `out` are not repeated. Cells that fail are listed under "failures";
    only if all do is that an error. docs/studies.md explains every option.
    """
    preset = load_paper(paper) if paper else {}
    shared = dict(settings or {}) | ({} if epochs is None else {"training.epochs": epochs})
    options = preset.get("study", {}) | _given(
        schemes=_listed(scheme),
        shares=sorted(set(np.ravel(share).tolist())),
        seeds=seeds,
        folds=folds,
        others=others,
        grid={
            key: np.array(values, object, ndmin=1).tolist() for key, values in (grid or {}).items()
        },
    )
    design = _design(_variants(_listed(model), preset, recipe, shared), options, np.size(share) > 0)
    if scheduler is None and choose_device(device).type != "cpu" and jobs is None:
        jobs = 1  # a process a core would overfill the GPU
    folder = Path(out)
    _check_folder(folder)
    cells = plan_cells(design, _read_cohorts(data, test, design, reading))
    _announce(cells[0].cohort, design, len(cells))

    store = Store(folder / _FITS)
    with open_workers(jobs, scheduler) as workers:
        store.root.mkdir(parents=True, exist_ok=True)
        runner = Runner(store, workers, progress, device)
        run_cells(cells, design, runner)
    if all(cell.outcome.error for cell in cells):
        raise InputError(f"Every cell failed. {cells[0].name}: {cells[0].outcome.error}")
    say(f"Trained {runner.trained} models, and found {runner.reused} finished before.")
    result = describe_study(cells, design)
    write_tables(folder, result)
    write_page(folder, result, cells, store)
    return result


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value not in (None, [], {})}


def _listed(names: str | Iterable[str]) -> list[str]:
    """Take a name, a list, or names with commas between. A model's own settings stay whole."""
    texts = [names] if isinstance(names, str) else map(str, names)
    return [name.strip() for text in texts for name in ([text] if "=" in text else text.split(","))]


def _variants(
    models: list[str],
    preset: Mapping[str, Any],
    recipe: str | PathLike[str] | None,
    shared: Mapping[str, Any],
) -> tuple[Variant, ...]:
    """Return the models named, or else the paper's, or the recipe file's, or EEGNet."""
    recipe = str(recipe or ("paper" if preset else "device"))
    if preset and not models:
        papers = {
            label: parse_variant(text, recipe, {}) for label, text in preset["models"].items()
        }
        return tuple(
            Variant(label, v.recipe.changed(shared), v.changes) for label, v in papers.items()
        )
    default = recipe if recipe.endswith(".toml") else "eegnet"
    return tuple(parse_variant(text, recipe, shared) for text in models or [default])


def _design(variants: tuple[Variant, ...], options: dict[str, Any], own_shares: bool) -> Design:
    schemes = list(options.get("schemes", ["within"]))
    if "all" in schemes:
        schemes = list(SCHEMES)
    if "finetune" in schemes and "cross" not in schemes:  # its first step, scored for nothing
        schemes.insert(schemes.index("finetune"), "cross")
    options["schemes"] = tuple(dict.fromkeys(schemes))
    # A paper's shares lapse when the user picks schemes that have none.
    shares = options.pop("shares", None)
    if shares and (own_shares or set(CALIBRATED_SCHEMES) & set(schemes)):
        options["shares"] = tuple(shares)
    return Design(variants, **options)


def _check_folder(folder: Path) -> None:
    if not folder.exists() or (folder / _FITS).is_dir():
        return
    if not folder.is_dir() or any(not path.name.startswith(".") for path in folder.iterdir()):
        raise InputError(f"{folder} exists and holds no study. Give --out a new or empty folder.")


def _read_cohorts(
    data: Any, test: Any, design: Design, reading: Mapping[str, Any]
) -> dict[str, Cohort]:
    """Return each model's trials by its label. Models that want the same trials share them."""
    cohorts: dict[str, Cohort] = {}
    wishes = grouped(design.variants, lambda v: (v.recipe.default_window, v.recipe.drop_artefacts))
    for (window, drop), variants in wishes.items():
        options = ReadOptions(**{"default_window": window, "drop_artefacts": drop, **reading})
        if test is not None and not (isinstance(test, list | tuple) and not test):
            cohort = from_split(read_split(data, test, options))
        elif design.schemes == ("kfold",):
            trials = read_trials(data, options)
            cohort = Cohort(trials, np.zeros(len(trials), dtype=np.bool_), "")
        else:
            cohort = hold_out_per_subject(read_trials(data, options))
        cohorts |= {variant.label: cohort for variant in variants}
    return cohorts


def _announce(cohort: Cohort, design: Design, cells: int) -> None:
    trials = cohort.trials
    say(
        f"{'SIMULATED EEG' if trials.simulated else 'Read'}: {len(trials)} trials of "
        f"{', '.join(trials.classes)} from {len(cohort.subjects)} subject(s)."
    )
    for note in filter(None, [*trials.notes, cohort.split]):
        say(note)
    searched = f", each after a search of {len(design.points)} points" if design.grid else ""
    say(f"The study has {cells} cells{searched}.")
