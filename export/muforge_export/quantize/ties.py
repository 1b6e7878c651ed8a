"""Which tensors must share a scale or a width, and which of their values matter."""

from collections import defaultdict
from collections.abc import Container
from math import inf

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from muforge_export.network.layers import FloatGraph, Layer
from muforge_export.network.operators import MOVES

Interval = tuple[float, float]

# These pass on some of their inputs' values as they are, so they add no rounding.
COPIES = frozenset({*MOVES, "CONCATENATION", "MAX_POOL_2D", "REDUCE_MAX", "CLAMP"})
# TFLite's average pool rounds, but to the scale of its input.
SAME_SCALE = COPIES | {"AVERAGE_POOL_2D"}

_EVERYTHING = (-inf, inf)
# Outside these, each function is within 1/2000 of its limit.
_NOT_FLAT = {
    "ELU": (-8.0, inf),
    "GELU": (-4.0, inf),
    "LOGISTIC": (-8.0, 8.0),
    "TANH": (-4.2, 4.2),
}
_RESULTS = {
    "ELU": (-1.0, inf),
    "GELU": (-0.17, inf),
    "LOGISTIC": (0.0, 1.0),
    "SOFTMAX": (0.0, 1.0),
    "TANH": (-1.0, 1.0),
}


def tied(network: FloatGraph, ops: Container[str]) -> list[list[Layer]]:
    """Return the sets of tensors that `ops` join, each in the order they are made."""
    sets = DisjointSet(network.layers)
    for name, layer in network.layers.items():
        for source in layer.inputs if layer.op in ops else ():
            sets.merge(name, source)
    groups = defaultdict(list)
    for name, layer in network.layers.items():
        groups[sets[name]].append(layer)
    return list(groups.values())


def useful_intervals(network: FloatGraph) -> dict[str, Interval]:
    """Return, for each tensor, the interval to which it can be clipped at no cost."""
    useful: dict[str, Interval] = {}
    for name in reversed(network.layers):
        wishes = [_wish(reader, useful[reader.name]) for reader in network.readers[name]]
        lows, highs = zip(*wishes or [_EVERYTHING], strict=True)
        useful[name] = (min(lows), max(highs))
    return useful


def possible_interval(layer: Layer, useful: dict[str, Interval]) -> Interval:
    """Return the useful values that a layer can make at all."""
    low, high = np.clip(_RESULTS.get(layer.op, _EVERYTHING), *useful[layer.name])
    return float(low), float(high)


def _wish(reader: Layer, after: Interval) -> Interval:
    if reader.op == "CLAMP":
        low, high = np.clip(after, reader.options["low"], reader.options["high"])
        return float(low), float(high)
    return after if reader.op in COPIES else _NOT_FLAT.get(reader.op, _EVERYTHING)
