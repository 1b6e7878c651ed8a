"""Building a loop of the float network from a function that lowers one of its steps."""

from collections.abc import Callable, Sequence
from math import prod

from muforge_export.arrays import Shape
from muforge_export.graph import MOST_STEPS
from muforge_export.network.layers import Layer
from muforge_export.onnx_import.arithmetic import Arithmetic
from muforge_export.onnx_import.registry import UnsupportedError
from muforge_export.onnx_import.views import Value, View, store, view_of

# From a row of each sequence and the state, to the new state and the rows to be stacked.
StepFunction = Callable[[list[View], list[View]], tuple[Sequence[Value], Sequence[Value]]]


def scan(
    b: Arithmetic, sequences: Sequence[View], initial: Sequence[Value], step: StepFunction
) -> tuple[list[View], list[View]]:
    """Run `step` along the first axis of the sequences. Return the last state, and the stacks."""
    steps = sequences[0].shape[0]
    if steps > MOST_STEPS:
        raise UnsupportedError(f"over {steps} steps (the limit is {MOST_STEPS}: pool before it)")
    computed = [x for x in initial if isinstance(x, View)]
    if steps == 1 and len(computed) == len(initial):
        state, rows = map(_views, step([x.reshape(x.shape[1:]) for x in sequences], computed))
        return state, [row.reshape((1, *row.shape)) for row in rows]

    def entering(op: str, source: Layer, shape: Shape) -> View:
        return view_of(b.insert(op, (source.name,), (1, 1, 1, prod(shape)), {}), shape)

    origin, stored = b.origin, [_stored(b, x, steps) for x in sequences]
    first = [_stored(b, x) for x in initial]
    number = len(b.layers)
    given = [entering("STEP", x, s.shape[1:]) for x, s in zip(stored, sequences, strict=True)]
    old = [entering("CARRY", x, s.shape) for x, s in zip(first, initial, strict=True)]
    new, rows = map(_views, step(given, old))
    if [x.size for x in new] != [x.size for x in old]:
        raise ValueError("a state whose size changes from step to step")
    written = [_stored(b, x) for x in new]
    # A row that is a new state must be the same layer, for `last_step_only` to see that.
    known = dict(zip(map(id, new), written, strict=True))
    lines = [known.get(id(row)) or _stored(b, row) for row in rows]
    pairs = [x.name for read, w in zip(old, written, strict=True) for x in (read.layer, w)]
    _check_closed(b, number, [*written, *lines])
    b.origin = origin

    def result(x: Layer, shape: Shape, stacked: bool) -> View:
        stored = (1, 1, steps if stacked else 1, x.size)
        layer = b.insert(
            "LOOP", (x.name, *pairs), stored, {"loop": number, "steps": steps, "stacked": stacked}
        )
        return view_of(layer, shape)

    last = [result(x, view.shape, False) for x, view in zip(written, old, strict=True)]
    return last, [result(x, (steps, *row.shape), True) for x, row in zip(lines, rows, strict=True)]


def _stored(b: Arithmetic, x: Value, rows: int = 1) -> Layer:
    return store(b, x, range(x.ndim), (1, 1, rows, x.size // rows))


def _views(values: Sequence[Value]) -> list[View]:
    if not all(isinstance(value, View) for value in values):
        raise UnsupportedError("whose steps give a constant")
    return [value for value in values if isinstance(value, View)]


def _check_closed(b: Arithmetic, start: int, results: list[Layer]) -> None:
    """Refuse a body, made of the layers from `start` on, that is not a function of its own."""
    body = dict(list(b.layers.items())[start:])
    inner = (layer for layer in body.values() if layer.op not in ("STEP", "CARRY"))
    read = [*results, *(b.layers[name] for layer in inner for name in layer.inputs)]
    if any(layer.op == "LOOP" for layer in body.values()):
        raise UnsupportedError("with a loop inside it")
    if any(layer.name not in body for layer in read):
        raise UnsupportedError("whose steps read a tensor that is computed outside them")
