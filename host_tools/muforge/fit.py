"""Whether generated C fits a board, judged before anything is compiled."""

from operator import attrgetter
from typing import TYPE_CHECKING, NamedTuple

from muforge.device.boards import Board, all_boards
from muforge.errors import InputError
from muforge.manifest import Manifest, TrainedManifest
from muforge_export.codegen import ProgramSummary

if TYPE_CHECKING:
    from muforge_export.network.layers import FloatGraph

MOST_MACS = 1_000_000_000
# What only the compiler and the device can tell: the stack, and the code around the constants.
_STACK_BYTES = 1024
_CODE_BYTES = 2048
_CODE_BYTES_PER_LAYER = 256
_LAYERS_NAMED = 3


class TooLargeError(InputError):
    """A model needs more memory than the board has."""


class Needs(NamedTuple):
    ram_bytes: int
    flash_bytes: int

    def fits(self, board: Board) -> bool:
        return self.ram_bytes <= board.ram_bytes and self.flash_bytes <= board.flash_bytes


def estimate_needs(program: ProgramSummary) -> Needs:
    """Estimate memory from a run's `program.json`. Buffers and constants are exact."""
    buffers = program.input_bytes + program.output_bytes + program.arena_bytes + program.state_bytes
    code = _CODE_BYTES + _CODE_BYTES_PER_LAYER * len(program.layers)
    return Needs(buffers + _STACK_BYTES, program.constant_bytes + code)


def check_fit(program: ProgramSummary, board: Board, manifest: Manifest) -> None:
    """Refuse a program that is too large, naming the layers at fault and the ways out."""
    if not estimate_needs(program).fits(board):
        recipe = manifest.recipe.name if isinstance(manifest, TrainedManifest) else None
        lines = [f"{manifest.model} does not fit {board.name}.", *shortfall(program, board)]
        raise TooLargeError("\n".join([*lines, way_to_shrink(recipe)]))


def check_before_quantizing(name: str, network: "FloatGraph", board: Board) -> None:
    """Refuse a network whose weights, ends or work are too much, whatever becomes of the rest."""
    if network.macs > MOST_MACS:
        raise TooLargeError(
            f"{name} takes {network.macs:,} multiply-accumulates in a call, and the limit is "
            f"{MOST_MACS:,}. Use a smaller model or a shorter input."
        )
    ends = sum(network.layers[each].size for each in (*network.given, *network.outputs))
    if not (least := Needs(ends, network.weight_count)).fits(board):
        raise TooLargeError(
            f"{name} does not fit {board.name}, so it was not quantized.\n"
            f"RAM: {ends:,} bytes needed for its inputs and outputs alone, {board.ram_bytes:,} "
            f"available.\nFlash: {least.flash_bytes:,} bytes needed for its weights alone, "
            f"{board.flash_bytes:,} available.\n{_roomy_boards(least, 'may')}"
        )


def _roomy_boards(needs: Needs, verb: str) -> str:
    roomy = [other.name for other in all_boards() if needs.fits(other)]
    return f"It {verb} fit --board {', '.join(roomy)}." if roomy else "No known board fits it."


def shortfall(program: ProgramSummary, board: Board) -> list[str]:
    """Return lines on each memory, the layers that overfill it, and the boards that would do."""
    needs, lines = estimate_needs(program), []
    for memory, needed, available, size_of in (
        ("RAM", needs.ram_bytes, board.ram_bytes, attrgetter("live_bytes")),
        ("Flash", needs.flash_bytes, board.flash_bytes, attrgetter("constant_bytes")),
    ):
        lines.append(f"{memory}: {needed:,} bytes needed, {available:,} available.")
        if needed > available:
            largest = sorted(program.layers, key=size_of, reverse=True)[:_LAYERS_NAMED]
            lines += [
                f"  {size_of(top):>12,} bytes: {top.op} that gives {top.output}" for top in largest
            ]
    return [*lines, _roomy_boards(needs, "would")]


def way_to_shrink(recipe: str | None) -> str:
    """Return advice for a decoder trained with the recipe of that name, or for a user's model."""
    if recipe is None:
        return "To make it smaller, narrow the layers above or shorten the input."
    if recipe == "device":
        return "To make it smaller, train on fewer --channels or a shorter --window."
    return "Train with --recipe device for a version sized for 512 kB of flash and 128 kB of RAM."
