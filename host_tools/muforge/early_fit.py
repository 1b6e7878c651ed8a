"""Whether a decoder can fit a board, judged before it is trained.

Sizes follow from shapes, but for the layers that quantization finds to need 16 bits. So the
untrained network, in int8 throughout, needs the least that the trained one can. Only what that
rules out is refused here; export has the last word on the rest.
"""

import numpy as np
import onnx
import torch
from torch import Tensor, nn

from muforge.console import say
from muforge.device import Board
from muforge.device.boards import all_boards
from muforge.fit import Needs, TooLargeError, estimate_needs, shortfall, way_to_shrink
from muforge.options import Exporting
from muforge_export.codegen import ProgramSummary, generate_c
from muforge_export.errors import ModelError
from muforge_export.onnx_import import lower_onnx
from muforge_export.quantize import quantize_onnx
from muforge_export.rewrites import simplify
from muforge_train.fitting.network import build_network, count_parameters, export_form
from muforge_train.frontend.description import FrontEnd
from muforge_train.recipes import Recipe
from muforge_train.to_onnx import to_onnx

_OTHER_NEEDS = Needs(ram_bytes=8_000, flash_bytes=100_000)  # stack and scratch; code and tables
# Weights have some say in the kernels chosen, and so in their packing and scratch.
_MARGIN = 0.05


def check_fit_untrained(
    recipe: Recipe, front_end: FrontEnd, classes: int, board: Board, options: Exporting
) -> None:
    """Refuse a decoder that the board could not hold, whatever weights it learned."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        network = export_form(build_network(recipe, front_end, classes))
    windows = np.random.default_rng(0).random((2, *front_end.input_shape), dtype=np.float32)
    if _generous_needs(network, torch.from_numpy(windows[:1])).fits(board):
        return
    say(f"Checking that {recipe.model} can fit {board.name}.")
    model = onnx.load_from_string(to_onnx(network, windows))
    try:
        lines = _weights_shortfall(model, front_end, board) or _program_shortfall(
            _program(model, windows, board, options), board
        )
    except ModelError:  # random weights may be at fault, as where they take a logarithm of zero
        return
    if lines:
        first = f"{recipe.model} does not fit {board.name}, so it was not trained. At the least:"
        last = "To train it for the PC alone, use `muforge train`."
        raise TooLargeError("\n".join([first, *lines, way_to_shrink(recipe.name), last]))


def _generous_needs(network: nn.Module, window: Tensor) -> Needs:
    """Guess high, and quickly: three of the largest tensor, and two bytes for each weight."""
    sizes = [window.numel()]

    def note_size(layer: nn.Module, inputs: object, output: object) -> None:
        sizes.append(output.numel() if isinstance(output, Tensor) else 0)

    hooks = [layer.register_forward_hook(note_size) for layer in network.modules()]
    with torch.no_grad():
        network(window)
    for hook in hooks:
        hook.remove()
    ram_bytes, flash_bytes = _OTHER_NEEDS
    return Needs(ram_bytes + 3 * max(sizes), flash_bytes + 2 * count_parameters(network))


def _weights_shortfall(model: onnx.ModelProto, front_end: FrontEnd, board: Board) -> list[str]:
    """Spare quantizing a network whose largest layer alone overfills the flash of every board."""
    layers = simplify(lower_onnx(model, front_end.input_shape)).layers.values()
    weights = max((layer.conv.weights.size for layer in layers if layer.op == "CONV"), default=0)
    if weights <= max(each.flash_bytes for each in (board, *all_boards())):
        return []
    return [
        f"Flash: {weights:,} bytes needed for one layer alone, {board.flash_bytes:,} available.",
        "No known board fits it.",
    ]


def _program(
    model: onnx.ModelProto, windows: np.ndarray, board: Board, options: Exporting
) -> ProgramSummary:
    activations = "int8" if options.activations == "auto" else options.activations
    graph = quantize_onnx(model, windows, activations).graph
    return generate_c(graph, board.isa, options.name, options.optimize).summary()


def _program_shortfall(program: ProgramSummary, board: Board) -> list[str]:
    least = Needs(*(int(needed * (1 - _MARGIN)) for needed in estimate_needs(program)))
    return [] if least.fits(board) else shortfall(program, board)
