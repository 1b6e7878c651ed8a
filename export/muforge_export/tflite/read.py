"""From the bytes of a .tflite file to a graph."""

from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from muforge_export.graph import Graph, Node, Quantization, Tensor
from muforge_export.tflite.schema import OPERATOR_NAMES, TYPE_NAMES, decode_options


def read_tflite(content: bytes) -> Graph:
    """Parse the main subgraph. Tensors keep their names, with a suffix where two share one."""
    model = schema.ModelT.InitFromPackedBuf(content, 0)
    subgraph = model.subgraphs[0]
    tensors: dict[str, Tensor] = {}
    for index, tensor in enumerate(subgraph.tensors):
        name = (tensor.name or b"").decode(errors="replace")
        while not name or name in tensors:
            name += f"#{index}"
        tensors[name] = _decode_tensor(name, tensor, model.buffers[tensor.buffer].data)
    names = list(tensors)

    nodes = []
    for operator in subgraph.operators:
        code = model.operatorCodes[operator.opcodeIndex]
        op = OPERATOR_NAMES[max(code.builtinCode, code.deprecatedBuiltinCode)]
        inputs = tuple(names[i] if i >= 0 else "" for i in operator.inputs)
        outputs = tuple(names[i] for i in operator.outputs)
        nodes.append(Node(op, inputs, outputs, decode_options(op, operator.builtinOptions)))
    return Graph(tensors, tuple(nodes), names[subgraph.inputs[0]], names[subgraph.outputs[0]])


def _decode_tensor(name: str, tensor: Any, content: Any) -> Tensor:
    shape = () if tensor.shape is None else tuple(tensor.shape.tolist())
    dtype = TYPE_NAMES[tensor.type]
    data = None
    if content is not None and len(content):
        data = np.frombuffer(content.tobytes(), dtype).reshape(shape)
    quantization = None
    stored = tensor.quantization
    if stored is not None and stored.scale is not None and len(stored.scale):
        quantization = Quantization(
            tuple(stored.scale.tolist()),
            tuple(stored.zeroPoint.tolist()),
            stored.quantizedDimension,
        )
    return Tensor(name, shape, dtype, quantization, data)
