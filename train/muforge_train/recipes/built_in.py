"""The two recipes that come with each decoder."""

from pathlib import Path

from muforge_train.decoders import DECODERS
from muforge_train.errors import DataError, suggest

MODELS = tuple(DECODERS)
BUILT_IN = ("device", "paper")


def recipe_text(model: str, name: str = "device") -> str:
    """Return a built-in recipe's TOML with its comments, for a user to copy and change."""
    if model not in MODELS:
        raise DataError(f"There is no decoder {model!r}. {suggest(str(model), MODELS)}")
    if name not in BUILT_IN:
        raise DataError(f"There is no built-in recipe {name!r}. {suggest(name, BUILT_IN)}")
    return (Path(__file__).parent / name / f"{model}.toml").read_text(encoding="utf-8")
