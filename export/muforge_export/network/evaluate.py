"""Running a float network on many windows at once, forwards and backwards."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from muforge_export.arrays import Array
from muforge_export.network.layers import FloatGraph


@dataclass(frozen=True)
class Trace:
    """Every tensor of one run, as (windows, *shape)."""

    network: FloatGraph
    values: dict[str, Array]
    pullbacks: dict[str, Callable[[Array], list[Array]]]

    @property
    def output(self) -> Array:
        return self.values[self.network.output.name]

    def gradients(self, direction: Array) -> dict[str, Array]:
        """Return the gradient of sum(direction * output) with respect to every tensor."""
        found = {self.network.output.name: direction.astype(np.float32)}
        for name, pullback in reversed(self.pullbacks.items()):
            sources = self.network.layers[name].inputs
            for source, part in zip(sources, pullback(found[name]), strict=True):
                shape = self.values[source].shape
                stretched = tuple(a for a, size in enumerate(shape) if size != part.shape[a])
                gradient = part.sum(stretched, keepdims=True) if stretched else part
                found[source] = found[source] + gradient if source in found else gradient
        return found


def evaluate(network: FloatGraph, windows: Array) -> Trace:
    """Run the network on (windows, *input shape)."""
    trace = Trace(network, {}, {})
    for name, layer in network.layers.items():
        shape = (len(windows), *layer.shape)
        if layer.op == "INPUT":
            trace.values[name] = windows.astype(np.float32).reshape(shape)
        elif layer.op == "CONSTANT":
            trace.values[name] = np.broadcast_to(layer.options["values"], shape)
        else:
            inputs = (trace.values[source] for source in layer.inputs)
            with np.errstate(all="ignore"):
                result = layer.record.run(*inputs, **layer.options)
            trace.values[name], trace.pullbacks[name] = result
    return trace
