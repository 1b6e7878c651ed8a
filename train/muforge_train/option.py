"""How an option is declared. The command line and the Python functions are made from this.

An option is a field of a dataclass of `Options`, annotated with an `Option`:

    seeds: Annotated[int, Option("N", "Run with this many seeds.", at_least(1))] = 1
"""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, SupportsFloat, get_args

from muforge_train.errors import DataError


class Rule(NamedTuple):
    """A test of a value, and the words that complete "--flag must be"."""

    holds: Callable[[Any], bool]
    wanted: str


@dataclass(frozen=True)
class Option:
    """An option's help and check. None, where it is the default, is never converted or checked.

    `convert` brings the forms that users may give to one, and may refuse. `typed` is the type on
    the command line, where Python's is wider. `flag` is the keyword with dashes, unless given.
    """

    metavar: str | None
    help: str
    rule: Rule | None = None
    convert: Callable[[Any], Any] | None = None
    typed: Any = None
    flag: str | None = None
    python_only: bool = False


class Declared(NamedTuple):
    """An option with its keyword, type and default, and the heading that help gives it."""

    name: str
    type: Any
    default: Any
    option: Option
    heading: str

    @property
    def flag(self) -> str:
        """The flag. That of a switch which is on by default turns it off, as `--no-flash`."""
        dashed = self.name.replace("_", "-")
        return self.option.flag or (f"--no-{dashed}" if self.default is True else f"--{dashed}")

    @property
    def help(self) -> str:
        stated = self.default is None or self.default == () or isinstance(self.default, bool)
        return self.option.help + ("" if stated else f" Default: {self.default}.")


class OptionTypeError(DataError, TypeError):
    """A keyword that does not exist, or a value of the wrong type."""


@dataclass(frozen=True, kw_only=True)
class Options:
    """A group of options, checked as it is made. The first line of its docstring heads its help."""

    @classmethod
    def declared(cls) -> list[Declared]:
        """List the options: those of the class, and then those of each base in turn."""
        found = []
        for group in cls.__mro__:
            for name, annotation in vars(group).get("__annotations__", {}).items():
                kind, option = get_args(annotation)
                heading = (group.__doc__ or "").partition("\n")[0].rstrip(".")
                found.append(Declared(name, kind, getattr(group, name), option, heading))
        return found

    def __post_init__(self) -> None:
        for each in self.declared():
            value = getattr(self, each.name)
            if value is not each.default:
                object.__setattr__(self, each.name, _checked(each, value))

    def given(self, group: type["Options"]) -> list[str]:
        """Return the flags of a group whose values are not the defaults."""
        return [each.flag for each in group.declared() if getattr(self, each.name) != each.default]


def _checked(each: Declared, value: Any) -> Any:
    if value is None:
        return each.default
    is_number = each.type in (int, float, int | None, float | None)
    if is_number and not isinstance(value, SupportsFloat):
        raise OptionTypeError(f"{each.flag} must be a number, not {value!r}.")
    value = each.option.convert(value) if each.option.convert else value
    if each.option.rule and not each.option.rule.holds(value):
        shown = f"{float(value):g}" if is_number else repr(value)
        raise DataError(f"{each.flag} must be {each.option.rule.wanted}, not {shown}.")
    return value


POSITIVE = Rule(lambda value: 0 < value < float("inf"), "a positive number")


def at_least(least: float) -> Rule:
    return Rule(lambda value: value >= least, f"at least {least}")


def between(least: float, most: float) -> Rule:
    return Rule(lambda value: least <= value <= most, f"from {least} to {most}")


def one_of(choices: Collection[str]) -> Rule:
    return Rule(lambda value: value in choices, f"one of {', '.join(choices)}")


def words(value: str | Iterable[object]) -> tuple[str, ...]:
    """Take a list, or one string with commas."""
    items = value.split(",") if isinstance(value, str) else value
    return tuple(word for item in items if (word := str(item).strip()))
