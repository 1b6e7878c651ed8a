"""Check a recipe's `[[front_end]]` tables, and fit them to training trials."""

import inspect
import math
from collections.abc import Mapping, Sequence
from typing import Any, get_args

import numpy as np

from muforge_train.errors import DataError, suggest
from muforge_train.frontend.apply import realign
from muforge_train.frontend.description import FrontEnd, Repair
from muforge_train.frontend.draft import Draft
from muforge_train.frontend.stages import STAGES
from muforge_train.trials import Trials

MIN_JUMP_UV = 2000.0  # between neighbouring samples; blinks and muscle stay far below it
MAY_BE_ZERO = {"pairs", "step_s"}
LARGEST_NUMBER = 100_000


def design_front_end(stages: Sequence[Mapping[str, Any]], trials: Trials) -> FrontEnd:
    """Fit the stages, in order, to training trials. Repair of bad samples is put first."""
    check_stages(stages)
    draft = Draft(trials)
    if not stages or stages[0]["stage"] != "fill_median":
        draft.add(Repair(_jump_limit(trials)))
    for table in stages:
        keys = {key: value for key, value in table.items() if key != "stage"}
        try:
            STAGES[table["stage"]](draft, **keys)
        except DataError as error:
            raise DataError(f"Front-end stage {table['stage']!r}: {error}") from None
    return draft.front_end


def adapt_front_end(front_end: FrontEnd, trials: Trials) -> FrontEnd:
    """Refit the alignment to a new user's trials. What the network has learned on stays."""
    return realign(front_end, trials.signals)


def check_stages(stages: Sequence[Mapping[str, Any]]) -> None:
    """Raise DataError for an unknown stage or key, a missing key or an unfit value."""
    for table in stages:
        name = table.get("stage") if isinstance(table, Mapping) else None
        if not isinstance(name, str):
            raise DataError(f'Each [[front_end]] needs stage = "NAME", one of {", ".join(STAGES)}.')
        if name not in STAGES:
            raise DataError(f"Unknown front-end stage {name!r}. {suggest(name, STAGES)}")
        keys = dict(list(inspect.signature(STAGES[name]).parameters.items())[1:])
        for key in sorted(table.keys() - keys.keys() - {"stage"}):
            raise DataError(f"Front-end stage {name!r} has no key {key!r}. {suggest(key, keys)}")
        for key, parameter in keys.items():
            if key not in table:
                if parameter.default is parameter.empty:
                    raise DataError(f"Front-end stage {name!r} needs the key {key!r}.")
            elif wanted := _wanted_instead(key, table[key], parameter.annotation):
                raise DataError(
                    f"Front-end stage {name!r}: {key} must be {wanted}, not {table[key]!r}."
                )


def _wanted_instead(key: str, value: Any, kind: Any) -> str:
    """Describe what the key takes, or return "" if the value is that."""
    if choices := get_args(kind):
        return "" if value in choices else " or ".join(map(repr, choices))
    if kind in (bool, str):
        return "" if isinstance(value, kind) else "true or false" if kind is bool else "text"
    lowest = 0 if key in MAY_BE_ZERO else math.ulp(0)
    if type(value) in (int, kind) and lowest <= value <= LARGEST_NUMBER:
        return ""
    noun = "a whole number" if kind is int else "a number"
    return f"{noun} {'above' if lowest else 'from'} 0, up to {LARGEST_NUMBER}"


def _jump_limit(trials: Trials) -> float:
    """Return a step that the noisiest channel does not come near, even with strong mains hum."""
    some = trials.signals[:: max(1, len(trials) // 64)]
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.nan_to_num(abs(np.diff(some)), posinf=0.0)
    return max(MIN_JUMP_UV, round(10 * float(np.quantile(steps, 0.9, axis=(0, 2)).max())))
