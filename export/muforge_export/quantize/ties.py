"""Which tensors must share a scale or a type, and which of their values matter."""

from collections import defaultdict

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from muforge_export.arrays import Interval
from muforge_export.network.layers import FloatGraph, Layer
from muforge_export.operators import Trait
from muforge_export.operators.record import EVERYTHING


def tied(network: FloatGraph, trait: Trait) -> list[list[Layer]]:
    """Return the sets of tensors that state, or layers with a trait, join. Each is in order."""
    sets = DisjointSet(network.layers)
    for name, layer in network.layers.items():
        sources = layer.inputs[:1] if layer.op == "LOOP" else layer.inputs
        for source in sources if layer.has(trait) else ():
            sets.merge(name, source)
    for pair in (*network.state, *(p for loop in network.loops.values() for p in loop.state)):
        sets.merge(*pair)
    groups = defaultdict(list)
    for name, layer in network.layers.items():
        groups[sets[name]].append(layer)
    return list(groups.values())


def useful_intervals(network: FloatGraph) -> dict[str, Interval]:
    """Return, for each tensor, the interval to which it can be clipped at no cost."""
    useful: dict[str, Interval] = {}
    for name in reversed(network.layers):
        wishes = [_wish(reader, useful[reader.name]) for reader in network.readers[name]]
        lows, highs = zip(
            *([EVERYTHING] if name in network.kept or not wishes else wishes), strict=True
        )
        useful[name] = (min(lows), max(highs))
    return useful


def possible_interval(layer: Layer, useful: dict[str, Interval]) -> Interval:
    """Return the useful values that a layer can make at all."""
    low, high = np.clip(layer.record.results, *useful[layer.name])
    return float(low), float(high)


def _wish(reader: Layer, after: Interval) -> Interval:
    if reader.op == "CLAMP":
        low, high = np.clip(after, reader.options["low"], reader.options["high"])
        return float(low), float(high)
    return after if reader.has(Trait.COPIES) and reader.op != "LOOP" else reader.record.not_flat
