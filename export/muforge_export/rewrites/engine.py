"""Applying rules to a network, in sweeps that each take time in proportion to its length."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import wraps

from muforge_export.graph import State
from muforge_export.network.builder import Builder
from muforge_export.network.layers import FloatGraph, Layer
from muforge_export.operators import Trait

_MAX_SWEEPS = 32


class Sweep(Builder):
    """The new network, as far as it has been built."""

    def __init__(self, old: FloatGraph) -> None:
        super().__init__()
        self.reserved = old.layers.keys()
        self.reader_counts: dict[str, int] = {}

    def read_once(self, layer: Layer) -> bool:
        """Tell whether a layer has one use, so that it goes when its reader is replaced."""
        return self.reader_counts.get(layer.name) == 1


# A rule looks at a layer and at what feeds it. It returns a replacement, or None.
Rule = Callable[[Sweep, Layer], Layer | None]
# An operator's name, a trait, or a test.
Kind = str | Trait | Callable[[Layer], bool]


def pattern(
    *kinds: Kind, read_once: bool = False, through_reshape: bool = False
) -> Callable[[Callable[..., Layer | None]], Rule]:
    """Make a rule of a rewrite, which is given the sweep and a layer of each kind.

    Each layer makes the first operand of the next, and the rewrite replaces the last. With
    `read_once` nothing else may use the others. With `through_reshape` a RESHAPE may stand between.
    """

    def decorate(rewrite: Callable[..., Layer | None]) -> Rule:
        @wraps(rewrite)
        def rule(sweep: Sweep, layer: Layer) -> Layer | None:
            if not _is(layer, kinds[-1]):
                return None
            chain = [layer]
            for kind in reversed(kinds[:-1]):
                source = sweep.source(chain[0])
                if through_reshape and source.op == "RESHAPE":
                    source = sweep.source(source)
                if not _is(source, kind) or (read_once and not sweep.read_once(source)):
                    return None
                chain.insert(0, source)
            return rewrite(sweep, *chain)

        return rule

    return decorate


def _is(layer: Layer, kind: Kind) -> bool:
    if isinstance(kind, str):
        return layer.op == kind
    return layer.has(kind) if isinstance(kind, Trait) else kind(layer)


def apply_rules(network: FloatGraph, rules: Sequence[Rule]) -> FloatGraph:
    """Rewrite the network until no rule matches."""
    for _ in range(_MAX_SWEEPS):
        sweep = Sweep(network)
        successors: dict[str, Layer] = {}
        for name, old in network.layers.items():
            layer = replace(old, inputs=tuple(successors[source].name for source in old.inputs))
            sweep.layers[name], sweep.origin = layer, layer.origin
            new = successors[name] = next(filter(None, (r(sweep, layer) for r in rules)), layer)
            readers = len(network.readers[name]) + (name in network.kept)
            sweep.reader_counts[new.name] = sweep.reader_counts.get(new.name, 1) - 1 + readers
        if all(name == layer.name for name, layer in successors.items()):
            break
        network = _with_ends_of(network, sweep, successors)
    return _renamed(network)


def _renamed(network: FloatGraph) -> FloatGraph:
    """Drop the gaps that rewriting left in the numbering of layers."""
    builder = Builder()
    new: dict[str, Layer] = {}
    for name, layer in network.layers.items():
        builder.origin = layer.origin
        inputs = tuple(new[source].name for source in layer.inputs)
        new[name] = builder.insert(layer.op, inputs, layer.shape, layer.options)
    return _with_ends_of(network, builder, new)


def _with_ends_of(old: FloatGraph, builder: Builder, new: dict[str, Layer]) -> FloatGraph:
    """Finish a network whose ends are the successors of an old one's."""
    return builder.finish(
        (new[name].name for name in old.inputs),
        (new[name].name for name in old.outputs),
        (State(new[read].name, new[written].name) for read, written in old.state),
    )
