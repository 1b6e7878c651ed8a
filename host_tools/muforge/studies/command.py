"""From the user's options to a finished study folder."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from muforge.console import progress, say
from muforge.errors import InputError
from muforge.options import StudyOptions
from muforge.run_folder import check_writable
from muforge.studies.outputs import write_page, write_tables
from muforge_train.fitting.train import choose_device
from muforge_train.recordings import read_split, read_trials
from muforge_train.studies.cells import Runner, plan_cells, run_cells
from muforge_train.studies.cohort import Cohort, from_split, hold_out_per_subject
from muforge_train.studies.design import (
    CALIBRATED_SCHEMES,
    SCHEMES,
    Design,
    Variant,
    parse_grid,
    parse_settings,
    parse_variant,
)
from muforge_train.studies.parallel import open_workers
from muforge_train.studies.published import Paper, load_paper
from muforge_train.studies.store import Store
from muforge_train.studies.summary import describe_study, grouped

_FITS = "fits"


def study(data: Any, options: StudyOptions) -> dict[str, Any]:
    """Train and score models x subjects x seeds. Only if all cells fail is that an error."""
    design, jobs, device = _design(options), options.jobs, options.device
    if options.scheduler is None and choose_device(device).type != "cpu" and jobs is None:
        jobs = 1  # a process a core would overfill the GPU
    folder = Path(options.out)
    check_writable(folder, "holds no study", ours=(folder / _FITS).is_dir())
    cells = plan_cells(design, _read_cohorts(data, design, options))
    _announce(cells[0].cohort, design, len(cells))

    store = Store(folder / _FITS)
    with open_workers(jobs, options.scheduler) as workers:
        store.root.mkdir(parents=True, exist_ok=True)
        runner = Runner(store, workers, progress, device)
        run_cells(cells, design, runner)
    if all(cell.outcome.error for cell in cells):
        raise InputError(f"Every cell failed. {cells[0].name}: {cells[0].outcome.error}")
    say(f"Trained {runner.trained} models, and found {runner.reused} finished before.")
    result = describe_study(cells, design)
    write_tables(folder, result)
    write_page(folder, result, cells, store)
    return result.to_dict()


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value not in (None, [], {})}


def _variants(
    models: list[str],
    preset: Paper | None,
    recipe: str | PathLike[str] | None,
    shared: Mapping[str, object],
) -> tuple[Variant, ...]:
    """Return the models named, or else the paper's, or the recipe file's, or EEGNet."""
    recipe = str(recipe or ("paper" if preset else "device"))
    if preset and not models:
        papers = {label: parse_variant(text, recipe, {}) for label, text in preset.models.items()}
        return tuple(
            Variant(label, v.recipe.changed(shared), v.changes) for label, v in papers.items()
        )
    default = recipe if recipe.endswith(".toml") else "eegnet"
    return tuple(parse_variant(text, recipe, shared) for text in models or [default])


def _design(options: StudyOptions) -> Design:
    """Lay the user's choices over those of the paper, if one is named."""
    preset = load_paper(options.paper) if options.paper else None
    settings, grid = options.settings, options.grid
    shared = dict(settings) if isinstance(settings, Mapping) else parse_settings(settings)
    if options.epochs is not None:
        shared["training.epochs"] = options.epochs
    grid = grid if isinstance(grid, Mapping) else parse_grid(grid)
    chosen: dict[str, Any] = dict(preset.study) if preset else {}
    chosen |= _given(
        schemes=list(options.scheme),
        shares=list(options.share),
        seeds=options.seeds,
        folds=options.folds,
        others=options.others,
        grid={key: np.array(values, object, ndmin=1).tolist() for key, values in grid.items()},
    )
    schemes = list(chosen.get("schemes", ["within"]))
    if "all" in schemes:
        schemes = list(SCHEMES)
    if "finetune" in schemes and "cross" not in schemes:  # its first step, scored for nothing
        schemes.insert(schemes.index("finetune"), "cross")
    chosen["schemes"] = tuple(dict.fromkeys(schemes))
    # A paper's shares lapse when the user picks schemes that have none.
    shares = chosen.pop("shares", None)
    if shares and (options.share or set(CALIBRATED_SCHEMES) & set(schemes)):
        chosen["shares"] = tuple(shares)
    return Design(_variants(list(options.model), preset, options.recipe, shared), **chosen)


def _read_cohorts(data: Any, design: Design, given: StudyOptions) -> dict[str, Cohort]:
    """Return each model's trials by its label. Models that want the same trials share them."""
    cohorts: dict[str, Cohort] = {}
    wishes = grouped(design.variants, lambda v: (v.recipe.default_window, v.recipe.drop_artefacts))
    for (window, drop), variants in wishes.items():
        test, options = given.test, given.for_recipe(window, drop)
        if not isinstance(test, list | tuple) or test:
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
