"""From the bytes of a .tflite file to a graph."""

import struct
from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from muforge_export.errors import ModelError
from muforge_export.graph import Node, Quantization, State, Tensor, TfliteGraph
from muforge_export.tflite.schema import OPERATOR_NAMES, STATE_METADATA, TYPE_NAMES, decode_options

_TYPES = ("bool", "uint8", "int8", "int16", "int32", "int64", "float16", "float32")
_PARSING_FAILURES = (struct.error, LookupError, TypeError, ValueError, OverflowError)


def damaged(cause: str) -> ModelError:
    """Return the refusal of a file that no converter would write."""
    return ModelError(f"The .tflite file is damaged: {cause}. Copy or convert it again.")


def read_tflite(content: bytes) -> TfliteGraph:
    """Parse the main subgraph. Tensors keep their names, with a suffix where two share one.

    This shows only that the file can be read. For a file from elsewhere use `checks.load_tflite`.
    """
    if content[4:8] != b"TFL3":
        raise ModelError(
            "This is not a .tflite file: it lacks the mark TFL3 at byte 4. Pass the file that "
            "TensorFlow's converter wrote."
        )
    try:
        return _decode_graph(schema.ModelT.InitFromPackedBuf(content, 0))
    except ModelError:
        raise
    except _PARSING_FAILURES as error:
        raise damaged("it is cut short, or its tables point to nothing") from error


def _decode_graph(model: Any) -> TfliteGraph:
    subgraph = model.subgraphs[0]
    tensors: dict[str, Tensor] = {}
    for index, tensor in enumerate(subgraph.tensors):
        name = (tensor.name or b"").decode(errors="replace")
        while not name or name in tensors:
            name += f"#{index}"
        tensors[name] = _decode_tensor(name, tensor, model.buffers[tensor.buffer].data)
    names = dict(enumerate(tensors))

    nodes = []
    for operator in subgraph.operators or ():
        op = _operator_name(model.operatorCodes[operator.opcodeIndex])
        operands = tuple("" if i == -1 else names[i] for i in _items(operator.inputs))
        results = tuple(names[i] for i in _items(operator.outputs))
        nodes.append(Node(op, operands, results, decode_options(op, operator.builtinOptions)))

    inputs, outputs = _items(subgraph.inputs), _items(subgraph.outputs)
    if any(-1 in _items(subgraph.tensors[index].shapeSignature)[1:] for index in inputs):
        raise ModelError(
            "The model's input has an axis of unknown length besides the batch. Give the input a "
            "fixed shape, and convert it again."
        )
    given, kept = [names[i] for i in inputs], [names[i] for i in outputs]
    state = [State(given.pop(), kept.pop()) for _ in range(_state_pairs(model))]
    return TfliteGraph(tensors, tuple(nodes), tuple(given), tuple(kept), tuple(reversed(state)))


def _state_pairs(model: Any) -> int:
    buffers = {entry.name: entry.buffer for entry in model.metadata or ()}
    return (
        int(bytes(model.buffers[buffers[STATE_METADATA]].data)) if STATE_METADATA in buffers else 0
    )


def _items(vector: Any) -> tuple[Any, ...]:
    return () if vector is None else tuple(vector.tolist())


def _operator_name(code: Any) -> str:
    number = max(code.builtinCode, code.deprecatedBuiltinCode)
    name = OPERATOR_NAMES.get(number, f"CUSTOM number {number}")
    return f"CUSTOM {code.customCode.decode(errors='replace')!r}" if code.customCode else name


def _decode_tensor(name: str, tensor: Any, content: Any) -> Tensor:
    shape, dtype = _items(tensor.shape), TYPE_NAMES[tensor.type]
    if dtype not in _TYPES or tensor.sparsity is not None:
        raise ModelError(
            f"Tensor {name!r} is {'sparse' if dtype in _TYPES else dtype}, which is not supported. "
            "Convert the model with dense int8 weights, and without stateful layers."
        )
    if min(shape, default=0) < 0:
        raise damaged(f"tensor {name!r} has the shape {shape}")
    data = None
    if content is not None and len(content):
        data = np.frombuffer(content.tobytes(), dtype).reshape(shape)
    elif 0 in shape:
        data = np.zeros(shape, dtype)
    quantization = None
    stored = tensor.quantization
    if stored is not None and _items(stored.scale):
        levels = _items(stored.scale), _items(stored.zeroPoint)
        quantization = Quantization(*levels, stored.quantizedDimension)
    return Tensor(name, shape, dtype, quantization, data)
