"""Check a recipe's `[[front_end]]` tables, and fit them to training trials."""

from collections.abc import Sequence

from muforge_train.errors import DataError, suggest
from muforge_train.frontend.description import FrontEnd
from muforge_train.frontend.draft import RECIPE_STAGES, Draft
from muforge_train.frontend.health import dead_channels, muted, with_amplitude_limits
from muforge_train.frontend.stages.repair import repair
from muforge_train.settings import Table, check_table
from muforge_train.trials import Trials


def design_front_end(tables: Sequence[Table], trials: Trials) -> FrontEnd:
    """Fit the stages, in order, to training trials. Repair of bad samples is put first,
    and then the muting of dead channels.
    """
    stages = [parse_stage(table) for table in tables]
    draft = Draft(trials)
    if stages and stages[0][0] == "fill_median":
        _fit(draft, *stages.pop(0))
    else:
        repair(draft)
    draft.front_end = muted(draft.front_end, dead_channels(trials))
    for name, settings in stages:
        _fit(draft, name, settings)
    return with_amplitude_limits(draft.front_end, trials)


def _fit(draft: Draft, name: str, settings: Table) -> None:
    try:
        RECIPE_STAGES[name](draft, **settings)
    except DataError as error:
        raise DataError(f"Front-end stage {name!r}: {error}") from None


def parse_stage(table: object) -> tuple[str, Table]:
    """Return a stage's name and its checked settings."""
    settings = dict(table) if isinstance(table, dict) else {}
    name = settings.pop("stage", None)
    if not isinstance(name, str):
        names = ", ".join(RECIPE_STAGES)
        raise DataError(f'Each [[front_end]] needs stage = "NAME", one of {names}.')
    if name not in RECIPE_STAGES:
        raise DataError(f"Unknown front-end stage {name!r}. {suggest(name, RECIPE_STAGES)}")
    check_table(settings, RECIPE_STAGES[name], owner=f"Front-end stage {name!r}")
    return name, settings
