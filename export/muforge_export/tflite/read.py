"""From the bytes of a .tflite file to a graph."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from muforge_export.errors import ModelError
from muforge_export.graph import Node, Quantization, State, Tensor, TfliteGraph
from muforge_export.operators import record_of
from muforge_export.tflite.loops import with_loops
from muforge_export.tflite.schema import (
    OPERATOR_NAMES,
    STATE_METADATA,
    TYPE_NAMES,
    VARIABLES_METADATA,
    decode_options,
)
from muforge_export.tflite.variables import with_fused_variables, with_resource_variables

_TYPES = ("bool", "uint8", "int8", "int16", "int32", "int64", "float16", "float32")
_PARSING_FAILURES = (
    struct.error,
    LookupError,
    TypeError,
    ValueError,
    OverflowError,
    AttributeError,
    MemoryError,
)
MOST_ELEMENTS = 2**24
_MOST_AXES = 8
_DEEPEST_SUBGRAPH = 3


def damaged(cause: str) -> ModelError:
    """Return the refusal of a file that no converter would write."""
    return ModelError(f"The .tflite file is damaged: {cause}. Copy or convert it again.")


def read_tflite(content: bytes) -> TfliteGraph:
    """Return the main subgraph, with its WHILE loops as LOOP nodes and its variables as state.

    This shows only that the file can be read. For a file from elsewhere use `checks.load_tflite`.
    """
    model = unpack_model(content)
    with refusing_damage():
        graph = _decode_graph(model, 0)
        given, kept = list(graph.inputs), list(graph.outputs)
        pairs = [State(given.pop(), kept.pop()) for _ in range(state_pairs(model))]
        state = (*reversed(pairs), *graph.state)
        graph = replace(graph, inputs=tuple(given), outputs=tuple(kept), state=state)
        return with_fused_variables(graph, _metadata(model, VARIABLES_METADATA))


def unpack_model(content: bytes) -> Any:
    """Return a file as a model of the schema's object API."""
    if content[4:8] != b"TFL3":
        raise ModelError(
            "This is not a .tflite file: it lacks the mark TFL3 at byte 4. Pass the file that "
            "TensorFlow's converter wrote."
        )
    with refusing_damage():
        return schema.ModelT.InitFromPackedBuf(content, 0)


@contextmanager
def refusing_damage() -> Iterator[None]:
    """Refuse a file whose tables cannot be followed."""
    try:
        yield
    except ModelError:
        raise
    except _PARSING_FAILURES as error:
        raise damaged("it is cut short, or its tables point to nothing") from error


def state_pairs(model: Any) -> int:
    """Return how many of a model's last inputs and outputs are its state."""
    return _metadata(model, STATE_METADATA) or 0


def tensor_names(model: Any, index: int = 0) -> list[str]:
    """Name a subgraph's tensors, with a suffix where two share a name.

    Several inputs or outputs go by the names that their author gave them, in the signature.
    """
    subgraph, signed = model.subgraphs[index], dict[int, bytes]()
    for signature in (model.signatureDefs or ()) if index == 0 else ():
        for ends in (signature.inputs or (), signature.outputs or ()):
            if signature.subgraphIndex == 0 and len(ends) > 1:
                signed |= {end.tensorIndex: end.name for end in ends}
    names: dict[str, None] = {}
    for position, tensor in enumerate(subgraph.tensors or ()):
        name = (signed.get(position) or tensor.name or b"").decode(errors="replace")
        while not name or name in names:
            name += f"#{position}"
        names[name] = None
    return list(names)


def items(vector: Any) -> tuple[Any, ...]:
    """Return the numbers of one of the schema's vectors, which may be missing."""
    return () if vector is None else tuple(np.asarray(vector).tolist())


def _metadata(model: Any, key: bytes) -> int | None:
    buffers = {entry.name: entry.buffer for entry in model.metadata or ()}
    return int(bytes(model.buffers[buffers[key]].data)) if key in buffers else None


def _decode_graph(model: Any, index: int, depth: int = 0) -> TfliteGraph:
    if depth > _DEEPEST_SUBGRAPH:
        raise damaged(f"its subgraphs call each other more than {_DEEPEST_SUBGRAPH} deep")
    subgraph, names = model.subgraphs[index], dict(enumerate(tensor_names(model, index)))
    stored = dict(zip(names.values(), subgraph.tensors or (), strict=True))
    tensors = {n: _decode_tensor(n, t, model.buffers[t.buffer].data) for n, t in stored.items()}

    def named(vector: Any) -> tuple[str, ...]:
        return tuple(names[position] for position in items(vector))

    nodes = []
    for operator in subgraph.operators or ():
        op, obstacle = _operator_name(model.operatorCodes[operator.opcodeIndex])
        operands = tuple("" if i == -1 else names[i] for i in items(operator.inputs))
        results = named(operator.outputs)
        for name in filter(None, (*operands, *results)):
            obstacle = obstacle or _strange_type(stored[name], op)
        options, between = decode_options(op, operator.builtinOptions), operator.intermediates
        nodes.append(Node(op, operands, results, options, None, named(between), obstacle))

    def called(other: int) -> TfliteGraph:
        return _decode_graph(model, other, depth + 1)

    graph = TfliteGraph(tensors, tuple(nodes), named(subgraph.inputs), named(subgraph.outputs))
    graph = with_loops(graph, called)
    return graph if depth else with_resource_variables(graph, called)


def _operator_name(code: Any) -> tuple[str, str]:
    """Return an operator's name, and why it cannot be deployed if it is not a builtin one."""
    number = max(code.builtinCode, code.deprecatedBuiltinCode)
    if code.customCode:
        name = code.customCode.decode(errors="replace")
        kind = "needs TensorFlow itself" if name.startswith("Flex") else "is not part of TFLite"
        return f"CUSTOM {name!r}", f"this operator {kind}"
    if OPERATOR_NAMES.get(number, "CUSTOM") == "CUSTOM":
        return f"CUSTOM number {number}", "LiteRT does not know this operator"
    name = OPERATOR_NAMES[number]
    return name, "the C has no branches" if name == "IF" else ""


def _strange_type(tensor: Any, op: str) -> str:
    dtype = TYPE_NAMES[tensor.type]
    if tensor.sparsity is not None:
        return "its weights are stored sparsely"
    # The converter may start a loop from the zeros that are also a fused operator's variable.
    if tensor.isVariable and not record_of(op).variables and op != "WHILE":
        return "this operator with state is not supported"
    is_handle = dtype == "resource" and op.endswith(("VARIABLE", "VAR_HANDLE"))
    return "" if dtype in _TYPES or is_handle else f"it has a tensor of the type {dtype}"


def _decode_tensor(name: str, tensor: Any, content: Any) -> Tensor:
    shape, dtype = items(tensor.shape), TYPE_NAMES[tensor.type]
    if min(shape, default=0) < 0:
        raise damaged(f"tensor {name!r} has the shape {shape}")
    plain = Tensor(name, shape, dtype if dtype in _TYPES else "uint8")
    _check_size(plain)
    has_data = content is not None and len(content) > 0
    if dtype not in _TYPES or tensor.sparsity is not None:  # It stands in until it is refused.
        return replace(plain, data=np.zeros(shape, plain.dtype) if has_data else None)
    data = np.zeros(shape, dtype) if 0 in shape else None
    if has_data:
        data = np.frombuffer(content.tobytes(), dtype).reshape(shape)
    quantization, stored = None, tensor.quantization
    if stored is not None and items(stored.scale) and np.dtype(dtype).kind in "iu":
        levels = items(stored.scale), items(stored.zeroPoint)
        quantization = Quantization(*levels, stored.quantizedDimension)
    return Tensor(name, shape, dtype, quantization, data)


def _check_size(tensor: Tensor) -> None:
    """Refuse a tensor that no microcontroller holds."""
    if tensor.size > MOST_ELEMENTS or len(tensor.shape) > _MOST_AXES:
        raise ModelError(
            f"Tensor {tensor.name!r} has the shape {tensor.shape[: _MOST_AXES + 1]}, and the "
            f"limit is {MOST_ELEMENTS:,} elements in {_MOST_AXES} axes. Use a smaller model."
        )
