"""Starting from an earlier decoder: for a new user, or after pre-training on other data."""

from collections.abc import Sequence

import torch
from torch import Tensor

from muforge_train.decoders.base import Decoder
from muforge_train.decoders.filters import ChannelWeights
from muforge_train.errors import DataError
from muforge_train.fitting.trained import Trained
from muforge_train.frontend.apply import adapt_front_end
from muforge_train.frontend.description import FrontEnd
from muforge_train.frontend.design import design_front_end
from muforge_train.frontend.health import dead_channels, muted, with_limits_that_suit
from muforge_train.recipes import Recipe
from muforge_train.trials import Trials


def inherit_front_end(start: Trained, recipe: Recipe, trials: Trials) -> FrontEnd:
    """Keep the front end that the network learned on, unless the trials or recipe rule it out."""
    if recipe.model != start.recipe.model:
        raise DataError(
            f"--from names a trained {start.recipe.model}, which cannot start {recipe.model}. "
            f"Give --model {start.recipe.model}, or drop --from."
        )
    old = start.front_end
    before = (start.recipe.front_end, old.channels, old.sfreq, old.window_samples)
    if before == (recipe.front_end, trials.channels, trials.sfreq, trials.window_samples):
        kept = adapt_front_end(muted(old, dead_channels(trials)), trials.signals)
        return with_limits_that_suit(kept, trials)
    return design_front_end(recipe.front_end, trials)


def inherit_weights(network: Decoder, start: Trained, trials: Trials) -> list[str]:
    """Copy every weight that still has its meaning, and return notes on what was copied.

    Electrodes and classes are matched by name; those that the start lacks keep fresh weights.
    """
    old, taken = start.network.state_dict(), 0
    named_axes = _named_axes(network, start, trials)
    for name, weight in network.state_dict().items():
        if name in old and name in named_axes:
            taken += _copy_by_name(weight, old[name], *named_axes[name])
        elif name in old and old[name].shape == weight.shape:
            taken += weight.copy_(old[name]).numel()
    share = taken / sum(weight.numel() for weight in network.state_dict().values())
    notes = [f"{share:.0%} of the weights came from the earlier run."]
    for kind, before, now in (
        ("channels", start.channels, trials.channels),
        ("classes", start.classes, trials.classes),
    ):
        if new := [name for name in now if name.casefold() not in map(str.casefold, before)]:
            notes.append(f"The earlier run lacks the {kind} {', '.join(new)}.")
    if abs(network.signal.sfreq / start.network.signal.sfreq - 1) > 0.05:
        notes.append(
            f"The earlier network ran at {start.network.signal.sfreq:g} Hz and this one runs at "
            f"{network.signal.sfreq:g} Hz, which shifts its filters. --resample avoids that."
        )
    return notes


def _named_axes(
    network: Decoder, start: Trained, trials: Trials
) -> dict[str, tuple[int, Sequence[str], Sequence[str]]]:
    """Return, for weights that have an axis of classes or channels: axis, new and old names."""
    by_class = ("classifier.", "heads.", "centres")
    axes: dict[str, tuple[int, Sequence[str], Sequence[str]]] = {
        name: (0, trials.classes, start.classes)
        for name in network.state_dict()
        if name.startswith(by_class)
    }
    rows = (network.signal.channels, start.network.signal.channels)
    if rows == (len(trials.channels), len(start.channels)):
        for name, layer in network.named_modules():
            if isinstance(layer, ChannelWeights):
                axes[f"{name}.weight"] = (1, trials.channels, start.channels)
    return axes


def _copy_by_name(
    weight: Tensor, old: Tensor, axis: int, names: Sequence[str], old_names: Sequence[str]
) -> int:
    weight, old = torch.movedim(weight, axis, 0), torch.movedim(old, axis, 0)
    if weight.shape[1:] != old.shape[1:]:
        return 0
    known = {name.casefold(): row for name, row in zip(old_names, old, strict=True)}
    shared = [
        (i, known[name.casefold()]) for i, name in enumerate(names) if name.casefold() in known
    ]
    return sum(weight[index].copy_(row).numel() for index, row in shared)
