"""Between TFLite's WHILE and a LOOP node, which has a fixed number of steps and no counter.

A recurrent layer's WHILE counts from zero to a constant. Its other arguments are constants,
sequences of which each step gathers a row, stacks of which each step fills a row, and state.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from muforge_export.graph import MOST_STEPS, Node, State, Tensor, TfliteGraph
from muforge_export.operators import Trait

_INDEXING = ("CONCATENATION", "PACK", "RESHAPE", "EXPAND_DIMS", "SLICE")


class _NotALoopError(Exception):
    """A WHILE does more than a recurrent layer does. The message says what."""


def with_loops(graph: TfliteGraph, subgraph: Callable[[int], TfliteGraph]) -> TfliteGraph:
    """Return the graph with a LOOP for each WHILE, or else with the obstacle to one."""
    nodes, made = [], {name for node in graph.nodes for name in node.inputs} | {*graph.outputs}
    for node in graph.nodes:
        if node.op == "WHILE" and not node.obstacle:
            parts = (subgraph(node.options[f"{key}_subgraph_index"]) for key in ("cond", "body"))
            try:
                node = _While(graph, node, *parts).as_loop(made)
            except _NotALoopError as cause:
                node = replace(node, obstacle=str(cause))
        nodes.append(node)
    return replace(graph, nodes=tuple(nodes))


class _While:
    """A WHILE, whose arguments go by their names in the body."""

    def __init__(self, outer: TfliteGraph, node: Node, test: TfliteGraph, body: TfliteGraph):
        self.outer, self.node, self.test, self.body = outer, node, test, body
        self.makers = {name: maker for maker in body.nodes for name in maker.outputs}
        self.start = {
            name: outer.tensors[given] for name, given in zip(body.inputs, node.inputs, strict=True)
        }
        self.next = dict(zip(body.inputs, body.outputs, strict=True))
        self.fixed = [name for name in body.inputs if self.next[name] == name]
        self.counters = [name for name in body.inputs if self._counts(name)]

    def as_loop(self, needed: set[str]) -> Node:
        """Return the LOOP, of whose results those in `needed` must remain."""
        steps = self._steps()
        rows = [node for node in self.body.nodes if self._gathers_row(node, steps)]
        stacks = {name: row for name in self.start if (row := self._stacked_row(name, steps))}
        constants = {
            name: replace(self.start[name], name=name)
            for name in self.fixed
            if self.start[name].data is not None
        }
        others = (*self.counters, *stacks, *self.fixed)
        body = TfliteGraph(
            self.body.tensors | constants,
            tuple(node for node in self.body.nodes if not any(node is row for row in rows)),
            inputs=tuple(row.output for row in rows),
            outputs=tuple(stacks.values()),
            state=tuple(State(n, self.next[n]) for n in self.start if n not in others),
        )
        body = replace(body, nodes=body.needed_nodes())
        read = {*body.kept, *(name for node in body.nodes for name in node.inputs)}
        if not read.isdisjoint((*self.counters, *stacks)):
            raise _NotALoopError("its steps use their number for more than to pick a row")
        whole = (State(name, name) for name in self.fixed if name in read and name not in constants)
        body = replace(body, state=(*body.state, *whole))
        results, carried = dict(zip(self.start, self.node.outputs, strict=True)), dict(body.state)
        if any(results[name] in needed for name in self.start if name not in (*stacks, *carried)):
            raise _NotALoopError("its counter or one of its constants is used after it")
        inputs = (self.start[name].name for name in (*(row.inputs[0] for row in rows), *carried))
        outputs = (results[name] for name in (*stacks, *carried))
        return Node("LOOP", tuple(inputs), tuple(outputs), {"steps": steps}, body)

    def _counts(self, name: str) -> bool:
        """Tell whether an argument goes 0, 1, 2..."""
        start, maker = self.start[name], self.makers.get(self.next[name])
        if start.dtype != "int32" or _scalar(start) != 0 or not maker or maker.op != "ADD":
            return False
        added = [_scalar(self.body.tensors[other]) for other in maker.inputs if other != name]
        return added == [1]

    def _steps(self) -> int:
        names = dict(zip(self.test.inputs, self.body.inputs, strict=True))
        limits = []
        for node in (node for node in self.test.nodes if node.op != "LOGICAL_AND"):
            limit = None
            if node.op == "LESS" and names.get(node.inputs[0]) in self.counters:
                bound = names.get(node.inputs[1], "")
                is_fixed = bound in self.fixed
                tensor = self.start[bound] if is_fixed else self.test.tensors[node.inputs[1]]
                limit = _scalar(tensor) or (is_fixed and _length(self.outer, tensor.name))
            limits.append(limit or 0)
        if min(limits, default=0) < 1:
            raise _NotALoopError("its number of steps is not fixed")
        if min(limits) > MOST_STEPS:
            raise _NotALoopError(f"it has {min(limits)} steps, and the limit is {MOST_STEPS}")
        return int(min(limits))

    def _gathers_row(self, node: Node, steps: int) -> bool:
        if node.op != "GATHER" or node.options["axis"] or node.inputs[0] not in self.fixed:
            return False
        index = node.inputs[1]
        while (maker := self.makers.get(index)) and maker.has(Trait.RESHAPE):
            index = maker.inputs[0]
        return index in self.counters and self.start[node.inputs[0]].shape[:1] == (steps,)

    def _stacked_row(self, name: str, steps: int) -> str | None:
        """Return the row that each step puts in an argument, if that is all that it does to it."""
        maker = self.makers.get(self.next[name])
        if maker is None or self.start[name].shape[:1] != (steps,):
            return None
        if maker.op == "DYNAMIC_UPDATE_SLICE" and maker.inputs[0] == name:
            places = maker.inputs[2:]
        elif maker.op == "CONCATENATION" and len(maker.inputs) == 3 and not maker.options["axis"]:
            places = maker.inputs[::2]
        else:
            return None
        sources = self._sources(places) - {name}
        counted = {*self.counters, *(self.next[counter] for counter in self.counters)}
        is_row = self.body.tensors[maker.inputs[1]].size * steps == self.start[name].size
        return maker.inputs[1] if is_row and sources and sources <= counted else None

    def _sources(self, names: Iterable[str]) -> set[str]:
        """Return what some tensors are put together from, other than constants."""
        wanted, sources = set(names), set()
        for node in reversed(self.body.nodes):
            if node.op in _INDEXING and node.output in wanted:
                wanted = wanted - {node.output} | set(node.inputs)
        for name in filter(None, wanted):
            if self.body.tensors[name].data is None:
                sources.add(name)
        return sources


def _scalar(tensor: Tensor) -> Any:
    return tensor.data.item() if tensor.data is not None and tensor.size == 1 else None


def _length(graph: TfliteGraph, name: str) -> int | None:
    """Return a tensor's value, if that is the length of an axis of another."""
    makers = {result: node for node in graph.nodes for result in node.outputs}
    picker = makers.get(name)
    if not (picker and picker.op == "STRIDED_SLICE" and (shape := makers.get(picker.inputs[0]))):
        return None
    axis = _scalar(graph.tensors[picker.inputs[1]])
    is_length = shape.op == "SHAPE" and axis is not None and not picker.options["begin_mask"]
    return graph.tensors[shape.inputs[0]].shape[axis] if is_length else None


def with_whiles(graph: TfliteGraph, add: Callable[[TfliteGraph, str], int]) -> TfliteGraph:
    """Return the graph with a WHILE for each LOOP. `add` stores a subgraph, and gives its index."""
    tensors = dict(graph.tensors)
    nodes = tuple(_as_while(node, tensors, add) if node.body else node for node in graph.nodes)
    return replace(graph, tensors=tensors, nodes=nodes)


def _as_while(loop: Node, outer: dict[str, Tensor], add: Callable[[TfliteGraph, str], int]) -> Node:
    """The arguments are the counter, the sequences, the stacks and the state."""
    assert loop.body
    body, label = loop.body, f"{loop.output}/loop"
    sequences, stacks = loop.inputs[: len(body.inputs)], loop.outputs[: len(body.outputs)]
    inner = dict(body.tensors)

    def declare(tensors: dict[str, Tensor], like: Tensor, name: str, **changes: Any) -> str:
        name = f"{label}/{name}"
        tensors[name] = replace(like, **{"name": name, "data": None, **changes})
        return name

    def integers(tensors: dict[str, Tensor], name: str, values: Any) -> str:
        data = np.array(values, np.int32)
        return declare(tensors, Tensor("", data.shape, "int32"), name, data=data)

    number = Tensor("", (), "int32")
    step, following = declare(inner, number, "step"), declare(inner, number, "next")
    reads = [declare(inner, outer[name], f"sequence{i}") for i, name in enumerate(sequences)]
    nodes = [Node("GATHER", (x, step), (row,)) for x, row in zip(reads, body.inputs, strict=True)]
    nodes += [*body.nodes, Node("ADD", (step, integers(inner, "one", 1)), (following,))]
    before, after, empty = [], [], []
    for i, (stack, row) in enumerate(
        zip(map(outer.__getitem__, stacks), body.outputs, strict=True)
    ):
        shape, rank = (1, *stack.shape[1:]), len(stack.shape)
        line = declare(inner, stack, f"row{i}", shape=shape)
        place = declare(inner, number, f"place{i}", shape=(rank,))
        before.append(declare(inner, stack, f"stack{i}"))
        after.append(declare(inner, stack, f"filled{i}"))
        empty.append(declare(outer, stack, f"empty{i}", data=stack.at_reset))
        corner = (step, *[integers(inner, "zero", 0)] * (rank - 1))
        nodes += [
            Node("RESHAPE", (row, integers(inner, f"shape{i}", shape)), (line,)),
            Node("PACK", corner, (place,), {"values_count": rank}),
            Node("DYNAMIC_UPDATE_SLICE", (before[-1], line, place), (after[-1],)),
        ]
    ends = (step, *reads, *before), (following, *reads, *after)
    turn = TfliteGraph(inner, tuple(nodes), *ends, body.state)
    more = declare(inner, number, "more", dtype="bool")
    less = Node("LESS", (step, integers(inner, "steps", loop.options["steps"])), (more,))
    options = {
        "cond_subgraph_index": add(TfliteGraph(inner, (less,), turn.given, (more,)), f"{label}?"),
        "body_subgraph_index": add(turn, label),
    }
    unused = [declare(outer, outer[name], f"read{i}") for i, name in enumerate(sequences)]
    inputs = (integers(outer, "first", 0), *sequences, *empty, *loop.inputs[len(sequences) :])
    return Node("WHILE", inputs, (declare(outer, number, "last"), *unused, *loop.outputs), options)
