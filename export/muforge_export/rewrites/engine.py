"""Applying rules to a network, in sweeps that each take time in proportion to its length."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from muforge_export.network.builder import Builder
from muforge_export.network.layers import FloatGraph, Layer

_MAX_SWEEPS = 32


class Sweep(Builder):
    """The new network, as far as it has been built."""

    def __init__(self, old: FloatGraph) -> None:
        super().__init__()
        self.reserved = old.layers.keys()
        self.reader_counts: dict[str, int] = {}

    def read_once(self, layer: Layer) -> bool:
        """Tell whether a layer has one reader, so that it goes when that reader is replaced."""
        return self.reader_counts.get(layer.name) == 1


# A rule looks at a layer and at what feeds it. It returns a replacement, or None.
Rule = Callable[[Sweep, Layer], Layer | None]


def apply_rules(network: FloatGraph, rules: Sequence[Rule]) -> FloatGraph:
    """Rewrite the network until no rule matches."""
    for _ in range(_MAX_SWEEPS):
        sweep = Sweep(network)
        successors: dict[str, Layer] = {}
        for name, old in network.layers.items():
            layer = replace(old, inputs=tuple(successors[source].name for source in old.inputs))
            sweep.layers[name], sweep.origin = layer, layer.origin
            new = successors[name] = next(filter(None, (r(sweep, layer) for r in rules)), layer)
            readers = len(network.readers[name])
            sweep.reader_counts[new.name] = sweep.reader_counts.get(new.name, 1) - 1 + readers
        if all(name == layer.name for name, layer in successors.items()):
            break
        network = sweep.finish(successors[network.output.name])
    return _renamed(network)


def _renamed(network: FloatGraph) -> FloatGraph:
    """Drop the gaps that rewriting left in the numbering of layers."""
    builder = Builder()
    new: dict[str, str] = {}
    for name, layer in network.layers.items():
        builder.origin = layer.origin
        inputs = tuple(new[source] for source in layer.inputs)
        new[name] = builder.insert(layer.op, inputs, layer.shape, layer.options).name
    return FloatGraph(builder.layers)
