"""The `muforge` command: its subcommands, and how each failure ends."""

import os
import signal
import sys
from collections.abc import Callable
from typing import Annotated, NoReturn

import typer

import muforge
from muforge.cli import boards, doctor, inspect, models, stream, study
from muforge.cli.flags import GroupedHelp, with_flags
from muforge.commands import COMMANDS
from muforge.errors import InputError, VerificationError, refusals

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,  # drawing help with rich would double the time that it takes
    context_settings={"help_option_names": ["-h", "--help"]},
)

# How a command prints what its function returns. The others print as they work.
_PRINTERS: dict[str, Callable[..., None]] = {
    "inspect": inspect.command,
    "study": study.command,
    "stream": stream.command,
    "models": models.command,
    "boards": boards.command,
    "doctor": doctor.command,
}
for _name, _command in COMMANDS.items():
    _function = with_flags(_command, _PRINTERS.get(_name) or getattr(muforge, _name))
    app.command(_name, cls=GroupedHelp, help=_command.summary)(_function)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"muforge {muforge.__version__}")
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """From EEG recordings to verified int8 firmware for Arm Cortex-M. Start with `muforge run`."""


def main() -> None:
    """Exit with 0 when done, 1 when verification fails, 2 for bad input and 130 on Ctrl-C."""
    # A `kill` unwinds as Ctrl-C does, so that emulators stop and drafts are removed.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # PyTorch's threads otherwise spin while they wait, which is ruinous when the cores are shared.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    try:
        with refusals():
            app(prog_name="muforge")
    except InputError as error:
        _fail(f"error: {error}", 2)
    except VerificationError as error:
        _fail(f"verification failed: {error}", 1)
    except KeyboardInterrupt:
        _fail("interrupted", 130)


def _fail(message: str, status: int) -> NoReturn:
    from muforge.console import say

    say(message, style="red")
    sys.exit(status)
