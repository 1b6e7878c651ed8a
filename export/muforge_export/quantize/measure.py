"""Running the integer graph in LiteRT, and comparing each of its tensors with float."""

from dataclasses import dataclass
from math import log10

import numpy as np

from muforge_export.arrays import Array, flattened
from muforge_export.errors import ModelError
from muforge_export.graph import TfliteGraph
from muforge_export.network.evaluate import Trace
from muforge_export.quantize.integer import Emitter
from muforge_export.quantize.ranges import signal_power
from muforge_export.quantize.scales import limits
from muforge_export.quantize.ties import useful_intervals
from muforge_export.tflite.reference import trace_reference
from muforge_export.tflite.write import write_tflite

_MOST_WINDOWS = 48
_BEST_DB = 120.0


@dataclass(frozen=True)
class Measured:
    """A graph, its output's signal-to-noise ratio, and each tensor's with the share it clips.

    `errors` are those of the outputs, as (windows, values), weighed by any importance.
    """

    emitter: Emitter
    graph: TfliteGraph
    snr_db: float
    errors: Array
    tensor_snr_db: dict[str, float]
    clipped: dict[str, float]


def measure(emitter: Emitter, trace: Trace, importance: Array | None = None) -> Measured:
    """Emit the integer graph, and compare it with float on the first windows of a trace."""
    graph = emitter.graph()
    ends = zip(graph.given, trace.network.given, strict=True)
    given = [graph.tensors[a].quantize(trace.values[b][:_MOST_WINDOWS]) for a, b in ends]
    try:
        found = trace_reference(write_tflite(graph), *given)
    except RuntimeError as error:
        raise ModelError(
            f"LiteRT cannot load the quantized model: {' '.join(str(error).split())} "
            "Keep tensors to five axes, or try another choice of --activations."
        ) from error
    useful = useful_intervals(trace.network)
    snr_db, clipped, errors = {}, {}, {}
    for name, tensor in emitter.made.items():
        exact = np.clip(trace.values[name][:_MOST_WINDOWS], *useful[name])
        real = np.clip(tensor.dequantize(found[tensor.name]), *useful[name])
        errors[name] = flattened(real.reshape(exact.shape) - exact)
        snr_db[tensor.name] = _decibels(float(exact.var()) or _power(exact), _power(errors[name]))
        low, high = limits(tensor)
        outside = (exact < low - tensor.scale) | (exact > high + tensor.scale)
        clipped[tensor.name] = float(outside.mean())
    at_outputs = np.hstack([errors[name] for name in trace.network.outputs])
    overall = _decibels(signal_power(trace.outputs), _power(at_outputs) * at_outputs.shape[1])
    if importance is not None:
        weights = importance[:_MOST_WINDOWS]
        powers = np.minimum(np.square(at_outputs * weights).sum(axis=1), 1)
        overall = _decibels(1, float(powers.mean()))
        at_outputs = at_outputs * weights**2 / np.square(weights).mean(axis=0)
    return Measured(emitter, graph, overall, at_outputs, snr_db, clipped)


def _power(values: Array) -> float:
    return float(np.square(values, dtype=np.float64).mean())


def _decibels(signal: float, noise: float) -> float:
    if not noise:
        return _BEST_DB
    return round(min(10 * log10(max(signal / noise, 1e-12)), _BEST_DB), 2)
