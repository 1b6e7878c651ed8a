"""Finding and reading recipes."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from muforge_train.errors import DataError
from muforge_train.recipes.built_in import BUILT_IN, recipe_text
from muforge_train.recipes.recipe import Recipe, parse_recipe

_DEFAULT_MODEL = "eegnet"
_LARGEST_FILE_BYTES = 100_000


def load_recipe(
    model: str | None, recipe: str | Path = "device", overrides: Mapping[str, object] | None = None
) -> Recipe:
    """Return a built-in recipe or a file's, with overrides such as {"training.epochs": 5}.

    What a file leaves out comes from the model's device recipe, except that a `[training]` table
    starts from `Training`'s defaults, as the paper recipes do. `model` may be None where the
    file names it.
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


def _read_file(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise DataError(f"There is no recipe {str(path)!r}. Give device, paper or a TOML file.")
    try:
        if path.stat().st_size > _LARGEST_FILE_BYTES:
            raise DataError(f"it is over {_LARGEST_FILE_BYTES // 1000} kB")
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError, RecursionError) as error:
        raise DataError(f"{path} cannot be read as a TOML recipe: {error}.") from error
