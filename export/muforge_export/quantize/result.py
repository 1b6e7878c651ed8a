"""A quantized model, and the record of what was measured on it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from muforge_export.graph import Tensor, TfliteGraph
from muforge_export.quantization_record import QuantizationRecord, TensorRecord
from muforge_export.quantize.attempt import Attempt
from muforge_export.quantize.measure import Measured
from muforge_export.quantize.mixed_precision import Promotion
from muforge_export.quantize.scales import limits
from muforge_export.quantize.search import Candidate
from muforge_export.tflite.write import write_tflite


@dataclass(frozen=True)
class Quantized:
    """The integer graph, and the same network in plain min-max int8 to compare it with."""

    graph: TfliteGraph
    plain: TfliteGraph
    record: QuantizationRecord
    candidate: Candidate

    @cached_property
    def tflite(self) -> bytes:
        return write_tflite(self.graph)

    @cached_property
    def plain_tflite(self) -> bytes:
        return write_tflite(self.plain)


def tensor_records(attempt: Attempt, plain: Measured, activations: str) -> dict[str, TensorRecord]:
    """Describe each input and each node's output."""
    chosen, sensitivity = attempt.measured, attempt.sensitivity
    records, total = {}, sum(sensitivity.values()) or 1.0
    inputs = (("INPUT", chosen.graph.tensors[name]) for name in chosen.graph.given)
    for op, tensor in (*inputs, *_results(chosen.graph)):
        name = tensor.name
        is_int16 = tensor.dtype == "int16" and op != "RESHAPE"
        records[name] = TensorRecord(
            op=op,
            shape=tensor.shape,
            dtype=tensor.dtype,
            range=limits(tensor),
            snr_db=chosen.tensor_snr_db.get(name),
            plain_snr_db=plain.tensor_snr_db.get(name),
            clipped=chosen.clipped.get(name, 0.0),
            sensitivity=sensitivity[name] / total if name in sensitivity else None,
            is_int16=is_int16,
            why=_why_int16(name, attempt.promoted, activations) if is_int16 else None,
        )
    return records


def _results(graph: TfliteGraph) -> Iterator[tuple[str, Tensor]]:
    for node in graph.nodes:
        yield from _results(node.body) if node.body else ()
        yield from ((node.op, graph.tensors[name]) for name in node.outputs)


def _why_int16(name: str, promoted: dict[str, Promotion] | None, activations: str) -> str:
    if promoted is None:
        return (
            "int16 was asked for." if activations == "int16" else "Nothing less kept the outputs."
        )
    promotion = promoted.get(name)
    if promotion is None or promotion.work_share <= 0:
        return "A layer beside it computes in int16."
    return (
        f"In int8 it causes {promotion.error_share:.1%} of the output's error; "
        f"int16 adds about {promotion.work_share:.1%} to the work."
    )
