"""ONNX's Loop as a Scan, where it only counts through sequences, as a recurrent layer's does."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import onnx
from onnx import helper, numpy_helper

from muforge_export.arrays import Array
from muforge_export.graph import MOST_STEPS
from muforge_export.onnx_import.model import reads
from muforge_export.onnx_import.nodes import needed_nodes
from muforge_export.onnx_import.registry import OnnxNode, UnsupportedError
from muforge_export.onnx_import.views import Value, View


class Counted(NamedTuple):
    """A Scan's body, and each of its sequences with the rows that the steps take.

    `state` has positions among the Loop's carried values. The others count, or stay `fixed`.
    """

    body: onnx.GraphProto
    state: list[int]
    fixed: dict[str, Value]
    sequences: list[tuple[Value, list[int]]]


def as_scan(loop: OnnxNode, outer: Mapping[str, Value]) -> Counted:
    """`outer` has the tensors around the loop, which its body may read."""
    body, initial = loop.get("body"), [loop.value(i) for i in range(2, len(loop.operands))]
    (number, _, *old), (_, *new) = ([x.name for x in ends] for ends in (body.input, body.output))
    fixed = {a: x for a, b, x in zip(old, new, initial, strict=False) if a == b}
    counters = {
        a: b
        for a, b, x in zip(old, new, initial, strict=False)
        if a != b and not isinstance(x, View) and x.dtype.kind in "iu"
    }
    own = {tensor.name: numpy_helper.to_array(tensor) for tensor in body.initializer}
    known = {**outer, **own, **dict(zip(old, initial, strict=True))}
    picks = [
        node
        for node in body.node
        if node.op_type == "Gather"
        and node.input[1] in (number, *counters)
        and (node.input[0] in fixed or node.input[0] in outer)
        and not any(attribute.i for attribute in node.attribute)
    ]
    if not picks:
        raise UnsupportedError("that runs over no sequence")
    counts = _counted(loop, counters, known)
    state = [i for i, name in enumerate(old) if name not in (*fixed, *counters)]
    step = _graph(
        [node for node in body.node if node not in picks],
        [*(old[i] for i in state), *(node.output[0] for node in picks)],
        [*(new[i] for i in state), *new[len(old) :]],
    )
    step.initializer.extend(body.initializer)
    if any(reads(node) & {number, *counters} for node in needed_nodes(step)):
        raise UnsupportedError("whose steps use their number for more than to pick a row")
    rows = [(known[n.input[0]], [each[n.input[1]].item() for each in counts]) for n in picks]
    return Counted(step, state, fixed, rows)


def _counted(
    loop: OnnxNode, counters: dict[str, str], known: Mapping[str, Value]
) -> list[dict[str, Array]]:
    """Run the counters and the condition alone. Return their values at each step."""
    from onnx.reference import ReferenceEvaluator

    body = loop.get("body")
    number, condition = (x.name for x in body.input[:2])
    results = [body.output[0].name, *counters.values()]
    nodes = needed_nodes(_graph(list(body.node), [], results))
    made = {number, condition, *(name for node in nodes for name in node.output)}
    free = set(counters).union(*map(reads, nodes)) - made
    changing = {
        a.name for a, b in zip(body.input[1:], body.output, strict=False) if a.name != b.name
    }
    given = {name: x for name in free if isinstance(x := known.get(name), np.ndarray)}
    if len(given) < len(free) or free & (changing - set(counters)):
        raise UnsupportedError("whose number of steps is not fixed")
    evaluator = ReferenceEvaluator(
        _graph(nodes, [number, condition, *given], results), opsets={"": loop.opset}
    )
    most, more = loop.constant(0, default=np.inf), loop.constant(1, default=True)
    steps: list[dict[str, Array]] = []
    while more and len(steps) < most:
        if len(steps) == MOST_STEPS:
            raise UnsupportedError(f"over more steps than the limit of {MOST_STEPS}")
        steps.append(given | {number: np.array(len(steps)), condition: np.array(True)})
        more, *following = evaluator.run(None, steps[-1])
        given |= dict(zip(counters, map(np.asarray, following), strict=True))
    return steps


def _graph(nodes: list[onnx.NodeProto], inputs: list[str], outputs: list[str]) -> onnx.GraphProto:
    ends = (list(map(helper.make_empty_tensor_value_info, names)) for names in (inputs, outputs))
    return helper.make_graph(nodes, "step", next(ends), next(ends))
