"""Cut a network into parts that each keep a short window of their own input.

From its input on, a network is often the same function at every moment: unpadded convolutions,
pools and elementwise operators. When the window moves by a multiple of their joint stride, their
old outputs only shift. Each run of them becomes an ordinary graph, just long enough to compute
the new outputs, and the rest of the network runs whole. The integer arithmetic is untouched, so
the bytes are those of the whole window.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from muforge_export.graph import Node, Tensor, TfliteGraph
from muforge_export.operators import Trait
from muforge_export.stream.time_axis import Motion, follow_time


@dataclass(frozen=True)
class Part:
    """A graph whose input slides along `axis` by `fresh` steps at each hop."""

    graph: TfliteGraph
    axis: int
    fresh: int

    @property
    def input(self) -> Tensor:
        return self.graph.tensors[self.graph.input]

    @property
    def rows(self) -> int:
        """The number of separate runs through time in the input's memory."""
        return prod(self.input.shape[: self.axis])

    @property
    def steps(self) -> int:
        return self.input.shape[self.axis]


@dataclass(frozen=True)
class Cut:
    """The start of a network, with a motion for each of its nodes, up to a single tensor."""

    graph: TfliteGraph
    input_axis: int
    motions: tuple[Motion, ...]

    @property
    def nodes(self) -> tuple[Node, ...]:
        return self.graph.nodes[: len(self.motions)]

    @property
    def end(self) -> Tensor:
        return self.graph.tensors[self.nodes[-1].output]

    @property
    def stride(self) -> int:
        return prod(motion.stride for motion in self.motions)

    @property
    def end_steps(self) -> int:
        return self.end.shape[self.motions[-1].axis]

    @property
    def used_steps(self) -> int:
        """The input steps that count. Strides may leave a few at the end of the window unread."""
        return _steps_needed(self.motions, self.end_steps)[0]

    def parts(self, hop: int) -> list[Part]:
        """Return the parts for a hop that is a multiple of the stride; the last runs whole."""
        fresh = hop // self.stride
        rest = _subgraph(self.graph, self.graph.nodes[len(self.motions) :], self.end.name)
        parts = [Part(rest, self.motions[-1].axis, fresh)]
        end = len(self.motions)
        for start in reversed(self._starts()):
            parts.insert(0, self._part(start, end, parts[0].fresh))
            end = start
        return parts

    def _starts(self) -> list[int]:
        """A part starts at each node that reads old steps, unless only reshapes come before it."""
        return [0] + [
            index
            for index, motion in enumerate(self.motions)
            if motion.span > motion.stride
            and any(not node.has(Trait.RESHAPE) for node in self.nodes[:index])
        ]

    def _part(self, start: int, end: int, outputs: int) -> Part:
        nodes, motions = self.nodes[start:end], self.motions[start:end]
        source = self.nodes[start - 1].output if start else self.graph.input
        axis = self.motions[start - 1].axis if start else self.input_axis
        steps = _steps_needed(motions, outputs)
        tensors = dict(self.graph.tensors)
        tensors[source] = _with_steps(tensors[source], axis, steps[0])
        for node, motion, count in zip(nodes, motions, steps[1:], strict=True):
            tensors[node.output] = _with_steps(tensors[node.output], motion.axis, count)
        nodes = tuple(_with_own_shape(node, tensors) for node in nodes)
        graph = _subgraph(replace(self.graph, tensors=tensors), nodes, source)
        return Part(graph, axis, outputs * prod(motion.stride for motion in motions))


def find_cuts(graph: TfliteGraph, axis: int) -> list[Cut]:
    """Return the places, deepest first, up to which the graph can follow time along `axis`."""
    last_use = {name: index for index, node in enumerate(graph.nodes) for name in node.inputs}
    live = {graph.input: axis}
    motions: list[Motion] = []
    cuts = []
    for index, node in enumerate(graph.nodes[:-1]):
        motion = follow_time(graph, node, live)
        live = {name: own for name, own in live.items() if last_use.get(name, 0) > index}
        # A branch that passed a convolution by would fall out of step with it.
        if motion is None or (live and motion.span > 1):
            break
        motions.append(motion)
        if not live and not node.has(Trait.RESHAPE):
            cuts.append(Cut(graph, axis, tuple(motions)))
        live[node.output] = motion.axis
    return cuts[::-1]


def _steps_needed(motions: Sequence[Motion], outputs: int) -> list[int]:
    """Return the length of each tensor along a run of nodes that ends in `outputs` steps."""
    steps = [outputs]
    for motion in reversed(motions):
        steps.insert(0, (steps[0] - 1) * motion.stride + motion.span)
    return steps


def _with_steps(tensor: Tensor, axis: int, steps: int) -> Tensor:
    return replace(tensor, shape=(*tensor.shape[:axis], steps, *tensor.shape[axis + 1 :]))


def _with_own_shape(node: Node, tensors: dict[str, Tensor]) -> Node:
    """Give a reshape a constant with its output's new shape, which is added to `tensors`."""
    if not node.has(Trait.RESHAPE):
        return node
    shape = np.array(tensors[node.output].shape, np.int32)
    name = f"{node.output}/part shape"
    tensors[name] = Tensor(name, shape.shape, "int32", data=shape)
    return Node("RESHAPE", (node.inputs[0], name), node.outputs)


def _subgraph(graph: TfliteGraph, nodes: tuple[Node, ...], source: str) -> TfliteGraph:
    names = [name for node in nodes for name in (*node.inputs, *node.outputs) if name]
    tensors = {name: graph.tensors[name] for name in names}
    return TfliteGraph(tensors, nodes, (source,), (nodes[-1].output,))
