"""RNN, GRU and LSTM, as loops over time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from muforge_export.arrays import Array
from muforge_export.onnx_import.arithmetic import Arithmetic
from muforge_export.onnx_import.loops import scan
from muforge_export.onnx_import.registry import LOWERINGS, OnnxNode, UnsupportedError, lowers
from muforge_export.onnx_import.views import Value, View, transpose

_USUAL_ACTIVATIONS = {
    "RNN": ["Tanh"],
    "GRU": ["Sigmoid", "Tanh"],
    "LSTM": ["Sigmoid", "Tanh", "Tanh"],
}
# With the parameters that each takes.
_ACTIVATIONS = {
    **dict.fromkeys(("Relu", "Sigmoid", "Softplus", "Softsign", "Tanh"), ()),
    **dict.fromkeys(("Elu", "LeakyRelu"), ("alpha",)),
    "HardSigmoid": ("alpha", "beta"),
}
# The inputs of all steps are weighed at once, which is quicker, if that gives at most so many.
_MOST_WEIGHED_AHEAD = 4096


@dataclass(frozen=True)
class _Cell:
    """One direction of a layer. A state is (batch, units)."""

    b: Arithmetic
    node: OnnxNode
    direction: int
    weights: Array
    bias: Array

    def part(self, first: int, count: int = 1) -> range:
        units = self.weights.shape[1]
        return range(first * units, (first + count) * units)

    def recur(self, hidden: View, rows: range | slice = slice(None)) -> View:
        return self.b.dense(hidden, self.weights[rows], self.bias[rows])

    def gates(self, x: View, first: int, count: int = 1) -> View:
        return self.b.take(x, 1, self.part(first, count))

    def activate(self, position: int, x: View, clips: bool = True) -> View:
        """Apply the layer's first, second or third activation."""
        if clips and (limit := self.node.get("clip")):
            x = self.b.clamp(x, -limit, limit)
        index = self.direction * len(_USUAL_ACTIVATIONS[self.node.op]) + position
        op, attributes = _activations(self.node)[index]
        result = LOWERINGS[op](self.b, OnnxNode(op, [x], attributes, 1, self.node.opset, 1))
        assert isinstance(result, View)
        return result


def _activations(node: OnnxNode) -> list[tuple[str, dict[str, float]]]:
    """Return each activation of each direction, with its parameters."""
    names = [name.decode() for name in node.get("activations", ())]
    unused = {key: list(node.get(f"activation_{key}", ())) for key in ("alpha", "beta")}
    by_lower_case, found = {op.lower(): op for op in _ACTIVATIONS}, []
    for name in names or _USUAL_ACTIVATIONS[node.op] * 2:
        if not (op := by_lower_case.get(name.lower())):
            raise UnsupportedError(f"with the activation {name}")
        found.append((op, {key: unused[key].pop(0) for key in _ACTIVATIONS[op] if unused[key]}))
    return found


def _rnn_step(cell: _Cell, drive: View, hidden: View) -> list[View]:
    return [cell.activate(0, cell.b.plus(drive, cell.recur(hidden)))]


def _gru_step(cell: _Cell, drive: View, hidden: View) -> list[View]:
    b, resets_late = cell.b, cell.node.get("linear_before_reset")
    echo = cell.recur(hidden, cell.part(0, 3 if resets_late else 2))
    both = cell.activate(0, b.plus(cell.gates(drive, 0, 2), cell.gates(echo, 0, 2)))
    keep, reset = cell.gates(both, 0), cell.gates(both, 1)
    if resets_late:
        recalled = b.times(reset, cell.gates(echo, 2))
    else:
        recalled = cell.recur(b.times(reset, hidden), cell.part(2))
    new = cell.activate(1, b.plus(cell.gates(drive, 2), recalled))
    return [b.plus(new, b.times(keep, b.minus(hidden, new)))]


def _lstm_step(cell: _Cell, drive: View, hidden: View, memory: View) -> list[View]:
    b, peepholes = cell.b, cell.node.constant(7)
    total = b.plus(drive, cell.recur(hidden))
    opened = cell.activate(0, cell.gates(total, 0, 3))

    def gate(index: int, seen: View) -> View:
        if peepholes is None or not peepholes.any():
            return cell.gates(opened, index)
        peeped = b.times(seen, peepholes[cell.direction, cell.part(index)])
        return cell.activate(0, b.plus(cell.gates(total, index), peeped))

    admit = gate(0, memory)
    keep = b.minus(np.ones(1), admit) if cell.node.get("input_forget") else gate(2, memory)
    memory = b.plus(b.times(admit, cell.activate(1, cell.gates(total, 3))), b.times(keep, memory))
    return [b.times(gate(1, memory), cell.activate(2, memory, clips=False)), memory]


_STEPS: dict[str, Callable[..., list[View]]] = {
    "RNN": _rnn_step,
    "GRU": _gru_step,
    "LSTM": _lstm_step,
}


def _initial(b: Arithmetic, node: OnnxNode, position: int, direction: int, batch: int) -> Value:
    given = node.operands[position] if position < len(node.operands) else None
    axis = node.get("layout", 0)
    if given is None:
        return np.zeros((batch, node.constant(2).shape[2]))
    if isinstance(given, View):
        return b.take(given, axis, [direction]).reshape((batch, -1))
    return np.asarray(np.take(given, direction, axis)[:batch])


def _run(b: Arithmetic, node: OnnxNode, x: View, direction: int) -> list[View]:
    """Return the hidden state at each time, and then the last states."""
    steps, batch, features = x.shape
    forward, recurrent = node.constant(1)[direction], node.constant(2)[direction]
    biases = node.constant(3, default=np.zeros((2, 2 * len(forward))))[direction].reshape(2, -1)
    cell = _Cell(b, node, direction, recurrent, biases[1])
    backwards = direction == 1 or node.get("direction") == "reverse"
    times = range(steps)[:: -1 if backwards else 1]
    ahead = len(forward) <= max(features, _MOST_WEIGHED_AHEAD / (steps * batch))

    def step(rows: list[View], state: list[View]) -> tuple[list[View], list[View]]:
        drive = rows[0] if ahead else b.dense(rows[0], forward, biases[0])
        new = _STEPS[node.op](cell, drive, *state)
        return new, new[:1]

    x = b.take(x, 0, times)
    initial = [_initial(b, node, i, direction, batch) for i in range(5, 6 + (node.op == "LSTM"))]
    last, (hidden,) = scan(b, [b.dense(x, forward, biases[0]) if ahead else x], initial, step)
    return [b.take(hidden, 0, times), *last]


@lowers(*_STEPS)
def _recurrent(b: Arithmetic, node: OnnxNode) -> list[Value]:
    batch_first = node.get("layout")
    x = transpose(b, node.x, (1, 0, 2)) if batch_first else node.x
    if np.any(node.constant(4, default=x.shape[0]) != x.shape[0]):
        raise UnsupportedError("with sequences of several lengths")
    runs = [_run(b, node, x, direction) for direction in range(len(node.constant(1)))]
    results: list[Value] = []
    for parts in zip(*runs, strict=True):
        axis = parts[0].ndim - 2  # The directions come before the batch and the units.
        joined = b.concatenate(
            [p.reshape((*p.shape[:axis], 1, *p.shape[axis:])) for p in parts], axis
        )
        order = (axis + 1, *range(axis + 1), axis + 2)
        results.append(transpose(b, joined, order) if batch_first else joined)
    return results
