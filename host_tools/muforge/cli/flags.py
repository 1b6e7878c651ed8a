"""A command's arguments and options as Typer takes them."""

from collections import defaultdict
from collections.abc import Callable
from inspect import Parameter, Signature, signature
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from muforge.commands import Argument, Command
from muforge_train.option import Declared, Option

_JSON = Declared("as_json", bool, False, Option(None, "Print JSON.", flag="--json"), "Output")


def with_flags(command: Command, function: Callable[..., object]) -> Callable[..., None]:
    """Wrap a function so that Typer gives it the command's flags, and passes those that are set.

    A function with the keyword `as_json` also gets `--json`.
    """
    declared = [each for each in command.options.declared() if not each.option.python_only]
    declared += [_JSON] * (_JSON.name in signature(function).parameters)
    switched_off = {each.name for each in declared if each.default is True}

    def call(**values: Any) -> None:
        given = {name: value for name, value in values.items() if value is not None}
        function(**given | dict.fromkeys(switched_off & given.keys(), False))

    parameters = [*map(_argument, command.arguments), *map(_flag, declared)]
    call.__dict__["__signature__"] = Signature(parameters)
    call.__annotations__ = {each.name: each.annotation for each in parameters}
    return call


def _argument(argument: Argument) -> Parameter:
    described = typer.Argument(metavar=argument.metavar, help=argument.help, show_default=False)
    default = Parameter.empty if argument.default is Parameter.empty else None
    return _parameter(argument.name, argument.typed, described, default)


def _flag(each: Declared) -> Parameter:
    described = typer.Option(
        each.flag,
        metavar=each.option.metavar,
        help=each.help,
        show_default=False,
        rich_help_panel=each.heading,
    )
    return _parameter(each.name, each.option.typed or each.type, described, None)


def _parameter(name: str, kind: Any, described: Any, default: Any) -> Parameter:
    annotation = Annotated[kind | None, described]
    return Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


class GroupedHelp(TyperCommand):
    """Lists the flags under headings, which Typer does only when it draws help with rich."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        groups = defaultdict(list)
        for each in self.get_params(ctx):
            usual = "Arguments" if each.param_type_name == "argument" else "Help"
            groups[getattr(each, "rich_help_panel", None) or usual].append(
                each.get_help_record(ctx)
            )
        for heading, records in groups.items():
            with formatter.section(heading):
                formatter.write_dl(records)
