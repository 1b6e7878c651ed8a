"""Building a recipe's network for a front end, and its form for export."""

import copy
from dataclasses import replace

import numpy as np
from torch import nn

from muforge_train.decoders import decoder_class
from muforge_train.decoders.base import Decoder, Signal, WindowTooShortError
from muforge_train.errors import DataError
from muforge_train.frontend.description import FrontEnd, Spectrum
from muforge_train.recipes import Recipe

_LONGEST_SEARCH = 16_384  # samples


def build_network(recipe: Recipe, front_end: FrontEnd, classes: int) -> Decoder:
    """Return an untrained network, or say how long a window it needs."""
    signal = _signal(front_end, classes)
    if (network := _try_to_build(recipe, signal)) is not None:
        return network
    window_s, samples = front_end.window_samples / front_end.sfreq, signal.shape[-1]
    needed_s = window_s + (_fewest_samples(recipe, signal) - samples) / signal.sfreq
    raise DataError(
        f"{recipe.model} ({recipe.name} recipe) needs a window of at least "
        f"{np.ceil(needed_s * 20) / 20:g} s at {front_end.sfreq:g} Hz, and the trials have "
        f"{window_s:.3g} s. Widen --window, choose another --model, or shorten the kernels and "
        "pools in a copy of the recipe."
    )


def export_form(network: nn.Module) -> nn.Module:
    """Return a copy in which each fast or computed filter is an ordinary convolution."""
    exported = copy.deepcopy(network)
    _replace_filters(exported)
    return exported.eval()


def count_parameters(network: nn.Module) -> int:
    """Return the number of fitted values, less batch norm's running statistics."""
    return sum(weight.numel() for weight in network.parameters())


def _replace_filters(module: nn.Module) -> None:
    for name, child in module.named_children():
        if callable(as_convolutions := getattr(child, "as_convolutions", None)):
            setattr(module, name, as_convolutions())
        else:
            _replace_filters(child)


def _signal(front_end: FrontEnd, classes: int) -> Signal:
    signal = Signal(front_end.input_shape, front_end.output_sfreq, classes)
    for stage in front_end.stages:
        if isinstance(stage, Spectrum):
            rows, columns = signal.shape
            rate = signal.sfreq / stage.step * columns / stage.columns
            frequencies = 0 if rows % len(stage.real) else len(stage.real)
            signal = replace(signal, sfreq=rate, frequencies=frequencies)
    return signal


def _try_to_build(recipe: Recipe, signal: Signal) -> Decoder | None:
    try:
        return decoder_class(recipe.model)(signal, **recipe.network)
    except WindowTooShortError:
        return None
    except RuntimeError as error:  # how PyTorch reports that memory ran out
        raise DataError(f"The recipe's network is too large to build: {error}") from error


def _fewest_samples(recipe: Recipe, signal: Signal) -> int:
    def fits(samples: int) -> bool:
        return _try_to_build(recipe, replace(signal, shape=(signal.shape[0], samples))) is not None

    short, enough = signal.shape[-1], 2 * signal.shape[-1]
    while not fits(enough):
        if enough > _LONGEST_SEARCH:
            raise DataError("No window is long enough for the recipe's kernels and pools.")
        short, enough = enough, 2 * enough
    while enough - short > 1:
        middle = (short + enough) // 2
        short, enough = (short, middle) if fits(middle) else (middle, enough)
    return enough
