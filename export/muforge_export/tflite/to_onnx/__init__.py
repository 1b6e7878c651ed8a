"""A .tflite as float ONNX, by which it reaches the float graph and the quantizer.

Images keep TFLite's order between operators. The transposes around each convolution cost nothing,
as the importer makes views of them. Weights become float32, and an activation that the file
quantizes is rounded by QuantizeLinear, so that its scale is kept.
"""

import onnx
from onnx import helper

from muforge_export.errors import obstacles_error
from muforge_export.graph import STATE_KEY, Tensor, TfliteGraph
from muforge_export.tflite.to_onnx import layers, movement, recurrent
from muforge_export.tflite.to_onnx.writer import Writer, declared

_OPSET, _IR_VERSION = 20, 9
_TRANSLATIONS = layers.TRANSLATIONS | movement.TRANSLATIONS | recurrent.TRANSLATIONS


def tflite_to_onnx(graph: TfliteGraph) -> onnx.ModelProto:
    """Return a graph as ONNX with the same ends, or refuse with all that has no translation."""
    w = Writer(_TRANSLATIONS)
    given = [graph.tensors[name] for name in graph.given]
    # In ONNX all state starts at zero, so it is kept as the difference from its first value.
    starts = {x.name: x.dequantize(x.initial) for x in given if x.initial is not None}
    values = [w.add("Add", x.name, starts[x.name]) if x.name in starts else x.name for x in given]
    results = w.translate(graph, values)
    if w.obstacles:
        heading = "The model uses operators that muforge cannot quantize:"
        raise obstacles_error(heading, w.obstacles, "Replace these layers; see docs/models.md.")
    for index, (read, _) in enumerate(graph.state, len(graph.outputs)):
        if read in starts:
            results[index] = w.add("Sub", results[index], starts[read])
    names = list(graph.given)
    for name, result in zip(graph.kept, results, strict=True):
        names.append(f"{name}#{len(names)}" if name in names else name)
        w.nodes.append(helper.make_node("Identity", [result], [names[-1]]))
    inputs = [declared(x.name, _with_batch(x)) for x in given]
    outputs = [declared(name) for name in names[len(given) :]]
    model = helper.make_model(
        helper.make_graph(w.nodes, "main", inputs, outputs, w.constants),
        opset_imports=[helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
    )
    helper.set_model_props(model, {STATE_KEY: str(len(graph.state))} if graph.state else {})
    return model


def _with_batch(tensor: Tensor) -> tuple[int, ...]:
    """A window is all of an input, whatever its first axis is."""
    return tensor.shape if tensor.shape[:1] == (1,) else (1, *tensor.shape)
