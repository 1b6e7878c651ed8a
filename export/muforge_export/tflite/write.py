"""From a graph to the bytes of a .tflite file."""

from dataclasses import dataclass, replace
from typing import Any

import flatbuffers
import numpy as np
from ai_edge_litert import schema_py_generated as schema

from muforge_export.graph import Tensor, TfliteGraph
from muforge_export.tflite.loops import with_whiles
from muforge_export.tflite.schema import (
    OPERATOR_CODES,
    STATE_METADATA,
    TYPE_CODES,
    VARIABLES_METADATA,
    encode_options,
)
from muforge_export.tflite.variables import fused_variables
from muforge_export.tflite.versions import operator_version

_SCHEMA_VERSION = 3
_LAST_ONE_BYTE_CODE = 127
_ALIGNMENT = 16


@dataclass(frozen=True)
class _Buffer:
    """A constant's bytes, aligned in the file so that an interpreter can use them in place."""

    content: bytes

    def Pack(self, builder: Any) -> Any:
        builder.Prep(_ALIGNMENT, len(self.content))
        vector = builder.CreateByteVector(self.content)
        schema.BufferStart(builder)
        schema.BufferAddData(builder, vector)
        return schema.BufferEnd(builder)


def write_tflite(graph: TfliteGraph) -> bytes:
    """Serialise the graph, leaving out tensors that nothing uses."""
    variables = fused_variables(graph)
    pairs = tuple(pair for pair in graph.state if pair.read not in variables)
    writer = _Writer()
    writer.add(replace(graph, state=pairs), "main")
    model = schema.ModelT(version=_SCHEMA_VERSION, description="muforge")
    model.operatorCodes = [encode_operator_code(*code) for code in writer.codes]
    notes = {STATE_METADATA: len(pairs)} if pairs else {}
    if variables:
        notes[VARIABLES_METADATA] = len(pairs) < len(graph.state)
    for name, number in notes.items():
        entry = schema.MetadataT(name=name, buffer=len(writer.buffers))
        model.metadata = [*(model.metadata or ()), entry]
        writer.buffers.append(_Buffer(b"%d" % number))
    model.subgraphs, model.buffers = writer.subgraphs, writer.buffers
    return pack_model(model)


class _Writer:
    """Collects subgraphs, and the operator codes and buffers that they share."""

    def __init__(self) -> None:
        self.codes: dict[tuple[str, int], int] = {}
        self.buffers: list[Any] = [schema.BufferT()]
        self.subgraphs: list[Any] = []

    def add(self, graph: TfliteGraph, name: str) -> int:
        """Add a subgraph and those of its loops, and return its index."""
        position, subgraph = len(self.subgraphs), schema.SubGraphT(name=name, operators=[])
        self.subgraphs.append(subgraph)
        graph, variables = with_whiles(graph, self.add), fused_variables(graph)
        nodes = [
            replace(n, outputs=n.outputs[:1]) if n.record.variables else n for n in graph.nodes
        ]
        used = [x for n in nodes for x in (*n.inputs, *n.outputs, *n.intermediates) if x]
        index = {x: i for i, x in enumerate(dict.fromkeys([*graph.given, *used, *graph.kept]))}
        subgraph.tensors = [
            _encode_tensor(graph.tensors[x], self.buffers, x in variables) for x in index
        ]
        subgraph.inputs = [index[x] for x in graph.given]
        subgraph.outputs = [index[x] for x in graph.kept]
        for node in nodes:
            code = self.codes.setdefault((node.op, operator_version(graph, node)), len(self.codes))
            operator = schema.OperatorT(opcodeIndex=code)
            operator.inputs = [index[x] if x else -1 for x in node.inputs]
            operator.outputs = [index[x] for x in node.outputs]
            operator.intermediates = [index[x] for x in node.intermediates] or None
            options = encode_options(node.op, node.options)
            operator.builtinOptionsType, operator.builtinOptions = options
            subgraph.operators.append(operator)
        return position


def pack_model(model: Any) -> bytes:
    """Return the file for a model of the schema's object API."""
    builder = flatbuffers.Builder(1024)
    builder.Finish(model.Pack(builder), file_identifier=b"TFL3")
    return bytes(builder.Output())


def encode_operator_code(op: str, version: int) -> Any:
    """Return an entry for a model's table of operators."""
    code = OPERATOR_CODES[op]
    return schema.OperatorCodeT(
        builtinCode=code, deprecatedBuiltinCode=min(code, _LAST_ONE_BYTE_CODE), version=version
    )


def _encode_tensor(tensor: Tensor, buffers: list[Any], is_variable: bool) -> Any:
    encoded = schema.TensorT(
        name=tensor.name, shape=list(tensor.shape), type=TYPE_CODES[tensor.dtype], hasRank=True
    )
    encoded.isVariable = is_variable
    if tensor.data is not None and tensor.size and not is_variable:
        encoded.buffer = len(buffers)
        content = np.ascontiguousarray(tensor.data, dtype=tensor.dtype).tobytes()
        buffers.append(_Buffer(content))
    if tensor.quantization is not None:
        encoded.quantization = schema.QuantizationParametersT(
            scale=list(tensor.quantization.scales),
            zeroPoint=list(tensor.quantization.zero_points),
            quantizedDimension=tensor.quantization.axis,
        )
    return encoded
