"""Checks of a recipe's keys and values, against a table that is known to be right."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from muforge_train.errors import DataError, suggest
from muforge_train.recipes.recipe import Training

_CHOICES = {"optimizer": ("adam", "adamw"), "schedule": ("constant", "cosine")}
_LENGTHS = {"betas": 2, "kernel": 2, "pool": 2, "maps": 3, "spread_hz": 2}
_MAY_BE_ZERO = {
    *("patience", "segments", "shift_s", "gain_spread", "weight_decay", "betas", "spread_hz"),
    *("spatial_filters", "mixed_filters", "lstm_units", "conv_l2"),
    *("spatial_max_norm", "dense_max_norm", "sparse_weight", "centre_weight"),
}
_LARGEST, _MOST_EPOCHS = 4096, 100_000


def checked_table(
    prefix: str, given: Mapping[str, Any], known: Mapping[str, Any]
) -> dict[str, Any]:
    """Return `given` over `known`, if each key is known and its value is of the same kind."""
    for key, value in given.items():
        if key not in known:
            keys = [prefix + name for name in known]
            if not prefix:  # perhaps it only lacks its table
                keys += [f"network.{name}" for name in known["network"]]
                keys += [f"training.{entry.name}" for entry in fields(Training)]
            meant = next((name for name in keys if name.endswith(f".{key}")), prefix + key)
            hint = suggest(meant, keys)
            raise DataError(f"The recipe has no key {prefix + key!r}. {hint}")
        if key != "default_window" and (wanted := _wanted_instead(key, value, known[key])):
            raise DataError(f"{prefix}{key} must be {wanted}, not {value!r}.")
    return {**known, **given}


def check_window(window: Any) -> tuple[float, float]:
    """Return a start and a later end."""
    match window:
        case [int() | float() as start, int() | float() as end] if -1e4 < start < end < 1e4:
            return float(start), float(end)
    raise DataError(f"default_window must be [start, end] in seconds from the cue, not {window!r}.")


def _wanted_instead(key: str, value: Any, example: Any) -> str:
    """Describe what a key takes, or return "" if the value is that."""
    if key in _CHOICES:
        return "" if value in _CHOICES[key] else " or ".join(map(repr, _CHOICES[key]))
    if key == "front_end":
        return "" if isinstance(value, list) else "a list of [[front_end]] tables"
    if isinstance(example, list):
        return _wanted_list(key, value, example)
    for kind, noun in ((bool, "true or false"), (str, "text"), (dict, "a table")):
        if isinstance(example, kind):
            return "" if isinstance(value, kind) else noun
    return _wanted_number(key, value, type(example))


def _wanted_list(key: str, value: Any, example: list[Any]) -> str:
    length = len(example) if key == "pools" else _LENGTHS.get(key)
    if not isinstance(value, list) or not 0 < len(value) <= 64 or length not in (None, len(value)):
        return f"a list such as {example}"
    wanted = next(filter(None, (_wanted_instead(key, item, example[0]) for item in value)), "")
    return wanted and f"a list in which each entry is {wanted}"


def _wanted_number(key: str, value: Any, kind: type) -> str:
    is_number = type(value) in (int, kind)
    if key.endswith(("dropout", "_share", "betas")):
        return "" if is_number and 0 <= value < 1 else "a number from 0 to below 1"
    largest = _MOST_EPOCHS if key in ("epochs", "patience") else _LARGEST
    if is_number and (0 < value <= largest or (value == 0 and key in _MAY_BE_ZERO)):
        return ""
    noun = "a whole number" if kind is int else "a number"
    return f"{noun} {'from' if key in _MAY_BE_ZERO else 'above'} 0, up to {largest}"
