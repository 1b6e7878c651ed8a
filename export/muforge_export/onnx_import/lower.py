"""Walking an ONNX graph: constants are computed, and every other node is lowered to layers."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
import onnx
from onnx import numpy_helper

from muforge_export.arrays import Array, Shape
from muforge_export.errors import ModelError, obstacles_error
from muforge_export.graph import State
from muforge_export.network.layers import FloatGraph, Layer
from muforge_export.onnx_import import codes, operators  # noqa: F401  (operators fills LOWERINGS)
from muforge_export.onnx_import.arithmetic import Arithmetic
from muforge_export.onnx_import.codes import Levels
from muforge_export.onnx_import.counted_loops import as_scan
from muforge_export.onnx_import.ends import (
    batch_of,
    declared_shapes,
    dtype_of,
    given_values,
    output_names,
    state_of,
)
from muforge_export.onnx_import.loops import scan
from muforge_export.onnx_import.model import opset_version, reads, subgraphs
from muforge_export.onnx_import.nodes import needed_nodes, softmax_scores
from muforge_export.onnx_import.qlinear import INTEGER_OPERATORS
from muforge_export.onnx_import.registry import LOWERINGS, OnnxNode, UnsupportedError
from muforge_export.onnx_import.views import Value, View, store, transpose, view_of

MAX_TENSOR_VALUES = 1 << 25
MAX_LAYERS = 20_000
# What NumPy and ONNX raise on operands and attributes that make no sense.
_MISFITS = (
    ValueError,
    LookupError,
    TypeError,
    AttributeError,
    ArithmeticError,
    MemoryError,
    RuntimeError,
)
_NEEDS_NO_VALUES = ("Shape", "Size", "IsNaN")
_LOWERED_HERE = ("DequantizeLinear", "Loop", "QuantizeLinear", "Scan")
OPERATORS = frozenset((*LOWERINGS, *_LOWERED_HERE, *INTEGER_OPERATORS))
_CURE = "Replace them, or move them out of the model. docs/models.md lists what works."


def lower_onnx(model: onnx.ModelProto, input_shape: Shape) -> FloatGraph:
    """Return the float network of a model, or refuse with every operator that cannot be lowered.

    `input_shape` is that of a lone input. Several have the shapes that the model declares.
    """
    shapes, values = declared_shapes(model), given_values(model)
    shapes = shapes if len(shapes) > 1 else dict.fromkeys(shapes, input_shape)
    walk = _Walk(opset_version(model), batch_of(model, input_shape))
    sources = {value.name: walk.enter(value, shapes[value.name]) for value in values}
    walk.visit(model.graph)
    if walk.refused:
        heading = "The model uses operators that muforge cannot deploy:"
        raise obstacles_error(heading, walk.refused, _CURE)
    outputs = [walk.leave(name) for name in output_names(model)]
    if all(layer.op == "INPUT" for layer in outputs):
        raise ModelError("The model returns its input unchanged. Check the export.")
    state = [
        State(sources[read].name, walk.leave(written, sources[read].shape).name)
        for read, written in state_of(model)
    ]
    inputs = [layer.name for layer in sources.values()][: len(sources) - len(state)]
    return walk.builder.finish(inputs, [layer.name for layer in outputs], state)


class _Walk:
    """The values found so far. Those past a refused node are missing, but still `variable`."""

    def __init__(self, opset: int, batch: int) -> None:
        self.opset, self.batch = opset, batch
        self.builder = Arithmetic()
        self.values: dict[str, Value] = {}
        self.levels: dict[str, Levels] = {}  # of tensors that ONNX holds as codes
        self.variable: set[str] = set()
        self.wanted: set[str] = set()
        self.refused: dict[str, list[str]] = defaultdict(list)

    def enter(self, value: onnx.ValueInfoProto, shape: Shape) -> Layer:
        """Add an input."""
        if not prod(shape):
            raise ModelError(f"An input of shape {shape} has no values. Give each axis a length.")
        if prod(shape) > MAX_TENSOR_VALUES:
            raise ModelError(f"An input of shape {shape} fits no microcontroller. Shorten it.")
        self.builder.origin = str(value.name or "input")
        source = self.builder.input(shape or (1,))
        x, dtype = view_of(source, shape or (1,)).reshape(shape), dtype_of(value).name
        if dtype in ("int8", "uint8"):
            self.levels[value.name] = Levels(1.0, 0, dtype)
            x = self.levels[value.name].rounded(self.builder, x)
        self._record(value.name, x)
        return source

    def leave(self, name: str, shape: Shape = ()) -> Layer:
        """Return the layer that holds an output, in ONNX's order."""
        result = self._as_onnx_has_it(name) if name in self.values else None
        if not isinstance(result, View):
            raise ModelError(f"The output {name} does not depend on the input. Check the export.")
        if shape and prod(shape) != result.size:
            raise ModelError(f"The state {name} changes its size in a call. Pair two of one size.")
        self.builder.origin = str(name)
        return store(self.builder, result, range(result.ndim), shape or result.shape or (1,))

    def visit(self, graph: onnx.GraphProto) -> None:
        for tensor in graph.initializer:
            self.values[tensor.name] = _array(tensor)
        nodes = needed_nodes(graph)
        scores = softmax_scores(nodes)
        self.wanted |= {x.name for x in graph.output}.union(*map(reads, nodes))
        for node in nodes:
            self.builder.feeds_softmax = not scores.isdisjoint(node.output)
            name = str(node.name or node.output[0])
            self.builder.origin = name.removeprefix("node_").strip("/") or "layer"
            try:
                self._visit_node(node)
            except UnsupportedError as use:
                self.refused[f"{node.op_type} {use}".strip()].append(name)
            except _MISFITS as error:
                raise ModelError(
                    f"Node {name} ({node.op_type}) does not fit its "
                    f"operands: {error}. Check the windows' shape, and export the model again."
                ) from error
            if len(self.builder.layers) > MAX_LAYERS:
                raise ModelError(f"The model has over {MAX_LAYERS} layers. Export a smaller one.")

    def _visit_node(self, node: onnx.NodeProto) -> None:
        reads_input = not self.variable.isdisjoint(node.input)
        if reads_input and node.op_type not in _NEEDS_NO_VALUES:
            self.variable.update(name for name in node.output if name)
        _check_supported(node, reads_input)
        if all(name in self.values for name in node.input if name):
            results = list(self._results(node))
            for name, result in zip(node.output, results, strict=False):
                self._record(name, result)
            if results and not self.wanted.isdisjoint(node.output[len(results) :]):
                raise UnsupportedError(f"with more than its first {len(results)} outputs in use")

    def _results(self, node: onnx.NodeProto) -> Iterable[Value | None]:
        operands = [self.values[name] if name else None for name in node.input]
        attributes = {attribute.name: _attribute(attribute) for attribute in node.attribute}
        if node.op_type == "If":
            return self._branch(attributes["then_branch" if operands[0] else "else_branch"])
        is_computed = any(isinstance(operand, View) for operand in operands)
        if not (is_computed or node.op_type in _LOWERED_HERE):
            return [attributes["value"]] if _is_literal(node) else self._compute(node)
        operands = [_widened(operand) for operand in operands]
        given = OnnxNode(
            node.op_type, operands, attributes, len(node.output), self.opset, self.batch
        )
        levels = [self.levels.get(name) for name in node.input]
        if node.op_type == "DequantizeLinear":
            return [codes.dequantize(self.builder, given, levels[0])]
        if passed := codes.passed_levels(given, levels):
            self.levels |= dict.fromkeys(node.output, passed)
            given = replace(given, operands=[codes.as_reals(each, passed) for each in operands])
            given = replace(given, op="Identity") if given.op == "Cast" else given
        elif any(levels):
            operands = [_widened(self._as_onnx_has_it(x)) if x else None for x in node.input]
            given = replace(given, operands=operands)
        if node.op_type == "QuantizeLinear":
            result, own = codes.quantize(self.builder, given)
            self.levels |= {node.output[0]: own} if own else {}
            return [result]
        if node.op_type == "Scan":
            return self._scan(given)
        if node.op_type == "Loop":
            return self._loop(given) if reads(node) & self.variable <= self.values.keys() else []
        lowered = LOWERINGS[given.op](self.builder, given)
        return lowered if isinstance(lowered, list) else [lowered]

    def _as_onnx_has_it(self, name: str) -> Value:
        value, levels = self.values[name], self.levels.get(name)
        return levels.codes(self.builder, value) if levels and isinstance(value, View) else value

    def _loop(self, node: OnnxNode) -> list[Value | None]:
        """A counter's last value is missing from the results."""
        body, state, fixed, picked = as_scan(node, self.values)
        self.values |= fixed
        sequences = [
            self.builder.take(x, 0, rows) if isinstance(x, View) else x for x, rows in picked
        ]
        operands = [*(node.value(2 + position) for position in state), *sequences]
        attributes = {"body": body, "num_scan_inputs": len(sequences)}
        results = self._scan(replace(node, operands=operands, attributes=attributes))
        last, carried = dict(zip(state, results, strict=False)), node.get("body").input[2:]
        return [
            *(last.get(i, fixed.get(x.name)) for i, x in enumerate(carried)),
            *results[len(state) :],
        ]

    def _scan(self, node: OnnxNode) -> list[View]:
        b, body = self.builder, node.get("body")
        carried = len(node.operands) - node.get("num_scan_inputs")

        def turned(x: View, side: str, index: int) -> View:
            """Bring the axis of the steps to the front, in their order; or an output's back."""
            axis, backwards = (
                node.get(f"scan_{side}_{key}", [0] * (index + 1))[index]
                for key in ("axes", "directions")
            )
            order = [axis % x.ndim, *(other for other in range(x.ndim) if other != axis % x.ndim)]
            x = transpose(b, x, order) if side == "input" else x
            x = b.take(x, 0, range(x.shape[0])[:: -1 if backwards else 1])
            return x if side == "input" else transpose(b, x, np.argsort(order).tolist())

        def step(rows: list[View], state: list[View]) -> tuple[list[Value], list[Value]]:
            for value, view in zip(body.input, (*state, *rows), strict=True):
                self._record(value.name, view)
            results = [x for x in self._branch(body) if x is not None]
            if len(results) < len(body.output):
                raise UnsupportedError("whose steps cannot be deployed")
            return results[:carried], results[carried:]

        sequences = [x for x in node.operands[carried:] if isinstance(x, View)]
        if len(sequences) != node.get("num_scan_inputs"):
            raise UnsupportedError("over a constant")
        sequences = [turned(x, "input", index) for index, x in enumerate(sequences)]
        last, stacks = scan(b, sequences, [node.value(i) for i in range(carried)], step)
        return [*last, *(turned(x, "output", index) for index, x in enumerate(stacks))]

    def _record(self, name: str, result: Value | None) -> None:
        if isinstance(result, View):
            if not 0 < result.size <= MAX_TENSOR_VALUES:
                raise UnsupportedError(f"with a result of {result.size} values")
            self.variable.add(name)
        if result is not None:
            self.values[name] = result
        self.variable.discard("")

    def _branch(self, graph: onnx.GraphProto) -> list[Value | None]:
        self.visit(graph)
        return [self.values.get(output.name) for output in graph.output]

    def _compute(self, node: onnx.NodeProto) -> list[Array]:
        from onnx.reference import ReferenceEvaluator

        operands = {name: self.values[name] for name in node.input if name}
        untyped = onnx.helper.make_empty_tensor_value_info
        graph = onnx.helper.make_graph(
            [node], "constant", list(map(untyped, operands)), list(map(untyped, node.output))
        )
        try:
            with np.errstate(all="ignore"):
                results = ReferenceEvaluator(graph, opsets={"": self.opset}).run(None, operands)
        except (NotImplementedError, RuntimeError) as error:
            raise UnsupportedError from error
        return [np.asarray(result) for result in results]


def _check_supported(node: onnx.NodeProto, reads_input: bool) -> None:
    if node.domain not in ("", "ai.onnx"):
        raise UnsupportedError(f"of domain {node.domain}")
    if node.op_type in _LOWERED_HERE:
        return
    if subgraphs(node) and (reads_input or node.op_type != "If"):
        raise UnsupportedError
    if reads_input and node.op_type not in LOWERINGS:
        raise UnsupportedError


def _widened(operand: Value | None) -> Value | None:
    """Sums and products of float16 weights would overflow."""
    is_half = isinstance(operand, np.ndarray) and operand.dtype.name in ("float16", "bfloat16")
    return np.asarray(operand, np.float32) if is_half else operand


def _is_literal(node: onnx.NodeProto) -> bool:
    return bool(node.op_type == "Constant" and node.attribute[0].name == "value")


def _array(tensor: onnx.TensorProto) -> Array:
    try:
        values = numpy_helper.to_array(tensor)
    except (ValueError, TypeError, KeyError, OSError, onnx.checker.ValidationError) as error:
        raise ModelError(f"The weights {tensor.name} are damaged. Export again.") from error
    if values.dtype.kind == "f" and np.isnan(values).any():
        raise ModelError(f"The weights {tensor.name} hold NaN. Train the model again.")
    return values


def _attribute(attribute: onnx.AttributeProto) -> Any:
    value = onnx.helper.get_attribute_value(attribute)
    if isinstance(value, onnx.TensorProto):
        return _array(value)
    return value.decode() if isinstance(value, bytes) else value
