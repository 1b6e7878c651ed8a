"""TensorFlow's lists of tensors as plain tensors, so that LiteRT and the C can run their loop.

For a recurrent layer with a batch of any size, the converter advises SELECT_TF_OPS. It then
collects the steps' results in a list, by operators that only TensorFlow has. With a batch of one
that list has a known shape, and builtin operators serve.
"""

from math import prod
from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from muforge_export.tflite.read import MOST_ELEMENTS, items
from muforge_export.tflite.schema import OPERATOR_CODES, TYPE_CODES, encode_options
from muforge_export.tflite.write import encode_operator_code

_RESERVE, _SET, _STACK = (b"FlexTensorList" + name for name in (b"Reserve", b"SetItem", b"Stack"))


def replace_tensor_lists(model: Any) -> bool:
    """Change a model of the schema's object API, and tell whether it had any such list."""
    main, codes = model.subgraphs[0], model.operatorCodes
    counts = {op.outputs[0]: op.inputs[1] for op in _calls(model, main, _RESERVE)}
    whiles = [
        op
        for op in main.operators or ()
        if codes[op.opcodeIndex].deprecatedBuiltinCode == OPERATOR_CODES["WHILE"]
    ]
    lists = [(op, i) for op in whiles for i, x in enumerate(items(op.inputs)) if x in counts]
    for loop, position in lists:
        count = model.buffers[main.tensors[counts[loop.inputs[position]]].buffer].data
        if count is not None:
            _replace(model, loop, position, int(np.frombuffer(bytes(count), np.int32)[0]))
    return bool(lists)


def _calls(model: Any, graph: Any, name: bytes) -> list[Any]:
    codes = model.operatorCodes
    return [op for op in graph.operators or () if codes[op.opcodeIndex].customCode == name]


def _replace(model: Any, loop: Any, position: int, count: int) -> None:
    main, options = model.subgraphs[0], loop.builtinOptions
    test, body = (
        model.subgraphs[i] for i in (options.condSubgraphIndex, options.bodySubgraphIndex)
    )
    ends = body.inputs[position], body.outputs[position]
    sets = [op for op in _calls(model, body, _SET) if (op.inputs[0], op.outputs[0]) == ends]
    if not sets:
        return
    row = body.tensors[sets[0].inputs[2]]
    shape, empty, full = [count, *items(row.shape)], loop.inputs[position], loop.outputs[position]
    if row.type != TYPE_CODES["float32"] or not 0 < prod(shape) <= MOST_ELEMENTS:
        return
    for graph, indices in ((main, (empty, full)), (test, [test.inputs[position]]), (body, ends)):
        for tensor in (graph.tensors[index] for index in indices):
            tensor.shape, tensor.shapeSignature, tensor.type = shape, None, row.type
            tensor.hasRank, tensor.variantTensors = True, None
    main.tensors[empty].buffer = _buffer(model, np.zeros(shape, np.float32))
    main.operators = [op for op in main.operators if empty not in items(op.outputs)]
    for stack in (op for op in _calls(model, main, _STACK) if op.inputs[0] == full):
        main.tensors[stack.outputs[0]].shape = shape
        operands = [full, _integers(model, main, shape)]
        _swap(main, stack, [_operator(model, "RESHAPE", operands, stack.outputs[0])])
    _swap(body, sets[0], _setting_a_row(model, body, sets[0], shape))


def _setting_a_row(model: Any, body: Any, call: Any, shape: list[int]) -> list[Any]:
    (before, step, row), (after,) = items(call.inputs), items(call.outputs)
    operands = [row, _integers(model, body, [1, *shape[1:]])]
    if shape[0] == 1:  # Only the last step's result is wanted.
        return [_operator(model, "RESHAPE", operands, after)]
    line, place = _tensor(body, [1, *shape[1:]], "float32"), _tensor(body, [len(shape)], "int32")
    corner = [step, *[_integers(model, body, 0)] * (len(shape) - 1)]
    return [
        _operator(model, "RESHAPE", operands, line),
        _operator(model, "PACK", corner, place, values_count=len(shape)),
        _operator(model, "DYNAMIC_UPDATE_SLICE", [before, line, place], after),
    ]


def _swap(graph: Any, old: Any, new: list[Any]) -> None:
    graph.operators = [x for op in graph.operators for x in (new if op is old else [op])]


def _operator(model: Any, op: str, inputs: list[int], output: int, **options: int) -> Any:
    model.operatorCodes.append(encode_operator_code(op, 1))
    index = len(model.operatorCodes) - 1
    operator = schema.OperatorT(opcodeIndex=index, inputs=inputs, outputs=[output])
    operator.builtinOptionsType, operator.builtinOptions = encode_options(op, options)
    return operator


def _tensor(graph: Any, shape: list[int], dtype: str, buffer: int = 0) -> int:
    tensor = schema.TensorT(shape=shape, type=TYPE_CODES[dtype], buffer=buffer, hasRank=True)
    graph.tensors.append(tensor)
    return len(graph.tensors) - 1


def _integers(model: Any, graph: Any, values: int | list[int]) -> int:
    array = np.array(values, np.int32)
    return _tensor(graph, list(array.shape), "int32", _buffer(model, array))


def _buffer(model: Any, values: Any) -> int:
    model.buffers.append(schema.BufferT(data=np.frombuffer(values.tobytes(), np.uint8)))
    return len(model.buffers) - 1
