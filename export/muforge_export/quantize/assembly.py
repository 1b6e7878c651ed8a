"""Putting an integer graph together, node by node."""

from dataclasses import replace
from typing import Any

import numpy as np

from muforge_export.arrays import Array, Shape
from muforge_export.graph import Node, Quantization, Tensor
from muforge_export.quantize.scales import limits, per_tensor

# TFLite's ADD and SUB abort on an output scale much finer than their inputs'.
_FINEST_SUM = 2.0**-12


class Assembly:
    """Collects nodes. Equal constants, conversions and reshapes are made once."""

    def __init__(self) -> None:
        self.tensors: dict[str, Tensor] = {}
        self.nodes: list[Node] = []
        self._made: dict[Any, Tensor] = {}

    def declare(self, tensor: Tensor) -> Tensor:
        """Add a tensor, with a suffix if its name is taken."""
        name = tensor.name
        while name in self.tensors:
            name = f"{tensor.name}#{len(self.tensors)}" if name == tensor.name else name + "'"
        self.tensors[name] = replace(tensor, name=name)
        return self.tensors[name]

    def constant(self, name: str, data: Array, quantization: Quantization | None = None) -> Tensor:
        """Add a constant."""
        key = (data.dtype.name, data.shape, data.tobytes(), quantization)
        if key not in self._made:
            data = np.ascontiguousarray(data)
            tensor = Tensor(name, data.shape, data.dtype.name, quantization, data)
            self._made[key] = self.declare(tensor)
        return self._made[key]

    def indices(self, values: Any) -> Tensor:
        """Add an operand that describes an operation, such as a shape or a list of axes."""
        return self.constant("indices", np.array(values, np.int32))

    def scalar(self, value: float, like: Tensor) -> Tensor:
        """Add one number in the type and scale of another tensor."""
        return self.constant("scalar", like.quantize(np.array([value])), like.quantization)

    def add(self, op: str, inputs: list[Tensor], output: Tensor, **options: Any) -> Tensor:
        """Add a node and return its output."""
        output = self.declare(output)
        self.nodes.append(Node(op, tuple(x.name for x in inputs), (output.name,), options))
        return output

    def sum(self, op: str, operands: list[Tensor], result: Tensor, fused: str = "NONE") -> Tensor:
        """Add ADD or SUB."""
        assert result.quantization
        scale = max(result.scale, *(_FINEST_SUM * x.scale for x in operands))
        result = replace(result, quantization=per_tensor(scale, result.quantization.zero_point))
        return self.add(
            op, operands, result, fused_activation_function=fused, pot_scale_int16=False
        )

    def bound(self, op: str, x: Tensor, value: float, name: str) -> Tensor:
        """Add MAXIMUM or MINIMUM with a number, unless `x` cannot go past that number."""
        low, high = limits(x)
        idle = value < low + x.scale / 2 if op == "MAXIMUM" else value > high - x.scale / 2
        return x if idle else self.add(op, [x, self.scalar(value, x)], replace(x, name=name))

    def convert(self, x: Tensor, dtype: str, quantization: Quantization | None) -> Tensor:
        """Return the values of `x` in another type or scale."""
        if (x.dtype, x.quantization) == (dtype, quantization):
            return x
        key = (x.name, dtype, quantization)
        if key not in self._made:
            result = Tensor(f"{x.name}/{dtype}", x.shape, dtype, quantization)
            self._made[key] = self.add("QUANTIZE", [x], result)
        return self._made[key]

    def reshape(self, x: Tensor, shape: Shape) -> Tensor:
        """Return `x` in another shape."""
        if x.shape == shape:
            return x
        key = (x.name, shape)
        if key not in self._made:
            result = replace(x, name=f"{x.name}/reshaped", shape=shape)
            self._made[key] = self.add("RESHAPE", [x, self.indices(shape)], result)
        return self._made[key]
