"""RNN, GRU and LSTM, unrolled over time. All steps share one copy of the recurrent weights."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from muforge_export.arrays import Array
from muforge_export.onnx_import.arithmetic import Arithmetic
from muforge_export.onnx_import.registry import Call, UnsupportedError, lowers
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
    call: Call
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
    relu = b"Relu" in cell.call.get("activations", ())
    return [cell.b.clamp(total, 0.0) if relu else cell.b.curve("TANH", total)]


def _gru_step(cell: _Cell, drive: View, state: list[Value]) -> list[Value]:
    b, echo = cell.b, cell.recur(state[0])
    both = b.curve("LOGISTIC", b.plus(cell.gates(drive, 0, 2), cell.gates(echo, 0, 2)))
    keep, reset = cell.gates(both, 0), cell.gates(both, 1)
    new = b.curve("TANH", b.plus(cell.gates(drive, 2), b.times(reset, cell.gates(echo, 2))))
    return [b.plus(new, b.times(keep, b.minus(state[0], new)))]


def _lstm_step(cell: _Cell, drive: View, state: list[Value]) -> list[Value]:
    b = cell.b
    total = b.plus(drive, cell.recur(state[0]))
    units = cell.weights.shape[1]
    opened = b.curve("LOGISTIC", b.take(total, 1, range(3 * units)))
    admit, show, keep = (cell.gates(opened, gate) for gate in range(3))
    memory = b.times(admit, b.curve("TANH", b.take(total, 1, range(3 * units, 4 * units))))
    if isinstance(state[1], View) or state[1].any():
        memory = b.plus(memory, b.times(keep, state[1]))
    return [b.times(show, b.curve("TANH", memory)), memory]


_STEPS: dict[str, Callable[[_Cell, View, list[Value]], list[Value]]] = {
    "RNN": _rnn_step,
    "GRU": _gru_step,
    "LSTM": _lstm_step,
}


def _check(call: Call) -> None:
    steps, directions = call.x.shape[0], len(call.constant(1))
    usual = _USUAL_ACTIVATIONS[call.op] * directions
    allowed = [usual, [b"Relu"] * directions] if call.op == "RNN" else [usual]
    if call.get("activations", usual) not in allowed or call.get("clip"):
        raise UnsupportedError("with unusual activations or clipping")
    if call.get("layout") or call.get("input_forget") or call.constant(7) is not None:
        raise UnsupportedError("with the batch first, coupled gates or peepholes")
    if call.op == "GRU" and not call.get("linear_before_reset"):
        raise UnsupportedError("that resets before the product")
    if np.any(call.constant(4, default=steps) != steps):
        raise UnsupportedError("with sequences of several lengths")
    if steps > MAX_STEPS:
        raise UnsupportedError(f"over {steps} steps (the limit is {MAX_STEPS}: pool before it)")


def _run(b: Arithmetic, call: Call, direction: int) -> tuple[list[Value], list[Value]]:
    """Return the hidden state at each time, and the last states."""
    steps, batch, _ = call.x.shape
    forward, recurrent = call.constant(1)[direction], call.constant(2)[direction]
    biases = call.constant(3, default=np.zeros((2, 2 * len(forward))))[direction].reshape(2, -1)
    cell = _Cell(b, call, recurrent, biases[1])
    drives = b.dense(call.x, forward, biases[0])
    zeros = np.zeros((2, batch, recurrent.shape[1]))
    state: list[Value] = [call.constant(i, default=zeros)[direction, :batch] for i in (5, 6)]
    backwards = direction == 1 or call.get("direction") == "reverse"
    hidden = {}
    for time in range(steps)[:: -1 if backwards else 1]:
        state = _STEPS[call.op](cell, b.take(drives, 0, [time]).reshape((batch, -1)), state)
        hidden[time] = state[0]
    return [hidden[time] for time in range(steps)], state


def _stack(b: Arithmetic, parts: list[Value], axis: int = 0) -> View:
    return b.concatenate([p.reshape((*p.shape[:axis], 1, *p.shape[axis:])) for p in parts], axis)


@lowers(*_STEPS)
def _recurrent(b: Arithmetic, call: Call) -> list[Value]:
    _check(call)
    runs = [_run(b, call, direction) for direction in range(len(call.constant(1)))]
    sequence = _stack(b, [_stack(b, hidden) for hidden, _ in runs], axis=1)
    finals = zip(*(state for _, state in runs), strict=True)
    return [sequence, *(_stack(b, list(states)) for states in finals)]
