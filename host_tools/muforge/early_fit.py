"""Whether a decoder can fit a board, judged before it is trained.

Sizes follow from shapes, but for the layers that quantization finds to need 16 bits. So the
buffers, weights and code of the untrained network, in int8 throughout, are the least that the
trained one needs. Only what they rule out is refused here; export has the last word on the rest.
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
from muforge_export.codegen import generate_c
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
_LEAST_SHARE = 0.95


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
        lines = _certain_shortfall(model, windows, board, options)
    except ModelError:  # random weights may be at fault, as where they take a logarithm of zero
        return
    if lines:
        first = f"{recipe.model} does not fit {board.name}, so it was not trained."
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


def _certain_shortfall(
    model: onnx.ModelProto, windows: np.ndarray, board: Board, options: Exporting
) -> list[str]:
    """Return lines that say what is too large, or none if the trained network might fit."""
    weights = simplify(lower_onnx(model, windows.shape[1:])).weight_count
    if weights * _LEAST_SHARE > max(each.flash_bytes for each in (board, *all_boards())):
        return [  # quantizing so many would take long, and tell no more
            f"Flash: {weights:,} bytes needed for the weights, {board.flash_bytes:,} available.",
            "No known board fits it.",
        ]
    activations = "int8" if options.activations == "auto" else options.activations
    graph = quantize_onnx(model, windows, activations).graph
    program = generate_c(graph, board.isa, options.name, options.optimize).summary()
    # Equal tables and multipliers are stored once, and which are equal depends on training.
    ram_bytes, flash_bytes = estimate_needs(program)
    flash_bytes -= max(0, program.constant_bytes - weights)
    least = Needs(int(ram_bytes * _LEAST_SHARE), int(flash_bytes * _LEAST_SHARE))
    return [] if least.fits(board) else shortfall(program, board)
