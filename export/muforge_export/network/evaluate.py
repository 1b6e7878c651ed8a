"""Running a float network on many windows at once, forwards and backwards."""

from collections import ChainMap
from collections.abc import Mapping, MutableMapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from muforge_export.arrays import Array, flattened, packed, unpacked
from muforge_export.network.layers import FloatGraph, Layer, Loop
from muforge_export.operators.functions import Pullback

Tensors = MutableMapping[str, Array]


@dataclass(frozen=True)
class Trace:
    """Every tensor of one run, as (windows, *shape). A loop's steps follow along its first axis."""

    network: FloatGraph
    values: dict[str, Array] = field(default_factory=dict)
    pullbacks: dict[str, list[Pullback]] = field(default_factory=dict)  # one for each step

    @cached_property
    def outputs(self) -> Array:
        """The values of all outputs side by side, as (windows, values)."""
        return np.hstack([flattened(self.values[name]) for name in self.network.outputs])

    @property
    def windows(self) -> Array:
        """The inputs and the state that were given, as `evaluate_packed` takes them."""
        return packed([self.values[name] for name in self.network.given])

    @property
    def next_state(self) -> list[Array]:
        """What to give the next call, after its inputs."""
        return [self.values[pair.written] for pair in self.network.state]

    def gradients(self, direction: Array, of_state: Sequence[Array] = ()) -> dict[str, Array]:
        """Return the gradient of sum(direction * outputs) for every tensor, within this call.

        `of_state` is that of later calls' outputs for the state that is written.
        """
        network = self.network
        ends = (*network.given, *network.kept)
        found = {name: np.zeros(self.values[name].shape, np.float32) for name in ends}
        parts = unpacked(direction, [network.layers[name].shape for name in network.outputs])
        for name, part in zip(network.kept, (*parts, *of_state), strict=False):
            found[name] += part.reshape(found[name].shape)
        for name, layer in reversed(network.layers.items()):
            if name in network.loops:
                self._back_through_time(network.loops[name], found)
            elif name in self.pullbacks and name not in network.inside:
                self._back(layer, 0, found)
        return found

    def _back(self, layer: Layer, step: int, found: Tensors) -> None:
        parts = self.pullbacks[layer.name][step](found[layer.name])
        for source, part in zip(layer.inputs, parts, strict=True):
            shape = (len(part), *self.network.layers[source].shape)
            stretched = tuple(axis for axis, size in enumerate(shape) if size != part.shape[axis])
            _add(found, source, part.sum(stretched, keepdims=True) if stretched else part)

    def _back_through_time(self, loop: Loop, found: Tensors) -> None:
        zeros = {x.name: np.zeros((len(self.outputs), *x.shape), np.float32) for x in loop.body}
        steps: list[dict[str, Array]] = []
        for step in reversed(range(loop.steps)):
            now = dict(zeros)
            for result in loop.results:
                if result.options["stacked"]:
                    _add(now, result.inputs[0], found[result.name][..., step : step + 1, :])
                elif not steps:
                    _add(now, result.inputs[0], found[result.name])
            for read, written in loop.state if steps else ():
                _add(now, written, steps[-1][read])
            for layer in (layer for layer in reversed(loop.body) if layer.name in self.pullbacks):
                self._back(layer, step, now)
            for constant in now.keys() - zeros.keys():
                _add(found, constant, now[constant])
            steps.append(now)
        for layer in loop.body:
            history = [each[layer.name] for each in reversed(steps)]
            found[layer.name] = np.concatenate(history, axis=1)
            if layer.op in ("STEP", "CARRY"):
                whole = np.concatenate(history, axis=3) if layer.op == "STEP" else history[0]
                _add(found, layer.inputs[0], whole)


def _add(found: Tensors, name: str, gradient: Array) -> None:
    found[name] = found[name] + gradient if name in found else gradient


def evaluate_packed(
    network: FloatGraph, windows: Array, known: Mapping[str, Array] | None = None
) -> Trace:
    """Run one call on windows that have the values of the inputs and the state side by side."""
    parts = unpacked(windows, [network.layers[name].shape for name in network.given])
    count = len(network.inputs)
    return evaluate(network, *parts[:count], state=parts[count:], known=known)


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
    trace = Trace(network)
    for name, layer in network.layers.items():
        shape = (count, *layer.shape)
        if name in network.loops:
            _run_loop(trace, network.loops[name])
        if known and name in known:
            trace.values[name] = known[name].reshape(shape)
        elif layer.op == "INPUT":
            trace.values[name] = given[name].astype(np.float32).reshape(shape)
        elif layer.op == "CONSTANT":
            trace.values[name] = np.broadcast_to(layer.options["values"], shape)
        elif layer.op != "LOOP" and name not in network.inside:
            _run(trace, layer, trace.values)
    return trace


def _run(trace: Trace, layer: Layer, values: Tensors) -> None:
    with np.errstate(all="ignore"):
        result = layer.record.run(*(values[source] for source in layer.inputs), **layer.options)
    values[layer.name] = result[0]
    trace.pullbacks.setdefault(layer.name, []).append(result[1])


def _run_loop(trace: Trace, loop: Loop) -> None:
    written = dict(loop.state)
    steps: list[Tensors] = []
    for step in range(loop.steps):
        now = ChainMap({}, trace.values)
        for layer in loop.body:
            if layer.op == "STEP":
                now[layer.name] = now[layer.inputs[0]][..., step : step + 1, :]
            elif layer.op == "CARRY":
                now[layer.name] = steps[-1][written[layer.name]] if steps else now[layer.inputs[0]]
            else:
                _run(trace, layer, now)
        steps.append(now)
    for result in loop.results:
        history = [each[result.inputs[0]] for each in steps]
        stacked = result.options["stacked"]
        trace.values[result.name] = np.concatenate(history, axis=3) if stacked else history[-1]
    for layer in loop.body:
        trace.values[layer.name] = np.concatenate([each[layer.name] for each in steps], axis=1)
