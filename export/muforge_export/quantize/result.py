"""A quantized model, and what was measured on it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from muforge_export.graph import Tensor, TfliteGraph
from muforge_export.quantize.measure import Measured
from muforge_export.quantize.scales import limits
from muforge_export.quantize.widths import Widening
from muforge_export.tflite.write import write_tflite


@dataclass(frozen=True)
class Quantized:
    """The integer graph, and the same network in plain min-max int8 to compare it with.

    `damage` is each tensor's error power at the output if it is int8. `widened` is None where the
    widths were asked for, and not chosen. `summary` counts the windows and the work.
    """

    chosen: Measured
    plain: Measured
    damage: dict[str, float]
    widened: dict[str, Widening] | None
    summary: dict[str, Any]

    @property
    def graph(self) -> TfliteGraph:
        return self.chosen.graph

    @cached_property
    def tflite(self) -> bytes:
        return write_tflite(self.graph)

    @cached_property
    def plain_tflite(self) -> bytes:
        return write_tflite(self.plain.graph)

    def to_json(self) -> dict[str, Any]:
        """Return the summary, and by name a row for the input and each node's output."""
        ops = {self.graph.input: "INPUT"} | {node.output: node.op for node in self.graph.nodes}
        return {
            **self.summary,
            "snr_db": self.chosen.snr_db,
            "plain_snr_db": self.plain.snr_db,
            "tensors": {name: self._row(self.graph.tensors[name], op) for name, op in ops.items()},
        }

    @cached_property
    def _total_damage(self) -> float:
        return sum(self.damage.values()) or 1.0

    def _row(self, tensor: Tensor, op: str) -> dict[str, Any]:
        name, wide = tensor.name, tensor.dtype == "int16" and op != "RESHAPE"
        return {
            "op": op,
            "shape": list(tensor.shape),
            "dtype": tensor.dtype,
            "range": list(limits(tensor)),
            "snr_db": self.chosen.tensor_snr_db.get(name),
            "plain_snr_db": self.plain.tensor_snr_db.get(name),
            "clipped": self.chosen.clipped.get(name, 0.0),
            "damage": self.damage[name] / self._total_damage if name in self.damage else None,
            "widened": wide,
            "why": self._why(name) if wide else None,
        }

    def _why(self, name: str) -> str:
        if self.widened is None:
            return "int16 was asked for."
        widening = self.widened.get(name)
        if widening is None or widening.work_share <= 0:
            return "A layer beside it computes in int16."
        return (
            f"In int8 it causes {widening.damage_share:.1%} of the output's error; "
            f"int16 adds about {widening.work_share:.1%} to the work."
        )
