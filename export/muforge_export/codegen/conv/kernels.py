"""Choosing a layer's kernel by its shape, and packing the weights in the order it reads them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from muforge_export.codegen.conv.layer import Axis, ConvLayer
from muforge_export.codegen.conv.scaling import largest_sums, output_fields
from muforge_export.codegen.fixed_point import zero_point_of
from muforge_export.codegen.step import CStruct, KernelCall, Value

Weights = NDArray[Any]

_BLOCK = 4  # positions, or channels, that inner loops compute together
_VECTOR_BYTES = 16
_SUM_BYTES = 4
_MOST_PATCH_VALUES = 4096  # Four such patches, widened, take 32 kB.
_AMPLE_POSITIONS = 32  # in a batch of patches; more only while they take under _CHEAP_BYTES
_CHEAP_BYTES = 1280
_MOST_LINE_POSITIONS = 144
_MOST_WIDENED_WEIGHTS = 8192  # Up to here, DSP weights are int16: twice the flash, 15 % faster.
_LEAST_FIR_TAPS = 8
_FIELD = 2**21  # MF_FIELD
_MOST_FIELD_TAPS = 128  # mf_three_pairs unrolls no further
_REDUCTIONS = {"AVERAGE_POOL_2D": "MF_AVERAGE_POOL", "MAX_POOL_2D": "MF_MAX_POOL"}


@dataclass(frozen=True, eq=False)
class Kernel:
    """The C function `mf_<name>`, and what it needs beside a layer's shape."""

    name: str
    weights: Weights | None = None
    depth: int = 0
    batch: int = 0
    scratch_bytes: int = 0

    def overhead(self, layer: ConvLayer, positions: int) -> int:
        """Estimate the instructions that a run of `positions` takes beyond their own cost."""
        if self.name == "conv":
            return 60 * layer.out_channels + -positions % _BLOCK * layer.position_cost
        if self.name == "fir":
            line = (100 + 3 * layer.columns.taps) * layer.in_channels
            return line + 60 * layer.out_channels + -positions % (2 * _BLOCK) * layer.position_cost
        return 50


def choose_kernel(layer: ConvLayer, isa: str, positions: int, scratch_bytes: int) -> Kernel:
    """Return the kernel for a layer of which each call computes up to `positions` in a row."""
    weights = layer.weights
    if weights is None:
        return Kernel("channelwise")
    if largest_sums(layer).max() >= 2**31:
        return _direct(weights)
    fits_scratch = weights[0].size <= _MOST_PATCH_VALUES
    one_row_of_points = layer.groups == 1 and layer.rows == Axis(1, 1) and layer.columns.pointwise
    if one_row_of_points and (layer.positions < _BLOCK or not fits_scratch):
        return _dense(layer, weights, isa)
    if fits_scratch and _slides(layer, isa):
        return _fir(layer, weights, isa, min(positions, layer.columns.count))
    # With more outputs for each channel than there are channels, a patch of one channel pays.
    if layer.groups == layer.in_channels > layer.out_channels // layer.groups:
        return _depthwise(layer, weights)
    if fits_scratch:
        return _conv(layer, weights, isa, positions, scratch_bytes)
    return _direct(weights)


def kernel_call(
    layer: ConvLayer, kernel: Kernel, buffers: tuple[str, str, str], changes: dict[str, Value]
) -> KernelCall:
    """Run a kernel on a tile, an input and an output. `changes` replace `mf_conv_params` fields."""
    order = np.arange(layer.out_channels)
    if kernel.name == "channelwise":
        order = order.reshape(layer.in_channels, -1).T.ravel()
    fields: dict[str, Value] = {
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
        "output": output_fields(layer, order, kernel.name not in ("channelwise", "direct")),
    }
    if kernel.weights is not None:
        fields |= {
            "weights": kernel.weights,
            "weight_element_size": kernel.weights.itemsize,
            "depth": kernel.depth,
            "batch": kernel.batch,
        }
    scratch = ("scratch",) if kernel.scratch_bytes else ()
    arguments: tuple[Value, ...] = (CStruct("mf_conv_params", fields | changes), *buffers, *scratch)
    return KernelCall(f"mf_{kernel.name}.h", f"mf_{kernel.name}", arguments)


def axis_fields(axis: Axis, tiled: bool = False) -> dict[str, Value]:
    """Return an `mf_conv_axis`."""
    return {
        "span": (axis.size, axis.count, axis.pad),
        "taps": axis.taps,
        "stride": axis.stride,
        "dilation": axis.dilation,
        "padded": int(axis.padded),
        "tiled": int(tiled),
    }


def _slides(layer: ConvLayer, isa: str) -> bool:
    """Return whether the layer is FIR filters along a row of one channel, long enough to pay."""
    columns = layer.columns
    return (
        layer.groups == layer.in_channels
        and layer.rows.taps == 1
        and not layer.rows.padded
        and columns.dilation == 1
        and (columns.stride == 1 or isa != "dsp")
        and columns.taps >= max(_LEAST_FIR_TAPS, columns.stride)
        and columns.count >= 2 * _BLOCK
    )


def _direct(weights: Weights) -> Kernel:
    return Kernel("direct", weights, weights[0].size)


def _dense(layer: ConvLayer, weights: Weights, isa: str) -> Kernel:
    matrix = _fill(_fill(weights[:, 0, 0], 0, _BLOCK), 1, _VECTOR_BYTES)
    run = 4 if isa == "dsp" else _VECTOR_BYTES
    if isa == "dsp" and layer.element_size == 2:
        matrix = _swap_middles(matrix)
    return Kernel("dense", matrix.reshape(len(matrix) // _BLOCK, _BLOCK, -1, run).swapaxes(1, 2))


def _depthwise(layer: ConvLayer, weights: Weights) -> Kernel:
    channels, taps = layer.in_channels, weights[0].size
    by_channel = _fill(weights.reshape(channels, -1, taps), 0, _BLOCK).astype(np.int16)
    firsts = np.minimum(np.arange(0, channels, _BLOCK), max(channels - _BLOCK, 0))
    blocks = by_channel[firsts[:, None] + np.arange(_BLOCK)]  # (block, lane, output, tap)
    return Kernel("channelwise", blocks.transpose(2, 0, 3, 1), taps)


def _fir(layer: ConvLayer, weights: Weights, isa: str, positions: int) -> Kernel:
    taps = weights[:, 0, :, 0]
    batch = _even_batch(positions, _MOST_LINE_POSITIONS // layer.columns.stride, 2 * _BLOCK)
    if isa != "dsp":
        packed = _fill(taps, 1, _lanes(layer, isa))
        line_bytes = layer.element_size * (batch * layer.columns.stride + packed.shape[1])
    else:
        packed = _tap_words(taps) if _fits_fields(layer, taps) else _tap_phases(taps)
        line_bytes = 2 * (batch + layer.columns.taps + 10)  # Whole blocks read past the end.
    return Kernel("fir", packed, packed[0].size, batch, _SUM_BYTES * (batch + 8) + line_bytes)


def _fits_fields(layer: ConvLayer, taps: Weights) -> bool:
    """Return whether `mf_dsp_fir.h` can run these filters."""
    largest = np.abs(taps.astype(int)).sum(axis=1).max() * 128
    return bool(
        layer.element_size == 1 and largest < _FIELD // 2 and taps.shape[1] <= _MOST_FIELD_TAPS
    )


def _tap_words(taps: Weights) -> Weights:
    """Return each pair of taps as one word."""
    pairs = _fill(taps, 1, 4).astype(np.int32)
    return np.asarray(pairs[:, 1::2] + pairs[:, ::2] * _FIELD)


def _tap_phases(taps: Weights) -> Weights:
    """Return (filter, step, even or odd output, tap of the pair)."""
    phases = [_fill(np.pad(taps, [(0, 0), pad]), 1, 2) for pad in ((0, 1), (1, 0))]
    return np.stack([phase.reshape(len(taps), -1, 2) for phase in phases], axis=2).astype(np.int16)


def _conv(
    layer: ConvLayer, weights: Weights, isa: str, positions: int, scratch_bytes: int
) -> Kernel:
    matrix = weights.reshape(layer.out_channels, -1)
    if isa == "dsp":
        matrix = _fill(_swap_middles(matrix) if layer.element_size == 1 else matrix, 1, 2)
        matrix = _fill(matrix, 1, 4) if matrix.shape[1] < 4 else matrix
        depth = matrix.shape[1]
        # (two channels, channel, step, weight of the pair)
        packed = _fill(matrix.reshape(layer.groups, -1, depth), 1, 2).reshape(-1, 2, depth // 2, 2)
        if matrix.size <= _MOST_WIDENED_WEIGHTS and layer.positions >= _AMPLE_POSITIONS:
            packed = packed.transpose(0, 2, 1, 3).astype(np.int16)
        else:
            packed = packed.transpose(0, 2, 3, 1)
        position_bytes, room_bytes = 2 * depth + 2 * _SUM_BYTES, layer.element_size * depth
    else:
        packed = _fill(matrix, 1, _lanes(layer, isa))
        depth = packed.shape[1]
        position_bytes, room_bytes = layer.element_size * depth + _SUM_BYTES, 0
    wanted = max(_AMPLE_POSITIONS, _CHEAP_BYTES // position_bytes)
    batch = _even_batch(positions, min(scratch_bytes // position_bytes, wanted), _BLOCK)
    return Kernel("conv", packed, depth, batch, batch * position_bytes + room_bytes)


def _lanes(layer: ConvLayer, isa: str) -> int:
    return _VECTOR_BYTES // layer.element_size if isa == "helium" else 1


def _even_batch(positions: int, most: int, multiple: int) -> int:
    """Return the least `multiple` that covers `positions` in as few batches as `most` would."""
    batches = -(-positions // max(most - most % multiple, multiple))
    return -(-positions // (batches * multiple)) * multiple


def _fill(weights: Weights, axis: int, multiple: int) -> Weights:
    """Append zeros along an axis until its length divides by `multiple`."""
    padding = [(0, -size % multiple * (i == axis)) for i, size in enumerate(weights.shape)]
    return np.pad(weights, padding)


def _swap_middles(matrix: Weights) -> Weights:
    """Put each whole four of columns in the order 0, 2, 1, 3, in which SXTB16 unpacks bytes."""
    order = np.arange(matrix.shape[1])
    fours = order[: len(order) // 4 * 4].reshape(-1, 4)
    fours[:] = fours[:, [0, 2, 1, 3]]
    return matrix[:, order]
