"""What `pairing` needs to know of an ONNX model."""

from collections.abc import Mapping
from math import prod

import onnx

from muforge_export.onnx_import.ends import declared_shapes, state_of
from muforge_export.pairing import Edge, Wiring

# These leave each value to itself, or only move it.
_DIRECT = (
    "Add Cast Clip Concat DequantizeLinear Div Flatten Gather Identity Max Min Mul Neg "
    "QuantizeLinear Relu Reshape Sigmoid Slice Split Squeeze Sub Sum Tanh Transpose Unsqueeze"
)
_FIRST_STATE = 5  # among the inputs of RNN, GRU and LSTM


def wiring_of(model: onnx.ModelProto, output_sizes: Mapping[str, int]) -> Wiring:
    """Return the wiring of a model whose inputs have fixed shapes."""
    edges, recurrent, direct = [], [], _DIRECT.split()
    for node in model.graph.node:
        if node.op_type in ("Shape", "Size"):
            continue
        edges += [Edge(a, b, node.op_type in direct) for a in node.input if a for b in node.output]
        carried: list[tuple[str, str]] = []
        if node.op_type in ("RNN", "GRU", "LSTM"):
            carried = list(zip(node.input[_FIRST_STATE:][:2], node.output[1:], strict=False))
        elif node.op_type == "Scan":
            scanned = sum(each.i for each in node.attribute if each.name == "num_scan_inputs")
            carried = list(zip(node.input[:-scanned], node.output, strict=False))
        edges += [Edge(first, last, True) for first, last in carried if first and last]
        recurrent += [first for first, _ in carried if first]
    known = dict(state_of(model))
    inputs = {name: prod(x) for name, x in declared_shapes(model).items() if name not in known}
    return Wiring(inputs, output_sizes, edges, recurrent)
