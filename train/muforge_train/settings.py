"""The kinds of value that a recipe holds, and the check of a table against what takes it.

A table's keys are the keyword-only arguments of a record, a decoder or a front-end stage. Their
annotations say what each may be, and msgspec holds the values to them.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any

import msgspec
from msgspec import Meta
from msgspec import inspect as kinds

from muforge_train.errors import DataError, suggest

Value = bool | int | float | str | list[Any]
Table = dict[str, Value]

LARGEST = 4096
Size = Annotated[int, Meta(gt=0, le=LARGEST)]
SizeOrZero = Annotated[int, Meta(ge=0, le=LARGEST)]
Positive = Annotated[float, Meta(gt=0, le=LARGEST)]
PositiveOrZero = Annotated[float, Meta(ge=0, le=LARGEST)]
Share = Annotated[float, Meta(ge=0, lt=1)]

TWO, THREE, SOME = (Meta(min_length=n, max_length=m) for n, m in ((2, 2), (3, 3), (1, 64)))
Sizes = Annotated[list[Size], SOME]


def keys_of(taker: Callable[..., object]) -> dict[str, inspect.Parameter]:
    """Return the keyword-only arguments of a function or class."""
    parameters = inspect.signature(taker).parameters
    return {name: each for name, each in parameters.items() if each.kind is each.KEYWORD_ONLY}


def check_table(
    table: Mapping[str, object], taker: Callable[..., object], prefix: str = "", owner: str = ""
) -> None:
    """Raise DataError unless `taker(**table)` has every key it needs, and each of its kind.

    Messages put `prefix` before each key, and name `owner` if it is not the recipe itself.
    """
    keys, subject = keys_of(taker), owner or "The recipe"
    for key, value in table.items():
        if key not in keys:
            hint = suggest(prefix + key, [prefix + name for name in keys])
            raise DataError(f"{subject} has no key {prefix + key!r}. {hint}")
        try:
            msgspec.convert(value, keys[key].annotation)
        except msgspec.ValidationError:
            wanted = _describe(kinds.type_info(keys[key].annotation))
            where = f"{owner}: " if owner else ""
            raise DataError(f"{where}{prefix}{key} must be {wanted}, not {value!r}.") from None
    for key, parameter in keys.items():
        if key not in table and parameter.default is parameter.empty:
            raise DataError(f"{subject} needs the key {prefix + key!r}.")


def _describe(kind: kinds.Type) -> str:
    match kind:
        case kinds.IntType() | kinds.FloatType():
            noun = "a whole number" if isinstance(kind, kinds.IntType) else "a number"
            low = f"from {kind.ge}" if kind.gt is None else f"above {kind.gt}"
            high = f", up to {kind.le}" if kind.lt is None else f" to below {kind.lt}"
            return f"{noun} {low}{high}"
        case kinds.ListType(item, fewest, most):
            count = "" if most is None else f" of {most}" if fewest == most else f" of 1 to {most}"
            return f"a list{count}, in which each entry is {_describe(item)}"
        case kinds.LiteralType(choices):
            return " or ".join(map(repr, choices))
        case kinds.BoolType():
            return "true or false"
    return "text" if isinstance(kind, kinds.StrType) else "a table"
