"""Walking an ONNX graph: constants are computed, and every other node is lowered to layers."""

from collections import defaultdict
from collections.abc import Iterable
from math import prod
from typing import Any

import numpy as np
import onnx
from onnx import numpy_helper

from muforge_export.arrays import Array, Shape
from muforge_export.errors import ModelError
from muforge_export.network.layers import FloatGraph
from muforge_export.onnx_import import operators  # noqa: F401  (fills LOWERINGS)
from muforge_export.onnx_import.arithmetic import Arithmetic
from muforge_export.onnx_import.model import declared_shape, model_input, opset_version
from muforge_export.onnx_import.registry import LOWERINGS, OnnxNode, UnsupportedError
from muforge_export.onnx_import.views import Value, View, store, view_of

MAX_TENSOR_VALUES = 1 << 25
MAX_LAYERS = 20_000
_NODES_NAMED = 3
# What NumPy and ONNX raise on operands and attributes that make no sense.
_MISFITS = (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, MemoryError)
_NEEDS_NO_VALUES = ("Shape", "Size", "IsNaN")
_BEFORE_SOFTMAX = ("Add", "Cast", "Div", "Identity", "Mul", "Reshape", "Transpose", "Where")


def lower_onnx(model: onnx.ModelProto, input_shape: Shape) -> FloatGraph:
    """Return the float network of a model, or refuse with every operator that cannot be lowered."""
    if prod(input_shape) > MAX_TENSOR_VALUES:
        raise ModelError(f"An input of shape {input_shape} fits no microcontroller. Shorten it.")
    batch = max(declared_shape(model)[:1] or (1,)) // input_shape[0] or 1
    walk = _Walk(opset_version(model), batch)
    builder = walk.builder
    name = model_input(model).name
    builder.origin = str(name or "input")
    source = builder.input(input_shape)
    walk.values[name] = view_of(source, input_shape)
    walk.variable.add(name)
    walk.visit(model.graph)
    if walk.refused:
        raise ModelError(_refusal(walk.refused))
    result = walk.values.get(model.graph.output[0].name)
    if not isinstance(result, View):
        raise ModelError("The model's output does not depend on its input. Check the export.")
    builder.origin = str(model.graph.output[0].name)
    output = store(builder, result, range(result.ndim), result.shape or (1,))
    if output.op == "INPUT":
        raise ModelError("The model returns its input unchanged. Check the export.")
    return builder.finish([source.name], [output.name])


class _Walk:
    """The values found so far. Those past a refused node are missing, but still `variable`."""

    def __init__(self, opset: int, batch: int) -> None:
        self.opset, self.batch = opset, batch
        self.builder = Arithmetic()
        self.values: dict[str, Value] = {}
        self.variable: set[str] = set()
        self.refused: dict[str, list[str]] = defaultdict(list)

    def visit(self, graph: onnx.GraphProto) -> None:
        for tensor in graph.initializer:
            self.values[tensor.name] = _array(tensor)
        nodes = _needed(graph)
        scores = _softmax_scores(nodes)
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
            for name, result in zip(node.output, self._results(node), strict=False):
                self._record(name, result)

    def _results(self, node: onnx.NodeProto) -> Iterable[Value | None]:
        operands = [self.values[name] if name else None for name in node.input]
        attributes = {attribute.name: _attribute(attribute) for attribute in node.attribute}
        if node.op_type == "If":
            return self._branch(attributes["then_branch" if operands[0] else "else_branch"])
        if not any(isinstance(operand, View) for operand in operands):
            return [attributes["value"]] if _is_literal(node) else self._compute(node)
        given = OnnxNode(
            node.op_type, operands, attributes, len(node.output), self.opset, self.batch
        )
        lowered = LOWERINGS[node.op_type](self.builder, given)
        return lowered if isinstance(lowered, list) else [lowered]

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
    if _subgraphs(node) and (reads_input or node.op_type != "If"):
        raise UnsupportedError
    if reads_input and node.op_type not in LOWERINGS:
        raise UnsupportedError


def _subgraphs(node: onnx.NodeProto) -> list[onnx.GraphProto]:
    return [attribute.g for attribute in node.attribute if attribute.HasField("g")]


def _reads(node: onnx.NodeProto) -> set[str]:
    inner = (_reads(inner) for graph in _subgraphs(node) for inner in graph.node)
    return set(node.input).union(*inner)


def _without_softplus_guards(graph: onnx.GraphProto) -> list[onnx.NodeProto]:
    """PyTorch writes where(x > threshold, x, softplus(x)), to avoid an overflow that we lack."""
    makers = {name: node for node in graph.node for name in node.output}

    def unguarded(node: onnx.NodeProto) -> onnx.NodeProto:
        ops = [makers[name].op_type if name in makers else "" for name in node.input]
        if node.op_type != "Where" or ops[::2] != ["Greater", "Softplus"]:
            return node
        if {makers[name].input[0] for name in node.input[::2]} != {node.input[1]}:
            return node
        return onnx.helper.make_node("Identity", node.input[2:], node.output, node.name)

    return [unguarded(node) for node in graph.node]


def _needed(graph: onnx.GraphProto) -> list[onnx.NodeProto]:
    wanted = {output.name for output in graph.output}
    nodes = []
    for node in reversed(_without_softplus_guards(graph)):
        if not wanted.isdisjoint(node.output):
            wanted |= _reads(node) - {""}
            nodes.append(node)
    return nodes[::-1]


def _softmax_scores(nodes: list[onnx.NodeProto]) -> set[str]:
    """Return the tensors that reach a softmax with at most masks added, and moved about."""
    scores: set[str] = set()
    for node in reversed(nodes):
        passes_on = node.op_type in _BEFORE_SOFTMAX and not scores.isdisjoint(node.output)
        if passes_on or node.op_type in ("Softmax", "LogSoftmax"):
            scores.update(node.input)
    return scores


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


def _refusal(refused: dict[str, list[str]]) -> str:
    lines = ["The model uses operators that muforge cannot deploy:"]
    for use, nodes in refused.items():
        more = f" and {len(nodes) - _NODES_NAMED} more" if len(nodes) > _NODES_NAMED else ""
        lines.append(f"  {use}, at {', '.join(nodes[:_NODES_NAMED])}{more}")
    if any("QuantizeLinear" in use for use in refused):
        return "\n".join([*lines, "It is already quantized: export the float model."])
    cure = "Replace them, or move them out of the model. docs/quantization.md lists what works."
    return "\n".join([*lines, cure])
