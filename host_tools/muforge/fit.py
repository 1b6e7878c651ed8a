"""Whether generated C fits a board, judged before anything is compiled."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from muforge.device.boards import Board, all_boards
from muforge.errors import InputError

# What only the compiler and the device can tell: the stack, and the code around the constants.
_STACK_BYTES = 1024
_CODE_BYTES = 2048
_CODE_BYTES_PER_LAYER = 256
_LAYERS_NAMED = 3


class Needs(NamedTuple):
    ram_bytes: int
    flash_bytes: int

    def fits(self, board: Board) -> bool:
        return self.ram_bytes <= board.ram_bytes and self.flash_bytes <= board.flash_bytes


def estimate_needs(program: Mapping[str, Any]) -> Needs:
    """Estimate memory from a run's `program.json`. Buffers and constants are exact."""
    buffers = program["input_bytes"] + program["output_bytes"] + program["arena_bytes"]
    code = _CODE_BYTES + _CODE_BYTES_PER_LAYER * len(program["layers"])
    return Needs(buffers + _STACK_BYTES, program["constant_bytes"] + code)


def check_fit(program: Mapping[str, Any], board: Board, manifest: Mapping[str, Any]) -> None:
    """Refuse a program that is too large, naming the layers at fault and the ways out."""
    needs = estimate_needs(program)
    if needs.fits(board):
        return
    lines = [f"{manifest['model']} does not fit {board.name}."]
    for memory, needed, available, key in (
        ("RAM", needs.ram_bytes, board.ram_bytes, "live_bytes"),
        ("Flash", needs.flash_bytes, board.flash_bytes, "constant_bytes"),
    ):
        lines.append(f"{memory}: {needed:,} bytes needed, {available:,} available.")
        if needed > available:
            largest = sorted(program["layers"], key=lambda layer: -layer[key])[:_LAYERS_NAMED]
            lines += [
                f"  {top[key]:>12,} bytes: {top['op']} that gives {top['output']}"
                for top in largest
            ]
    roomy = [other.name for other in all_boards() if needs.fits(other)]
    lines.append(
        f"It would fit --board {', '.join(roomy)}." if roomy else "No known board fits it."
    )
    lines.append(_way_to_shrink(manifest))
    raise InputError("\n".join(lines))


def _way_to_shrink(manifest: Mapping[str, Any]) -> str:
    if manifest["origin"] != "trained":
        return "To make it smaller, narrow the layers above or shorten the input."
    if manifest["recipe"]["name"] == "device":
        return "To make it smaller, train on fewer --channels or a shorter --window."
    return "Train with --recipe device for a version sized for 512 kB of flash and 128 kB of RAM."
