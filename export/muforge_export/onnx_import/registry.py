"""The table of ONNX operators that can be lowered, and what a lowering is given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from muforge_export.arrays import Array
from muforge_export.onnx_import.arithmetic import Arithmetic
from muforge_export.onnx_import.views import Value, View


class UnsupportedError(Exception):
    """This use of a known operator cannot be lowered. The message says which use."""


@dataclass(frozen=True)
class OnnxNode:
    """One ONNX node with its operands. `batch` is the batch size that the file was written for."""

    op: str
    operands: Sequence[Value | None]
    attributes: dict[str, Any]
    output_count: int
    opset: int
    batch: int

    @property
    def x(self) -> View:
        """The first operand."""
        first = self.value(0)
        if not isinstance(first, View):
            raise UnsupportedError("with a constant first operand")
        return first

    def value(self, position: int) -> Value:
        """Return an operand that must be there."""
        operand = self.operands[position]
        if operand is None:
            raise UnsupportedError(f"without operand {position}")
        return operand

    def constant(self, position: int, attribute: str = "", default: Any = None) -> Any:
        """Return a constant operand, or the attribute that older opsets have in its place."""
        operand: Array | View | None = None
        if position < len(self.operands):
            operand = self.operands[position]
        if isinstance(operand, View):
            raise UnsupportedError(f"with operand {position} computed from the input")
        return self.get(attribute, default) if operand is None else operand

    def get(self, attribute: str, default: Any = None) -> Any:
        """Return an attribute."""
        return self.attributes.get(attribute, default)

    def axis(self, default: int) -> int:
        """Return the `axis` attribute, counted from the front."""
        return int(self.get("axis", default)) % self.value(0).ndim


Lowering = Callable[[Arithmetic, OnnxNode], Value | list[Value]]
LOWERINGS: dict[str, Lowering] = {}


def lowers(*ops: str) -> Callable[[Lowering], Lowering]:
    """Register a function as the lowering of ONNX operators."""

    def register(function: Lowering) -> Lowering:
        LOWERINGS.update(dict.fromkeys(ops, function))
        return function

    return register
