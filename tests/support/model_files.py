"""Small model files in each form that other tools write. All take windows of `SHAPE`."""

import tempfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import onnx
from onnx import helper, numpy_helper
from onnxruntime import quantization

from muforge_export.graph import Node, State, TfliteGraph
from muforge_export.tflite.write import write_tflite
from support import tflite_kinds as kinds
from support.graphs import GraphBuilder

SHAPE = (4, 6)
WINDOWS = np.random.default_rng(0).normal(size=(32, *SHAPE)).astype(np.float32)


def weights(*shape):
    return np.random.default_rng(shape).normal(0, 0.4, shape).astype(np.float32)


def onnx_model(nodes, opset=18, dtype="float", ends=("", ""), shape=SHAPE, **constants):
    """A model from x to y in ONNX's text form. `ends` are further inputs and outputs."""
    model = onnx.parser.parse_model(
        f'<ir_version: 9, opset_import: ["" : {opset}]> '
        f"main ({dtype}{[1, *shape]} x {ends[0]}) => ({dtype}[] y {ends[1]}) {{ {nodes} }}"
    )
    arrays = (numpy_helper.from_array(np.asarray(x), name) for name, x in constants.items())
    model.graph.initializer.extend(arrays)
    return model


def convolutional(opset=18, dtype=np.float32):
    nodes = "c = Conv(x, k, b) r = Relu(c) f = Flatten(r) y = Gemm(f, w, b)"
    shapes = {"k": (3, 4, 3), "w": (12, 3), "b": (3,)}
    constants = {name: weights(*shape).astype(dtype) for name, shape in shapes.items()}
    return onnx_model(nodes, opset, "float16" if dtype == np.float16 else "float", **constants)


def float16_and_unsorted():
    model = convolutional(dtype=np.float16)
    model.graph.node.reverse()
    return model


def opset_8():
    """Old files also list their weights among their inputs."""
    model = convolutional(opset=8)
    model.ir_version, graph = 3, model.graph
    graph.input.extend(
        helper.make_tensor_value_info(x.name, x.data_type, x.dims) for x in graph.initializer
    )
    graph.output[0].CopyFrom(helper.make_tensor_value_info("y", onnx.TensorProto.FLOAT, (1, 3)))
    return model


def quantized_by_onnx_runtime(form):
    class Reader(quantization.CalibrationDataReader):
        left = iter(WINDOWS)

        def get_next(self):
            return next(({"x": window[None]} for window in self.left), None)

    with tempfile.TemporaryDirectory() as folder:
        source, result = Path(folder, "float.onnx"), Path(folder, "int8.onnx")
        onnx.save(convolutional(), source)
        if form == "dynamic":
            quantization.quantize_dynamic(source, result, weight_type=quantization.QuantType.QUInt8)
        else:
            options = {"quant_format": quantization.QuantFormat[form], "per_channel": True}
            quantization.quantize_static(source, result, Reader(), **options)
        return onnx.load(result)


def recurrent(op, gates, units=5, shape=SHAPE):
    nodes = f"t = Transpose<perm=[1,0,2]>(x) all, h = {op}<hidden_size={units}>(t, w, r)"
    nodes += " y = MatMul(h, v)"
    sizes = {"w": shape[1], "r": units}
    constants = {name: weights(1, gates * units, size) / 2 for name, size in sizes.items()}
    return onnx_model(nodes, shape=shape, v=weights(units, 3), **constants)


def counted_loop():
    """A recurrent layer as tf2onnx writes it: the body counts, and reads the sequence outside."""
    nodes = """
        t = Transpose<perm=[1,0,2]>(x)
        time, last, same, y = Loop(, yes, zero, start, r) <body = step (
            int64 i, bool c, int64 now, float[1,5] h, float[5,5] weights
        ) => (bool more, int64 next, float[1,5] new, float[5,5] weights, float[1,5] shown) {
            row = Gather(t, now) a = MatMul(row, w) b = MatMul(h, weights) sum = Add(a, b)
            new = Tanh(sum) shown = Identity(new) next = Add(now, one) more = Less(next, steps)
        }>
    """
    counts = {"zero": 0, "one": 1, "steps": SHAPE[0], "yes": True}
    return onnx_model(nodes, start=weights(1, 5), w=weights(6, 5), r=weights(5, 5), **counts)


def with_paired_state():
    nodes = "t = Transpose<perm=[1,0,2]>(x) y, next = GRU<hidden_size=5>(t, w, r, , , hidden)"
    ends = ", float[1,1,5] hidden", ", float[] next"
    return onnx_model(nodes, ends=ends, w=weights(1, 15, 6), r=weights(1, 15, 5))


def dense_tflite(kind):
    """A float model whose weights are float32, float16 or int8."""
    b, values = GraphBuilder([1, *SHAPE], "float32", None), weights(3, 24)
    stored = b.constant(
        *((np.rint(values / 0.01), kind, 0.01) if kind == "int8" else (values, kind))
    )
    if kind == "float16":
        stored = b.add("DEQUANTIZE", [stored], dtype="float32")
    b.add("LOG_SOFTMAX", [b.add("FULLY_CONNECTED", [b.input, stored], [1, 3])])
    return b.graph()


def float_loop():
    step = GraphBuilder([6], "float32", None)
    old = step.tensor([6], "float32", None)
    new = step.add("TANH", [step.add("ADD", [step.input, old])])
    body = TfliteGraph(step.tensors, tuple(step.nodes), (step.input,), (new,), (State(old, new),))
    b = GraphBuilder([1, *SHAPE], "float32", None)
    inputs = b.add("RESHAPE", [b.input, b.constant(SHAPE)], SHAPE), b.constant([0] * 6, "float32")
    outputs = b.tensor(SHAPE, "float32", None), b.tensor([6], "float32", None)
    b.nodes.append(Node("LOOP", inputs, outputs, {"steps": SHAPE[0]}, body))
    return replace(b.graph(), outputs=outputs[:1])


def float_lstm(*extras):
    return kinds.fused_lstm(np.random.default_rng(0), [1, *SHAPE], "float32", extras=extras)


MAKERS = {
    "float16_unsorted.onnx": float16_and_unsorted,
    "opset_8.onnx": opset_8,
    "qdq.onnx": lambda: quantized_by_onnx_runtime("QDQ"),
    "qlinear.onnx": lambda: quantized_by_onnx_runtime("QOperator"),
    "dynamic.onnx": lambda: quantized_by_onnx_runtime("dynamic"),
    "resize_axes.onnx": lambda: onnx_model("y = Resize<axes=[2]>(x, , s)", s=np.float32([2])),
    "resize_default.onnx": lambda: onnx_model("y = Resize(x, , s)", s=np.float32([1, 1, 1.5])),
    "gru_default.onnx": lambda: recurrent("GRU", gates=3),
    "loop.onnx": counted_loop,
    "paired_state.onnx": with_paired_state,
    "float16.tflite": lambda: dense_tflite("float16"),
    "hybrid.tflite": lambda: dense_tflite("int8"),
    "loop.tflite": float_loop,
    "lstm.tflite": float_lstm,
    "lstm_variants.tflite": lambda: float_lstm("peepholes", "projection", "coupled"),
    "rnn.tflite": lambda: kinds.fused_rnn(np.random.default_rng(0), [1, *SHAPE]),
}


@cache
def content_of(name):
    model = MAKERS[name]()
    return write_tflite(model) if name.endswith(".tflite") else model.SerializeToString()
