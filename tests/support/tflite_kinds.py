"""Small graphs of the kinds that other tools' .tflite files come in."""

from dataclasses import replace

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from muforge_export.graph import Node, State, TfliteGraph
from muforge_export.tflite import write
from muforge_export.tflite.variables import with_fused_variables
from support.graphs import GraphBuilder, quantization


def fused_lstm(rng, shape, dtype="int8", keep=None, extras=(), cell_exponent=-12, **options):
    """`extras` may name "peepholes", "projection" and "coupled"."""
    units, is_float = 5, dtype == "float32"
    batch = shape[1 if options.get("time_major") else 0]
    b = GraphBuilder(shape, dtype, None if is_float else 0.03, 0 if is_float else 9)

    def weights(*size):
        if is_float:
            return b.constant(rng.normal(0, 0.4, size), dtype)
        if len(size) == 1:
            return b.constant(rng.integers(-9000, 9000, size), "int32", 1e-4)
        return b.constant(rng.integers(-127, 128, size), dtype, rng.uniform(0.002, 0.02))

    outputs = 3 if "projection" in extras else units
    levels = None if is_float else quantization(0.0078, rng.integers(-9, 9))
    inputs = [b.input, *(weights(units, n) for n in [shape[2]] * 4 + [outputs] * 4)]
    inputs += [weights(units) if "peepholes" in extras else "" for _ in range(3)]
    inputs += [weights(units) for _ in range(4)]
    inputs += [weights(outputs, units), weights(outputs)] if "projection" in extras else ["", ""]
    inputs.append(b.tensor([batch, outputs], dtype, levels))
    cell = (dtype, None) if is_float else ("int16", quantization(2.0**cell_exponent))
    inputs += [b.tensor([batch, units], *cell), "", "", "", ""]
    for position in (1, 5, 9, 12) if "coupled" in extras else ():
        inputs[position] = ""
    between = () if is_float else tuple(b.tensor([0], dtype, levels) for _ in range(5))
    output = b.tensor([*shape[:2], outputs], dtype, levels)
    options = {"fused_activation_function": "TANH", "cell_clip": 10.0, **options}
    op = "UNIDIRECTIONAL_SEQUENCE_LSTM"
    b.nodes.append(Node(op, tuple(inputs), (output,), options, intermediates=between))
    return with_fused_variables(b.graph(), keep)


def fused_rnn(rng, shape):
    b = GraphBuilder(shape, "float32", None)
    weights = (b.constant(rng.normal(0, 0.4, n), "float32") for n in ((4, shape[-1]), (4, 4), 4))
    inputs = [b.input, *weights, b.tensor([shape[0], 4], "float32", None)]
    op = "RNN" if len(shape) == 2 else "UNIDIRECTIONAL_SEQUENCE_RNN"
    b.add(op, inputs, [*shape[:-1], 4], fused_activation_function="TANH")
    return with_fused_variables(b.graph(), None)


def svdf(rng, dtype="int8", rank=2, batch=1):
    """In int8 it ends as TFLite Micro's keyword benchmark does: an int16 softmax, then int32."""
    filters, memory = 3 * rank, 4
    if dtype == "float32":
        b = GraphBuilder([batch, 7], dtype, None)
        inputs = [
            b.constant(rng.normal(size=n), dtype) for n in ((filters, 7), (filters, memory), 3)
        ]
        inputs.append(b.tensor([batch, filters * memory], dtype, None))
        b.add("SVDF", [b.input, *inputs], [batch, 3], rank=rank, fused_activation_function="RELU")
        return with_fused_variables(b.graph(), None)
    b = GraphBuilder([batch, 7], dtype, 0.05, -20)
    inputs = [
        b.constant(rng.integers(-127, 128, (filters, 7)), "int8", 0.01),
        b.constant(rng.integers(-9000, 9000, (filters, memory)), "int16", 1e-4),
        b.constant(rng.integers(-(10**7), 10**7, 3), "int32", 1e-7),
        b.tensor([batch, filters * memory], "int16", quantization(1e-3)),
    ]
    options = {"rank": rank, "fused_activation_function": "RELU"}
    x = b.add("SVDF", [b.input, *inputs], [batch, 3], scale=0.2, zero_point=-7, **options)
    x = b.add("RESHAPE", [x, b.constant([batch, 3])])
    x = b.add("SOFTMAX", [x], dtype="int16", scale=2**-16, zero_point=-32768, beta=0.1)
    b.add("QUANTIZE", [x], dtype="int32", scale=2**-16)
    return with_fused_variables(b.graph(), None)


def uint8_network(rng):
    """A MobileNet of TensorFlow 1 in small, with a branch for each other operator."""
    b = GraphBuilder([1, 9, 8, 3], "uint8", 1 / 128, 128)

    def weighted(op, x, size, shape, **options):
        scale = rng.uniform(0.004, 0.01)
        weights = b.constant(rng.integers(0, 256, size), "uint8", scale, rng.integers(100, 160))
        bias = b.constant(rng.integers(-999, 999, shape[-1]), "int32", scale * b.tensors[x].scale)
        return b.add(op, [x, weights, bias], shape, **levels(), **options)

    def levels():
        return {"scale": rng.uniform(0.02, 0.05), "zero_point": rng.integers(90, 170)}

    one, two = ({"stride_h": n, "stride_w": n} for n in (1, 2))
    relu6 = {"fused_activation_function": "RELU6"}
    x = weighted("CONV_2D", b.input, [4, 3, 3, 3], [1, 5, 4, 4], **two, **relu6)
    y = weighted("DEPTHWISE_CONV_2D", x, [1, 3, 2, 8], [1, 5, 4, 8], depth_multiplier=2, **one)
    y = weighted("CONV_2D", y, [4, 2, 2, 8], [1, 5, 4, 4], dilation_h_factor=2, **one)
    x = b.add("ADD", [x, y], **levels())
    window = {"filter_height": 3, "filter_width": 2, **two}
    gate = b.add("LOGISTIC", [y], scale=1 / 256)
    flat = b.add("RESHAPE", [x, b.constant([2, 40])], [2, 40])
    logits = weighted("FULLY_CONNECTED", flat, [6, 40], [2, 6])
    branches = [
        b.add("AVERAGE_POOL_2D", [x], [1, 3, 2, 4], **window),
        b.add("MAX_POOL_2D", [x], [1, 3, 2, 4], **window),
        b.add("MEAN", [x, b.constant([1, 2])], [1, 1, 1, 4], keep_dims=True, **levels()),
        b.add("MEAN", [x, b.constant([3])], [1, 5, 4], **levels()),
        b.add("SUM", [x, b.constant([2])], [1, 5, 4], scale=0.2, zero_point=90),
        b.add("PAD", [x, b.constant([[0, 0], [1, 0], [0, 1], [0, 0]])], [1, 6, 5, 4]),
        b.add("CONCATENATION", [x, y], [1, 5, 4, 8], axis=3, **levels()),
        b.add("MUL", [x, gate], **levels()),
        b.add("SUB", [x, y], **levels()),
        b.add("PRELU", [x, b.constant([3, 99, 140, 255], "uint8", 0.004, 99)], **levels()),
        b.add("SOFTMAX", [logits], scale=1 / 256, beta=1.0),
        b.add("ARG_MAX", [logits, b.constant(1)], [2], "int32", output_type=2),
        b.add("DEQUANTIZE", [logits], dtype="float32"),
    ]
    return replace(b.graph(), outputs=tuple(branches))


def float_tail(op, classes, dtype="int8", **options):
    b = GraphBuilder([2, classes], dtype, 0.07, 5)
    b.add(op, [b.add("DEQUANTIZE", [b.input], dtype="float32")], **options)
    return b.graph()


def file_with_variable(rng, initial):
    """A streaming convolution as TensorFlow writes it: a resource variable holds the last rows."""
    b = GraphBuilder([1, 1, 3], zero_point=4)
    key = {"container": b"", "shared_name": b"ring"}
    handle = b.tensor([], "resource", None)
    b.nodes += [Node("CALL_ONCE", (), (), {"init_subgraph_index": 1})]
    b.nodes += [Node("VAR_HANDLE", (), (handle,), key)]
    old = b.add("READ_VARIABLE", [handle], [1, 2, 3], "int8", 0.05, 4)
    rows = b.add("CONCATENATION", [old, b.input], [1, 3, 3], axis=1)
    new = b.add("SLICE", [rows, b.constant([0, 1, 0]), b.constant([1, 2, 3])], [1, 2, 3])
    b.nodes += [Node("ASSIGN_VARIABLE", (handle, new), ())]
    weights = b.constant(rng.integers(-127, 128, [2, 9]), "int8", 0.004)
    b.add("FULLY_CONNECTED", [rows, weights], [1, 2], scale=0.1)
    first = b.constant(np.broadcast_to(initial, [1, 2, 3]), "int8", 0.05, 4)
    setting = Node("VAR_HANDLE", (), (handle,), key), Node("ASSIGN_VARIABLE", (handle, first), ())
    writer = write._Writer()
    writer.add(b.graph(), "main")
    writer.add(TfliteGraph(b.tensors, setting, (), ()), "once")
    model = schema.ModelT(version=3, subgraphs=writer.subgraphs, buffers=writer.buffers)
    model.operatorCodes = [write.encode_operator_code(*code) for code in writer.codes]
    return write.pack_model(model)


def loop(dtype, steps=5):
    """Two sequences, two stacks, and states that change places."""
    b = GraphBuilder([2], dtype)
    z, h, c = (b.tensor([2], dtype, quantization(0.05)) for _ in range(3))
    y = b.add("ADD", [b.add("MUL", [b.input, h], scale=0.05 * 99), z], scale=0.05)
    body = TfliteGraph(b.tensors, tuple(b.nodes), (b.input, z), (y, c), (State(h, c), State(c, y)))
    b = GraphBuilder([steps, 2], dtype)
    z, h = b.tensor([steps, 2], dtype, quantization(0.05)), b.tensor([2], dtype, quantization(0.05))
    shapes = [steps, 2], [steps, 2], [2], [2]
    outputs = tuple(b.tensor(shape, dtype, quantization(0.05)) for shape in shapes)
    inputs = b.input, z, h, b.constant([3, -9], dtype, 0.05)
    node = Node("LOOP", inputs, outputs, {"steps": steps}, body)
    return TfliteGraph(b.tensors, (node,), inputs[:3], outputs)
