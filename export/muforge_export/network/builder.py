"""Putting a float network together, layer by layer."""

from collections import Counter
from collections.abc import Container, Iterable
from dataclasses import replace
from typing import Unpack

import numpy as np

from muforge_export.arrays import Array, Shape
from muforge_export.graph import State
from muforge_export.network.layers import FloatGraph, Layer, Options
from muforge_export.operators import OPERATORS
from muforge_export.operators.sliding import Convolution


class Builder:
    """Collects layers. New ones are named after `origin`, the ONNX node at hand."""

    def __init__(self) -> None:
        self.layers: dict[str, Layer] = {}
        self.origin = ""
        self.reserved: Container[str] = ()
        self._made: Counter[str] = Counter()

    def source(self, layer: Layer, position: int = 0) -> Layer:
        """Return the layer that makes one of a layer's inputs."""
        return self.layers[layer.inputs[position]]

    def input(self, shape: Shape) -> Layer:
        """Add an input, or state to be read."""
        return self.insert("INPUT", (), shape, {})

    def constant(self, values: Array) -> Layer:
        """Add a tensor that does not depend on the input."""
        return self.insert("CONSTANT", (), values.shape, {"values": values.astype(np.float32)})

    def add(self, op: str, *inputs: Layer, **options: Unpack[Options]) -> Layer:
        """Add an operator. Its shape comes from running it on no windows."""
        empty = (np.empty((0, *layer.shape), np.float32) for layer in inputs)
        shape = OPERATORS[op].run(*empty, **options)[0].shape[1:]
        return self.insert(op, tuple(layer.name for layer in inputs), shape, options)

    def convolve(self, x: Layer, conv: Convolution) -> Layer:
        """Add a convolution."""
        return self.add("CONV", x, conv=conv)

    def reshape(self, x: Layer, shape: Shape) -> Layer:
        """Return `x` in another shape, with no layer added where none is needed."""
        if x.op == "RESHAPE" and x.shape != shape:
            x = self.source(x)
        return x if x.shape == shape else self.add("RESHAPE", x, shape=shape)

    def crop(self, x: Layer, slices: tuple[slice, ...]) -> Layer:
        """Return a part of `x`, or `x` itself where the part is all of it."""
        exact = tuple(slice(*s.indices(size)) for s, size in zip(slices, x.shape, strict=True))
        if exact == tuple(slice(0, size, 1) for size in x.shape):
            return x
        return self.add("STRIDED_SLICE", x, slices=exact)

    def finish(
        self, inputs: Iterable[str], outputs: Iterable[str], state: Iterable[State] = ()
    ) -> FloatGraph:
        """Return the network with these ends, less the layers that none of them depends on."""
        whole = FloatGraph(self.layers, tuple(inputs), tuple(outputs), tuple(state))
        needed = {*whole.given, *whole.kept}
        for layer in reversed(self.layers.values()):
            if layer.name in needed:
                needed.update(layer.inputs)
        return replace(whole, layers={k: layer for k, layer in self.layers.items() if k in needed})

    def insert(self, op: str, inputs: tuple[str, ...], shape: Shape, options: Options) -> Layer:
        """Add a layer whose shape is known, under a name that is free."""
        name = self.origin
        while name in self.layers or name in self.reserved:
            self._made[self.origin] += 1
            name = f"{self.origin}.{self._made[self.origin]}"
        self.layers[name] = Layer(name, op, inputs, shape, options, self.origin)
        return self.layers[name]
