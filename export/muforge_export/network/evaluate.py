"""Running a float network on many windows at once, forwards and backwards."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from muforge_export.arrays import Array, flattened
from muforge_export.network.layers import FloatGraph
from muforge_export.operators.functions import Pullback


@dataclass(frozen=True)
class Trace:
    """Every tensor of one run, as (windows, *shape)."""

    network: FloatGraph
    values: dict[str, Array]
    pullbacks: dict[str, Pullback]

    @cached_property
    def outputs(self) -> Array:
        """The values of all outputs side by side, as (windows, values)."""
        return np.hstack([flattened(self.values[name]) for name in self.network.outputs])

    @property
    def next_state(self) -> list[Array]:
        """What to give the next call, after its inputs."""
        return [self.values[pair.written] for pair in self.network.state]

    def gradients(self, direction: Array) -> dict[str, Array]:
        """Return the gradient of sum(direction * outputs) for every tensor, within this call."""
        network = self.network
        ends = (*network.given, *network.kept)
        found = {name: np.zeros(self.values[name].shape, np.float32) for name in ends}
        edges = np.cumsum([network.layers[name].size for name in network.outputs])
        for name, part in zip(network.outputs, np.hsplit(direction, edges[:-1]), strict=True):
            found[name] += part.reshape(found[name].shape)
        for name, pullback in reversed(self.pullbacks.items()):
            sources = network.layers[name].inputs
            for source, part in zip(sources, pullback(found[name]), strict=True):
                shape = self.values[source].shape
                stretched = tuple(a for a, size in enumerate(shape) if size != part.shape[a])
                gradient = part.sum(stretched, keepdims=True) if stretched else part
                found[source] = found[source] + gradient if source in found else gradient
        return found


def evaluate(
    network: FloatGraph,
    *inputs: Array,
    state: Sequence[Array] = (),
    known: Mapping[str, Array] | None = None,
) -> Trace:
    """Run one call on (windows, *shape) for each input. With no `state`, it starts from zeros.

    Layers that are `known` take those values, in place of their own.
    """
    count = len(inputs[0])
    state = state or [np.zeros((count, network.layers[pair.read].size)) for pair in network.state]
    given = dict(zip(network.given, (*inputs, *state), strict=True))
    trace = Trace(network, {}, {})
    for name, layer in network.layers.items():
        shape = (count, *layer.shape)
        if known and name in known:
            trace.values[name] = known[name].reshape(shape)
        elif layer.op == "INPUT":
            trace.values[name] = given[name].astype(np.float32).reshape(shape)
        elif layer.op == "CONSTANT":
            trace.values[name] = np.broadcast_to(layer.options["values"], shape)
        else:
            operands = (trace.values[source] for source in layer.inputs)
            with np.errstate(all="ignore"):
                result = layer.record.run(*operands, **layer.options)
            trace.values[name], trace.pullbacks[name] = result
    return trace
