"""What a study compares, and how: models, schemes, seeds and the grid."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any

from muforge_train.errors import DataError
from muforge_train.recipes import Recipe, load_recipe
from muforge_train.settings import Table, Value

SCHEMES = ("within", "pooled", "cross", "dependent", "finetune", "kfold")
CALIBRATED_SCHEMES = ("dependent", "finetune")
MOST_TRAININGS = 100_000

_COMMA_OUTSIDE_BRACKETS = r",(?![^\[]*\])"


@dataclass(frozen=True)
class Variant:
    """A decoder under one recipe. `changes` are the settings that set it apart from its kind."""

    label: str
    recipe: Recipe
    changes: Table


@dataclass(frozen=True)
class Design:
    """A whole study. It refuses to be built wrongly, so that no mistake waits hours to show."""

    variants: tuple[Variant, ...]
    schemes: tuple[str, ...] = ("within",)
    seeds: int = 1
    shares: tuple[float, ...] = (1.0,)
    folds: int = 5
    others: str = "all"  # which sessions of other subjects train: "all" or "training"
    grid: Mapping[str, Sequence[Value]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for scheme in self.schemes:
            _require(scheme in SCHEMES, f"No scheme is named {scheme!r}. Use {', '.join(SCHEMES)}.")
        for share in self.shares:
            _require(0 < share <= 1, f"--share is {share:g}. Give a fraction above 0 and up to 1.")
        _require(
            self.shares == (1.0,) or any(scheme in CALIBRATED_SCHEMES for scheme in self.schemes),
            "--share applies to the schemes dependent and finetune. Add one with --scheme.",
        )
        _require(self.seeds >= 1, f"--seeds is {self.seeds}. Give the number of seeds, 1 or more.")
        _require(self.folds >= 2, f"--folds is {self.folds}. Give 2 or more.")
        _require(
            self.others in ("all", "training"), f"--others is {self.others!r}. Use all or training."
        )
        labels = [variant.label for variant in self.variants]
        _require(len(set(labels)) == len(labels), "A model is named twice. Give each one once.")
        self._check_grid()

    def _check_grid(self) -> None:
        trainings = self.seeds * len(self.variants)
        for key, values in self.grid.items():
            _require(
                len({repr(value) for value in values}) == len(values) > 0,
                f"The grid of {key} is {list(values)}. Give one or more values, each once.",
            )
            trainings *= len(values)
        refuse_past_limit(trainings)
        for variant in self.variants:
            window = variant.recipe.default_window
            _require(
                all(
                    variant.recipe.changed(point).default_window == window for point in self.points
                ),
                "A grid cannot vary the window. Give a --model for each window instead.",
            )

    @property
    def points(self) -> list[Table]:
        """Every combination of the grid's values, with the last key varying fastest."""
        combinations = product(*self.grid.values()) if self.grid else ()
        return [dict(zip(self.grid, values, strict=True)) for values in combinations]


def refuse_past_limit(trainings: int) -> None:
    _require(
        trainings <= MOST_TRAININGS,
        f"This study needs over {MOST_TRAININGS:,} trainings, which is the limit. "
        "Use fewer seeds, models or grid values.",
    )


def _require(holds: bool, message: str) -> None:
    if not holds:
        raise DataError(message)


def parse_variant(text: str, recipe: str, shared: Mapping[str, object]) -> Variant:
    """Read `NAME` or `FILE.toml`, either followed by `:KEY=VALUE,KEY=VALUE` if wanted.

    `recipe` is that of a model given by name, and `shared` are changes to every model.
    """
    with_changes = re.fullmatch(r"(.+?):([^:/\\]*=.*)", text)
    name, changes = with_changes.groups() if with_changes else (text, "")
    settings = parse_settings(re.split(_COMMA_OUTSIDE_BRACKETS, changes) if changes else [])
    if not name.endswith(".toml"):
        return Variant(text, load_recipe(name, recipe, {**shared, **settings}), settings)
    label = Path(name).stem + text.removeprefix(name)
    return Variant(label, load_recipe(None, name, {**shared, **settings}), settings)


def parse_settings(texts: Sequence[str]) -> Table:
    """Read `KEY=VALUE` pairs."""
    return {key: _parse_value(value) for key, value in map(_split_pair, texts)}


def parse_grid(texts: Sequence[str]) -> dict[str, list[Value]]:
    """Read `KEY=VALUE,VALUE,...` lists. A key given again gains the further values."""
    grid: dict[str, list[Value]] = {}
    for key, values in map(_split_pair, texts):
        listed = re.split(_COMMA_OUTSIDE_BRACKETS, values)
        grid.setdefault(key, []).extend(_parse_value(value) for value in listed)
    return grid


def _split_pair(text: str) -> tuple[str, str]:
    key, _, value = (part.strip() for part in text.partition("="))
    _require(bool(key and value), f"Cannot read {text!r}. Write KEY=VALUE, as training.epochs=50.")
    return key, value


def _parse_value(text: str) -> Any:
    """Read a value as TOML does, and a bare word as a string."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text.strip()
