"""From a graph to the bytes of a .tflite file."""

from dataclasses import dataclass
from typing import Any

import flatbuffers
import numpy as np
from ai_edge_litert import schema_py_generated as schema

from muforge_export.graph import Tensor, TfliteGraph
from muforge_export.tflite.schema import OPERATOR_CODES, STATE_METADATA, TYPE_CODES, encode_options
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
    used = [name for node in graph.nodes for name in (*node.inputs, *node.outputs) if name]
    index = {name: i for i, name in enumerate(dict.fromkeys([*graph.given, *used, *graph.kept]))}
    codes: dict[tuple[str, int], int] = {}
    buffers = [schema.BufferT()]

    subgraph = schema.SubGraphT(name="main", operators=[])
    subgraph.tensors = [_encode_tensor(graph.tensors[name], buffers) for name in index]
    subgraph.inputs = [index[name] for name in graph.given]
    subgraph.outputs = [index[name] for name in graph.kept]
    for node in graph.nodes:
        code = codes.setdefault((node.op, operator_version(graph, node)), len(codes))
        operator = schema.OperatorT(opcodeIndex=code)
        operator.inputs = [index[name] if name else -1 for name in node.inputs]
        operator.outputs = [index[name] for name in node.outputs]
        operator.builtinOptionsType, operator.builtinOptions = encode_options(node.op, node.options)
        subgraph.operators.append(operator)

    model = schema.ModelT(version=_SCHEMA_VERSION, description="muforge")
    model.operatorCodes = [_encode_operator_code(*code) for code in codes]
    if graph.state:
        model.metadata = [schema.MetadataT(name=STATE_METADATA, buffer=len(buffers))]
        buffers.append(_Buffer(b"%d" % len(graph.state)))
    model.subgraphs, model.buffers = [subgraph], buffers
    return pack_model(model)


def pack_model(model: Any) -> bytes:
    """Return the file for a model of the schema's object API."""
    builder = flatbuffers.Builder(1024)
    builder.Finish(model.Pack(builder), file_identifier=b"TFL3")
    return bytes(builder.Output())


def _encode_operator_code(op: str, version: int) -> Any:
    code = OPERATOR_CODES[op]
    return schema.OperatorCodeT(
        builtinCode=code, deprecatedBuiltinCode=min(code, _LAST_ONE_BYTE_CODE), version=version
    )


def _encode_tensor(tensor: Tensor, buffers: list[Any]) -> Any:
    encoded = schema.TensorT(
        name=tensor.name, shape=list(tensor.shape), type=TYPE_CODES[tensor.dtype], hasRank=True
    )
    if tensor.data is not None:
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
