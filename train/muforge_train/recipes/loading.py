"""Finding, reading and changing recipes."""

import copy
import tomllib
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from muforge_train.decoders import DECODERS
from muforge_train.errors import DataError, suggest
from muforge_train.recipes.checks import check_window, checked_table
from muforge_train.recipes.recipe import Recipe, Training

MODELS = tuple(DECODERS)
BUILT_IN = ("device", "paper")
_DEFAULT_MODEL = "eegnet"
_LARGEST_FILE_BYTES = 100_000


def load_recipe(
    model: str | None, recipe: str | Path = "device", overrides: Mapping[str, Any] | None = None
) -> Recipe:
    """Return a built-in recipe or a file's, with overrides such as {"training.epochs": 5}.

    What a file leaves out comes from the model's device recipe, except that a `[training]` table
    starts from plain Adam, as the paper recipes do. `model` may be None where the file names it.
    """
    if recipe in BUILT_IN:
        values = tomllib.loads(recipe_text(model or _DEFAULT_MODEL, str(recipe)))
        return parse_recipe({**values, "name": recipe}, overrides or {})
    path = Path(recipe)
    values = {"name": path.name, "model": model, **_read_file(path)}
    if values["model"] is None:
        raise DataError(f'{path} names no decoder. Add model = "NAME" to it, or give --model.')
    if model not in (None, values["model"]):
        raise DataError(f"{path} is a recipe for {values['model']}, not {model}. Drop --model.")
    try:
        return parse_recipe(values, overrides or {})
    except DataError as error:
        raise DataError(f"{path}: {error}") from None


def recipe_text(model: str, name: str = "device") -> str:
    """Return a built-in recipe's TOML with its comments, for a user to copy and change."""
    if model not in MODELS:
        raise DataError(f"There is no decoder {model!r}. {suggest(str(model), MODELS)}")
    if name not in BUILT_IN:
        raise DataError(f"There is no built-in recipe {name!r}. {suggest(name, BUILT_IN)}")
    return (Path(__file__).parent / name / f"{model}.toml").read_text(encoding="utf-8")


def parse_recipe(values: Mapping[str, Any], overrides: Mapping[str, Any]) -> Recipe:
    """Check a whole recipe. The device recipe's `[network]` shows which keys a decoder has."""
    from muforge_train.frontend.design import check_stages

    device = tomllib.loads(recipe_text(values["model"]))
    known = {**device, "name": "", "drop_artefacts": False}
    changed = copy.deepcopy({**known, **values})
    for key, value in overrides.items():
        _override(changed, key, value)
    if changed["model"] != values["model"]:
        raise DataError("Choose the decoder with --model, not as a key of another's recipe.")
    top = checked_table("", changed, known)
    check_stages(top["front_end"])
    top["default_window"] = check_window(top["default_window"])
    top["network"] = checked_table("network.", top["network"], device["network"])
    top["training"] = Training(**checked_table("training.", top["training"], asdict(Training())))
    return Recipe(**top)


def _read_file(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise DataError(f"There is no recipe {str(path)!r}. Give device, paper or a TOML file.")
    try:
        if path.stat().st_size > _LARGEST_FILE_BYTES:
            raise DataError(f"it is over {_LARGEST_FILE_BYTES // 1000} kB")
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError, RecursionError) as error:
        raise DataError(f"{path} cannot be read as a TOML recipe: {error}.") from error


def _override(values: dict[str, Any], key: str, value: Any) -> None:
    """Set "network.depth", "training.epochs", "front_end.highpass.low_hz" or a top-level key."""
    table, *path = key.split(".")
    if table == "front_end" and len(path) == 2:
        stages = {stage["stage"]: stage for stage in values[table]}
        if path[0] not in stages:
            raise DataError(f"The recipe has no stage {path[0]!r}. {suggest(path[0], stages)}")
        stages[path[0]][path[1]] = value
    elif path and isinstance(values.get(table), dict):
        values[table][".".join(path)] = value
    else:
        values[key] = value
