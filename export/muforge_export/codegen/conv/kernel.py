"""What is known of a layer's kernel once it is chosen, and the call that runs it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from muforge_export.codegen.conv.layer import Axis, ConvLayer
from muforge_export.codegen.fixed_point import zero_point_of
from muforge_export.codegen.step import CStruct, KernelCall, Value

Weights = NDArray[Any]
Fields = dict[str, Value]

_REDUCTIONS = {"AVERAGE_POOL_2D": "MF_AVERAGE_POOL", "MAX_POOL_2D": "MF_MAX_POOL"}


@dataclass(frozen=True, eq=False)
class Kernel:
    """The C function `mf_<name>`, and what it costs.

    `pack` gives the fields of `mf_conv_params` that are not the layer's shape. The kernel computes
    whole `block`s of positions, and at least `excess` more than it must. It reads the inputs of up
    to `batch` positions before it writes any. One that goes `by_channel` may write a channel only
    over the same channel of its input.
    """

    name: str
    pack: Callable[[], Fields]
    scratch_bytes: int = 0
    block: int = 1
    excess: int = 0
    batch: int = 1
    by_channel: bool = False
    call_cycles: int = 50

    def overhead(self, layer: ConvLayer, positions: int) -> int:
        """Estimate the cycles that a run of `positions` takes beyond their own cost."""
        unused = self.excess + -(positions + self.excess) % self.block
        return self.call_cycles + unused * layer.position_cost

    def lead(self, layer: ConvLayer) -> int:
        """Return how far before the input the output must start, to overwrite only spent bytes."""
        rows, columns = (
            np.clip(axis.origin(np.arange(axis.count)), 0, axis.size)
            for axis in (layer.rows, layer.columns)
        )
        starts = (rows[:, None] * layer.columns.size + columns).ravel()
        needed = np.minimum.accumulate(starts[::-1])[::-1] * layer.in_channels * layer.element_size
        written = np.minimum(np.arange(layer.positions) + self.batch, layer.positions)
        return int((written * layer.out_channels * layer.out_element_size - needed).max())


def kernel_call(
    layer: ConvLayer,
    kernel: Kernel,
    buffers: tuple[str, str, str],
    tiled_axis: str = "",
    **pitches: int,
) -> KernelCall:
    """Run a kernel on a tile, an input and an output, which `tiled_axis` may be cut along."""
    fields: Fields = {
        "reduction": _REDUCTIONS.get(layer.op, "MF_WEIGHTED"),
        "rows": axis_fields(layer.rows),
        "columns": axis_fields(layer.columns),
        "in_channels": layer.in_channels,
        "out_channels": layer.out_channels,
        "groups": layer.groups,
        "in_pitch": layer.columns.size * layer.in_channels,
        "out_pitch": layer.columns.count * layer.out_channels,
        "element_size": layer.element_size,
        "zero": zero_point_of(layer.source),
        **kernel.pack(),
        **pitches,
    }
    if isinstance(axis := fields.get(tiled_axis), dict):
        fields[tiled_axis] = axis | {"tiled": 1}
    scratch = ("scratch",) if kernel.scratch_bytes else ()
    arguments: tuple[Value, ...] = (CStruct("mf_conv_params", fields), *buffers, *scratch)
    return KernelCall(f"mf_{kernel.name}.h", f"mf_{kernel.name}", arguments)


def axis_fields(axis: Axis) -> Fields:
    """Return an `mf_conv_axis`."""
    return {
        "span": (axis.size, axis.count, axis.pad),
        "taps": axis.taps,
        "stride": axis.stride,
        "dilation": axis.dilation,
        "padded": int(axis.padded),
    }


def even_batch(positions: int, most: int, multiple: int) -> int:
    """Return the least `multiple` that covers `positions` in as few batches as `most` would."""
    batches = -(-positions // max(most - most % multiple, multiple))
    return -(-positions // (batches * multiple)) * multiple


def fill(weights: Weights, axis: int, multiple: int) -> Weights:
    """Append zeros along an axis until its length divides by `multiple`."""
    padding = [(0, -size % multiple * (i == axis)) for i, size in enumerate(weights.shape)]
    return np.pad(weights, padding)
