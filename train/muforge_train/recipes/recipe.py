"""A checked recipe: from the tables of its TOML file, and back."""

import copy
import json
import tomllib
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct, field, to_builtins

from muforge_train.decoders import decoder_class
from muforge_train.errors import DataError, suggest
from muforge_train.frontend.design import parse_stage
from muforge_train.recipes.built_in import recipe_text
from muforge_train.settings import (
    TWO,
    Positive,
    PositiveOrZero,
    Share,
    Size,
    SizeOrZero,
    Table,
    check_table,
    keys_of,
)

_MOST_EPOCHS = 100_000


class Training(Struct, frozen=True, kw_only=True):
    """A recipe's `[training]` table. docs/training.md explains each key."""

    epochs: Annotated[int, Meta(gt=0, le=_MOST_EPOCHS)] = 100
    batch_size: Size = 32
    fewest_batches: Size = 1
    optimizer: Literal["adam", "adamw"] = "adam"
    learning_rate: Positive = 1e-3
    betas: Annotated[list[Share], TWO] = field(default_factory=lambda: [0.9, 0.999])
    weight_decay: PositiveOrZero = 0.0
    schedule: Literal["constant", "cosine"] = "constant"
    warm_up_share: Share = 0.0
    validation_share: Share = 0.0
    patience: Annotated[int, Meta(ge=0, le=_MOST_EPOCHS)] = 0
    final_share: Share = 0.0
    segments: SizeOrZero = 0
    shift_s: PositiveOrZero = 0.0
    gain_spread: PositiveOrZero = 0.0
    refit_norms: bool = False
    balance_classes: bool = False
    fine_tune_factor: Positive = 0.3


class Recipe(Struct, frozen=True, kw_only=True):
    """Everything about a decoder that is not learned. `name` is "device", "paper" or a file's."""

    model: str
    name: str
    default_window: tuple[float, float]  # seconds from the cue
    drop_artefacts: bool
    front_end: list[Table]  # each has a `stage`, and arguments of the function of that name
    network: Table  # the arguments of the decoder's constructor
    training: Training

    def to_dict(self) -> dict[str, Any]:
        """Return the recipe as its TOML file has it."""
        return {**to_builtins(self), "default_window": list(self.default_window)}

    def to_toml(self) -> str:
        """Return text that `load_recipe` reads back, with every key spelt out."""
        top = self.to_dict()
        tables = [("[[front_end]]", stage) for stage in top["front_end"]]
        if tables:
            del top["front_end"]
        tables += [(f"[{name}]", top.pop(name)) for name in ("network", "training")]
        return _lines(top) + "".join(f"\n{title}\n{_lines(table)}" for title, table in tables)

    def changed(self, overrides: Mapping[str, object]) -> "Recipe":
        """Return the recipe with keys such as "training.epochs" set anew."""
        return parse_recipe(self.to_dict(), overrides)


def parse_recipe(values: Mapping[str, Any], overrides: Mapping[str, object]) -> Recipe:
    """Check a recipe's tables, with its decoder's device recipe supplying what they leave out."""
    device = tomllib.loads(recipe_text(values["model"]))
    top = copy.deepcopy({**device, "drop_artefacts": False, **values})
    for key, value in overrides.items():
        _override(top, key, value)
    if top["model"] != values["model"]:
        raise DataError("Choose the decoder with --model, not as a key of another's recipe.")
    top["default_window"] = _window(top["default_window"])
    for stage in top["front_end"] if isinstance(top["front_end"], list | tuple) else ():
        parse_stage(stage)
    if isinstance(top["network"], dict):
        top["network"] = device["network"] | top["network"]
    for name, taker in (("network", decoder_class(top["model"])), ("training", Training)):
        if isinstance(top[name], dict):
            check_table(top[name], taker, f"{name}.")
        if strays := [key for key in keys_of(taker) if key in top]:
            raise DataError(
                f"The recipe has no key {strays[0]!r}. Did you mean '{name}.{strays[0]}'?"
            )
    check_table(top, Recipe)
    top["training"] = Training(**top["training"])
    return Recipe(**top)


def _window(window: object) -> tuple[float, float]:
    match window:
        case [int() | float() as start, int() | float() as end] if -1e4 < start < end < 1e4:
            return float(start), float(end)
    raise DataError(f"default_window must be [start, end] in seconds from the cue, not {window!r}.")


def _override(values: dict[str, Any], key: str, value: object) -> None:
    """Set "network.depth", "training.epochs", "front_end.highpass.low_hz" or a top-level key."""
    table, *path = key.split(".")
    if table == "front_end" and len(path) == 2 and isinstance(values[table], list):
        stages = {str(each.get("stage")): each for each in values[table] if isinstance(each, dict)}
        if path[0] not in stages:
            raise DataError(f"The recipe has no stage {path[0]!r}. {suggest(path[0], stages)}")
        stages[path[0]][path[1]] = value
    elif path and isinstance(values.get(table), dict):
        values[table][".".join(path)] = value
    else:
        values[key] = value


def _lines(table: Table) -> str:
    """JSON's numbers, booleans, strings and arrays are also TOML's."""
    return "".join(f"{k} = {json.dumps(v, ensure_ascii=False)}\n" for k, v in table.items())
