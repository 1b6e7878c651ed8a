"""Choosing a layer's kernel by its shape, and packing the weights in the order it reads them."""

import numpy as np

from muforge_export.codegen.conv import dsp
from muforge_export.codegen.conv.kernel import Fields, Kernel, Weights, even_batch, fill
from muforge_export.codegen.conv.layer import Axis, ConvLayer
from muforge_export.codegen.conv.scaling import output_fields
from muforge_export.codegen.fixed_point import zero_point_of
from muforge_export.codegen.step import Target

_BLOCK = 4  # positions, or channels, that inner loops compute together
_VECTOR_BYTES = 16
_HELD_VECTORS = 7  # MF_HELD_VECTORS
_SUM_BYTES = 4
_MOST_PATCH_VALUES = 4096  # Four such patches, widened, take 32 kB.
_SCRATCH_BYTES = 4096  # for a batch of patches, unless the least batch needs more
_LITTLE_SCRATCH_BYTES = 1024  # the same in a fusion, or where size counts
_AMPLE_POSITIONS = 32  # in a batch of patches; more only while they take under _CHEAP_BYTES
_CHEAP_BYTES = 1280
_MOST_LINE_POSITIONS = 144
_MOST_TOTALLED_TAPS = 256  # Their total then fits an int16.
_LEAST_FIR_TAPS = {"dsp": 3, "helium": 8, "portable": 8}


def choose_kernel(layer: ConvLayer, target: Target, tile: int = 0, by_rows: bool = True) -> Kernel:
    """Return the kernel for a layer. In a fusion, each call computes up to `tile` positions."""
    weights, is_dsp, positions = layer.weights, target.isa == "dsp", tile or layer.positions
    if weights is None:
        return Kernel("channelwise", lambda: {"output": output_fields(layer)})
    if layer.largest_sums.max() >= 2**31:
        return _direct(layer, weights)
    fits_scratch = weights[0].size <= _MOST_PATCH_VALUES
    one_row_of_points = layer.groups == 1 and layer.rows == Axis(1, 1) and layer.columns.pointwise
    if one_row_of_points and (layer.positions < _BLOCK or not fits_scratch):
        return _dense(layer, weights, target.isa)
    if fits_scratch and _slides(layer, target.isa):
        most = _MOST_LINE_POSITIONS // layer.columns.stride
        batch = even_batch(min(positions, layer.columns.count), most, 2 * _BLOCK)
        return (
            dsp.fir(layer, weights, target, batch)
            if is_dsp
            else _fir(layer, weights, target, batch)
        )
    if is_dsp and by_rows and dsp.window_slides(layer):
        return dsp.depthwise(layer, weights, target, positions)
    # With more outputs for each channel than there are channels, a patch of one channel pays.
    if layer.groups == layer.in_channels > layer.out_channels // layer.groups:
        return _channelwise(layer, weights)
    if not fits_scratch:
        return _direct(layer, weights)
    if is_dsp:
        # Tiles may have any number of lines.
        multiple = layer.positions if not tile else layer.columns.count if by_rows else 1
        return dsp.convolution(layer, weights, target, whole_blocks=multiple % _BLOCK == 0)
    # Helium needs long batches to repay each channel's set-up.
    little = target.small or (tile and target.isa != "helium")
    scratch_bytes = _LITTLE_SCRATCH_BYTES if little else _SCRATCH_BYTES
    if not target.small:  # Deep patches are slow in blocks of four.
        scratch_bytes = min(
            max(scratch_bytes, 9 * weights[0].size * layer.element_size), _SCRATCH_BYTES
        )
    return _conv(layer, weights, target, positions, scratch_bytes)


def _slides(layer: ConvLayer, isa: str) -> bool:
    """Return whether the layer is FIR filters along a row of one channel, long enough to pay."""
    columns = layer.columns
    return (
        layer.groups == layer.in_channels
        and layer.rows.taps == 1
        and not layer.rows.padded
        and columns.dilation == 1
        and (columns.stride == 1 or isa != "dsp")
        and columns.taps
        >= max(_LEAST_FIR_TAPS[isa if layer.groups > 1 else "portable"], columns.stride)
        and columns.count >= 2 * _BLOCK
    )


def _direct(layer: ConvLayer, weights: Weights) -> Kernel:
    def pack() -> Fields:
        return {"output": output_fields(layer), "weights": weights, "depth": weights[0].size}

    return Kernel("direct", pack)


def _dense(layer: ConvLayer, weights: Weights, isa: str) -> Kernel:
    def pack() -> Fields:
        matrix = fill(fill(weights[:, 0, 0], 0, _BLOCK), 1, _VECTOR_BYTES)
        fields: Fields = {"output": output_fields(layer, raw_sums=True)}
        if isa == "dsp":
            matrix, fields = dsp.dense_weights(layer, matrix)
        run = 4 if isa == "dsp" else _VECTOR_BYTES
        blocks = matrix.reshape(len(matrix) // _BLOCK, _BLOCK, -1, run).swapaxes(1, 2)
        return fields | {"weights": blocks}

    return Kernel("dense", pack)


def _channelwise(layer: ConvLayer, weights: Weights) -> Kernel:
    def pack() -> Fields:
        channels, taps = layer.in_channels, weights.reshape(len(weights), -1).astype(np.int16)
        zero = zero_point_of(layer.source) * (layer.rows.padded or layer.columns.padded)
        has_totals = bool(zero) and taps.shape[1] <= _MOST_TOTALLED_TAPS
        if has_totals:
            taps = np.column_stack([taps, taps.sum(axis=1, dtype=np.int16)])
        by_channel = fill(taps.reshape(channels, -1, taps.shape[1]), 0, _BLOCK)
        firsts = np.minimum(np.arange(0, channels, _BLOCK), max(channels - _BLOCK, 0))
        blocks = by_channel[firsts[:, None] + np.arange(_BLOCK)]  # (block, lane, output, tap)
        order = np.arange(layer.out_channels).reshape(channels, -1).T.ravel()
        return {
            "weights": blocks.transpose(2, 0, 3, 1),
            "depth": taps.shape[1],
            "output": output_fields(layer, raw_sums=has_totals or not zero, order=order),
            "zero": zero,
        }

    return Kernel("channelwise", pack)


def _fir(layer: ConvLayer, weights: Weights, target: Target, batch: int) -> Kernel:
    depth = _depth(layer, weights, target)
    line_bytes = layer.element_size * (batch * layer.columns.stride + depth)
    line_cycles = layer.columns.taps // 2 if target.isa == "helium" else 3 * layer.columns.taps
    return Kernel(
        "fir",
        lambda: _matrix_fields(layer, weights, depth, batch),
        scratch_bytes=_SUM_BYTES * batch + line_bytes,
        block=_BLOCK,
        batch=1 if layer.keeps_channels else batch,
        by_channel=layer.keeps_channels,
        call_cycles=(60 + line_cycles) * layer.in_channels + 60 * layer.out_channels,
    )


def _conv(
    layer: ConvLayer, weights: Weights, target: Target, positions: int, scratch_bytes: int
) -> Kernel:
    depth = _depth(layer, weights, target)
    # Two channels share their loads, unless that keeps one channel's weights out of registers.
    vectors = depth * layer.element_size // _VECTOR_BYTES
    shares = target.isa == "helium" and not _HELD_VECTORS // 2 < vectors <= _HELD_VECTORS
    together = 2 if shares and layer.positions > 2 * _AMPLE_POSITIONS else 1
    position_bytes = layer.element_size * depth + _SUM_BYTES * together
    if layer.out_channels // layer.groups % together:
        weights = np.pad(weights, [(0, 1), (0, 0), (0, 0), (0, 0)])  # to pair the last one with
    wanted = max(_AMPLE_POSITIONS, _CHEAP_BYTES // position_bytes)
    batch = even_batch(positions, min(scratch_bytes // position_bytes, wanted), _BLOCK)
    return Kernel(
        "conv",
        lambda: _matrix_fields(layer, weights, depth, batch) | {"unroll": together},
        scratch_bytes=batch * position_bytes,
        block=_BLOCK,
        batch=batch,
        call_cycles=60 * layer.out_channels,
    )


def _depth(layer: ConvLayer, weights: Weights, target: Target) -> int:
    """Return the weights of an output channel, with the zeros that fill the last vector."""
    lanes = _VECTOR_BYTES // layer.element_size if target.isa == "helium" else 1
    return int(weights[0].size + -weights[0].size % lanes)


def _matrix_fields(layer: ConvLayer, weights: Weights, depth: int, batch: int) -> Fields:
    return {
        "output": output_fields(layer, raw_sums=True),
        "weights": fill(weights.reshape(len(weights), -1), 1, depth),
        "depth": depth,
        "batch": batch,
    }
