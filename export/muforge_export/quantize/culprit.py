"""Finding the tensor that does the damage, once a quantized model is known to be worse."""

from bisect import bisect_left

import numpy as np

from muforge_export.arrays import Array, flattened, unpacked
from muforge_export.fidelity import Meaning
from muforge_export.network.evaluate import evaluate_packed
from muforge_export.quantization_record import Culprit
from muforge_export.quantize.scales import limits
from muforge_export.quantize.search import Candidate
from muforge_export.tflite.read import read_tflite
from muforge_export.tflite.reference import trace_reference
from muforge_export.tflite.write import write_tflite

_MOST_WINDOWS = 24
_NOISY = 0.15


def find_culprit(
    candidate: Candidate, windows: Array, exact: Array, found: Array, meaning: Meaning
) -> Culprit:
    """Name the first layer by which half the damage is done, on the windows that suffer most.

    The network runs in LiteRT up to a layer and in float from there, and that layer is bisected.
    `exact` and `found` are the outputs of the float and the quantized model. The windows are as
    the search has them, with the float model's state.
    """
    errors = meaning.relative_errors(exact, found).max(axis=1)
    changed = meaning.picks(exact, exact) != meaning.picks(found, exact)
    worst = np.argsort(-errors - changed * (meaning.task == "classification"))[:_MOST_WINDOWS]
    form, measured = candidate.form, candidate.attempt.measured
    network, made = measured.emitter.network, measured.emitter.made
    inputs = form.inputs(windows[worst])
    given = unpacked(inputs, [network.layers[name].shape for name in network.given])
    quantized = (made[name].quantize(x) for name, x in zip(network.given, given, strict=True))
    integers = trace_reference(write_tflite(measured.graph), *quantized)
    real = [(name, tensor.dequantize(integers[tensor.name])) for name, tensor in made.items()]
    reference = evaluate_packed(network, inputs).outputs
    yardstick = meaning.yardstick(exact)[worst] / form.output_gains

    def damage(known: list[tuple[str, Array]]) -> float:
        outputs = evaluate_packed(network, inputs, known=dict(known)).outputs
        return float(np.fmin(np.abs(outputs - reference) / yardstick, 1).max(axis=1).mean())

    half = damage(real) / 2
    index = bisect_left(range(len(real) - 1), True, key=lambda i: damage(real[: i + 1]) >= half)
    name, earlier = real[index][0], real[:index]
    tensor = made[name]
    values = flattened(evaluate_packed(network, inputs, known=dict(earlier)).values[name])
    op = next((node.op for node in measured.graph.nodes if tensor.name in node.outputs), "INPUT")
    # To clip what calibration has seen was the quantizer's choice, for want of steps.
    ends = (*limits(tensor), *measured.emitter.ranges.seen[name])
    if damage([*earlier, (name, np.clip(values, min(ends), max(ends)))]) >= half:
        return Culprit(tensor.name, op, tensor.dtype, "clipping")
    rounded = tensor.dequantize(tensor.quantize(values))
    is_rounding = damage([*earlier, (name, rounded)]) >= half
    return Culprit(tensor.name, op, tensor.dtype, "rounding" if is_rounding else "arithmetic")


def first_noisy_tensor(exact: bytes, quantized: bytes, windows: Array) -> Culprit:
    """Name the first tensor of another converter's .tflite that is far from its float file's."""
    graph = read_tflite(quantized)
    windows = windows[: 2 * _MOST_WINDOWS]
    wanted = trace_reference(exact, windows)
    found = trace_reference(quantized, graph.tensors[graph.input].quantize(windows))
    ops = {graph.input: "INPUT"} | {node.output: node.op for node in graph.nodes}
    for name in (name for name in ops if name in wanted and wanted[name].size == found[name].size):
        values = flattened(wanted[name])
        real = flattened(graph.tensors[name].dequantize(found[name]))
        if Meaning("regression").relative_errors(values, real).mean() > _NOISY:
            break
    else:
        name = graph.output
    return Culprit(name, ops.get(name, ""), graph.tensors[name].dtype, "rounding")
