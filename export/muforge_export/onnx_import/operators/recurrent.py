"""RNN, GRU and LSTM, unrolled over time. All steps share one copy of the recurrent weights."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from muforge_export.arrays import Array
from muforge_export.onnx_import.arithmetic import Arithmetic
from muforge_export.onnx_import.registry import OnnxNode, UnsupportedError, lowers
from muforge_export.onnx_import.views import Value, View

MAX_STEPS = 512
_USUAL_ACTIVATIONS = {
    "RNN": [b"Tanh"],
    "GRU": [b"Sigmoid", b"Tanh"],
    "LSTM": [b"Sigmoid", b"Tanh", b"Tanh"],
}


@dataclass(frozen=True)
class _Cell:
    """One direction of a layer. A state is (batch, units), and constant before the first step."""

    b: Arithmetic
    node: OnnxNode
    weights: Array
    bias: Array

    def recur(self, hidden: Value) -> Value:
        if isinstance(hidden, View):
            return self.b.dense(hidden, self.weights, self.bias)
        return np.asarray(hidden @ self.weights.T + self.bias)

    def gates(self, x: Value, first: int, count: int = 1) -> Value:
        units = self.weights.shape[1]
        part = range(first * units, (first + count) * units)
        return self.b.take(x, 1, part) if isinstance(x, View) else x[:, part]


def _rnn_step(cell: _Cell, drive: View, state: list[Value]) -> list[Value]:
    total = cell.b.plus(drive, cell.recur(state[0]))
    relu = b"Relu" in cell.node.get("activations", ())
    return [cell.b.clamp(total, 0.0) if relu else cell.b.activation("TANH", total)]


def _gru_step(cell: _Cell, drive: View, state: list[Value]) -> list[Value]:
    b, echo = cell.b, cell.recur(state[0])
    both = b.activation("LOGISTIC", b.plus(cell.gates(drive, 0, 2), cell.gates(echo, 0, 2)))
    keep, reset = cell.gates(both, 0), cell.gates(both, 1)
    new = b.activation("TANH", b.plus(cell.gates(drive, 2), b.times(reset, cell.gates(echo, 2))))
    return [b.plus(new, b.times(keep, b.minus(state[0], new)))]


def _lstm_step(cell: _Cell, drive: View, state: list[Value]) -> list[Value]:
    b = cell.b
    total = b.plus(drive, cell.recur(state[0]))
    units = cell.weights.shape[1]
    opened = b.activation("LOGISTIC", b.take(total, 1, range(3 * units)))
    admit, show, keep = (cell.gates(opened, gate) for gate in range(3))
    memory = b.times(admit, b.activation("TANH", b.take(total, 1, range(3 * units, 4 * units))))
    if isinstance(state[1], View) or state[1].any():
        memory = b.plus(memory, b.times(keep, state[1]))
    return [b.times(show, b.activation("TANH", memory)), memory]


_STEPS: dict[str, Callable[[_Cell, View, list[Value]], list[Value]]] = {
    "RNN": _rnn_step,
    "GRU": _gru_step,
    "LSTM": _lstm_step,
}


def _check(node: OnnxNode) -> None:
    steps, directions = node.x.shape[0], len(node.constant(1))
    usual = _USUAL_ACTIVATIONS[node.op] * directions
    allowed = [usual, [b"Relu"] * directions] if node.op == "RNN" else [usual]
    if node.get("activations", usual) not in allowed or node.get("clip"):
        raise UnsupportedError("with unusual activations or clipping")
    if node.get("layout") or node.get("input_forget") or node.constant(7) is not None:
        raise UnsupportedError("with the batch first, coupled gates or peepholes")
    if node.op == "GRU" and not node.get("linear_before_reset"):
        raise UnsupportedError("that resets before the product")
    if np.any(node.constant(4, default=steps) != steps):
        raise UnsupportedError("with sequences of several lengths")
    if steps > MAX_STEPS:
        raise UnsupportedError(f"over {steps} steps (the limit is {MAX_STEPS}: pool before it)")


def _run(b: Arithmetic, node: OnnxNode, direction: int) -> tuple[list[Value], list[Value]]:
    """Return the hidden state at each time, and the last states."""
    steps, batch, _ = node.x.shape
    forward, recurrent = node.constant(1)[direction], node.constant(2)[direction]
    biases = node.constant(3, default=np.zeros((2, 2 * len(forward))))[direction].reshape(2, -1)
    cell = _Cell(b, node, recurrent, biases[1])
    drives = b.dense(node.x, forward, biases[0])
    zeros = np.zeros((2, batch, recurrent.shape[1]))
    state: list[Value] = [node.constant(i, default=zeros)[direction, :batch] for i in (5, 6)]
    backwards = direction == 1 or node.get("direction") == "reverse"
    hidden = {}
    for time in range(steps)[:: -1 if backwards else 1]:
        state = _STEPS[node.op](cell, b.take(drives, 0, [time]).reshape((batch, -1)), state)
        hidden[time] = state[0]
    return [hidden[time] for time in range(steps)], state


def _stack(b: Arithmetic, parts: list[Value], axis: int = 0) -> View:
    return b.concatenate([p.reshape((*p.shape[:axis], 1, *p.shape[axis:])) for p in parts], axis)


@lowers(*_STEPS)
def _recurrent(b: Arithmetic, node: OnnxNode) -> list[Value]:
    _check(node)
    runs = [_run(b, node, direction) for direction in range(len(node.constant(1)))]
    sequence = _stack(b, [_stack(b, hidden) for hidden, _ in runs], axis=1)
    finals = zip(*(state for _, state in runs), strict=True)
    return [sequence, *(_stack(b, list(states)) for states in finals)]
