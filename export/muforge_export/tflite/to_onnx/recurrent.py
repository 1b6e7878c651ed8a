"""Loops, and TFLite's fused recurrent operators, as ONNX. Each also gives its variables."""

from collections.abc import Callable

import numpy as np

from muforge_export.graph import Node
from muforge_export.tflite.to_onnx.layers import dense
from muforge_export.tflite.to_onnx.writer import Translation, Writer

# Among the LSTM's inputs. Those of the input, forget, cell and output gates follow each other.
_FORWARD, _RECURRENT, _BIASES, _PROJECTION, _FIRST_NORM = 1, 5, 12, 16, 20
_PEEPHOLES = {0: 9, 1: 10, 3: 11}


def _loop(w: Writer, node: Node) -> list[str]:
    body = node.body
    assert body
    if not body.inputs:
        raise w.refusal("it runs over no sequence")
    sequences, initial = node.inputs[: len(body.inputs)], node.inputs[len(body.inputs) :]

    def step(rows: list[str], state: list[str]) -> list[str]:
        results = w.translate(body, [*rows, *state])
        new = zip(results[len(body.outputs) :], initial, strict=True)
        return [*(w.reshape(x, *w.shape(first)) for x, first in new), *results[: len(body.outputs)]]

    results = w.scan(sequences, initial, step)
    return [*results[len(initial) :], *results[: len(initial)]]


def _over_time(w: Writer, node: Node, cell: Callable[..., list[str]]) -> list[str]:
    """Run a `cell`, from a row and the variables to their new values. The first is shown."""
    x, variables = node.inputs[0], [node.inputs[i] for i in node.record.variables]
    turn = [1, 0, 2] if len(w.shape(x)) == 3 and not node.options["time_major"] else [0, 1, 2]
    x = w.add("Transpose", w.reshape(x, *(1, *w.shape(x))[-3:]), perm=turn)

    def step(rows: list[str], state: list[str]) -> list[str]:
        new = cell(*rows, *state)
        return [*new, new[0]]

    *last, shown = w.scan([x], variables, step)
    return [w.add("Transpose", shown, perm=turn), *last]


def _rnn(w: Writer, node: Node) -> list[str]:
    _, forward, recurrent, bias, _ = node.inputs

    def cell(x: str, hidden: str) -> list[str]:
        total = w.add("Add", dense(w, x, forward, bias), dense(w, hidden, recurrent))
        return [w.activate(total, node)]

    return _over_time(w, node, cell)


def _lstm(w: Writer, node: Node) -> list[str]:
    inputs, options = node.inputs, node.options
    if any(inputs[_FIRST_NORM:]) or options.get("diagonal_recurrent_tensors"):
        raise w.refusal("it has layer normalisation, or diagonal recurrent weights")
    gates = [gate for gate in range(4) if inputs[_FORWARD + gate]]  # The input gate may be coupled.
    forward, recurrent, biases = (
        np.concatenate([w.values(inputs[first + gate]) for gate in gates])
        for first in (_FORWARD, _RECURRENT, _BIASES)
    )
    places = dict(zip(gates, np.split(np.arange(len(biases)), len(gates)), strict=True))

    def clipped(x: str, limit: float) -> str:
        return w.clip(x, -limit, limit) if limit > 0 else x

    def cell(x: str, hidden: str, memory: str) -> list[str]:
        drive = w.add("Add", w.add("MatMul", x, forward.T), biases)
        total = w.add("Add", drive, w.add("MatMul", hidden, recurrent.T))

        def opened(gate: int, seen: str) -> str:
            part, peephole = w.take(total, 1, places[gate]), inputs[_PEEPHOLES[gate]]
            return w.add(
                "Sigmoid", w.add("Add", part, w.add("Mul", seen, peephole)) if peephole else part
            )

        keep = opened(1, memory)
        admit = opened(0, memory) if 0 in gates else w.add("Sub", np.ones(1, np.float32), keep)
        admitted = w.add("Mul", admit, w.activate(w.take(total, 1, places[2]), node))
        memory = clipped(w.add("Add", w.add("Mul", keep, memory), admitted), options["cell_clip"])
        hidden = w.add("Mul", opened(3, memory), w.activate(memory, node))
        if inputs[_PROJECTION]:
            hidden = clipped(dense(w, hidden, *inputs[_PROJECTION:][:2]), options["proj_clip"])
        return [hidden, memory]

    return _over_time(w, node, cell)


def _svdf(w: Writer, node: Node) -> list[str]:
    x, of_features, of_time, bias, state = node.inputs
    (filters, memory), (batch, units) = w.shape(of_time), w.shape(node.output)
    rows = [w.reshape(dense(w, x, of_features), batch, filters, 1)]
    if memory > 1:
        rows.insert(0, w.take(w.reshape(state, batch, filters, memory), 2, range(1, memory)))
    state = w.add("Concat", *rows, axis=2)
    weights = w.values(of_time).reshape(units, 1, -1)
    total = w.add("Conv", w.reshape(state, batch, units, -1), weights, bias, group=units)
    return [w.activate(total, node), state]


TRANSLATIONS: dict[str, Translation] = {
    "LOOP": _loop,
    "RNN": _rnn,
    "SVDF": _svdf,
    "UNIDIRECTIONAL_SEQUENCE_LSTM": _lstm,
    "UNIDIRECTIONAL_SEQUENCE_RNN": _rnn,
}
