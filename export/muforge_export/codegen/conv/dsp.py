"""The kernels of the DSP extension, whose files in firmware/kernels/conv explain each packing."""

from dataclasses import replace

import numpy as np

from muforge_export.codegen.conv.kernel import (
    Fields,
    Kernel,
    Weights,
    axis_fields,
    even_batch,
    fill,
)
from muforge_export.codegen.conv.layer import ConvLayer
from muforge_export.codegen.conv.scaling import OVERLAID_SHIFT, less_excess, output_fields, preload
from muforge_export.codegen.fixed_point import zero_point_of
from muforge_export.codegen.step import Target

_FIELD = 2**21  # MF_FIELD
_MOST_FIELD_TAPS = 128  # mf_three_pairs is written out no further
_MOST_SLIDING_TAPS = 5  # MF_MOST_TAPS
_MOST_WAITING_SUMS = 144
_MOST_WIDENED_WEIGHTS = 8192  # int16 weights take twice the flash, and save 6 % of the cycles.
_LEAST_WIDENED_POSITIONS = 32
_LEAST_OVERLAID_DEPTH = 48  # From here on, two more zeros at the end hardly count.
# Steps of mf_block that are written out, for layers of at least so many multiply-accumulates. The
# longest loop still fits the 1 kB that most flash accelerators hold.
_UNROLLED_STEPS = {65536: 16, 4096: 8, 0: 4}
_LEAST_MACS_FOR_TWO_COPIES = 16384
# Winograd's form must save this share of a layer's cycles, and so many for each byte of flash.
_LEAST_WINOGRAD_GAIN, _LEAST_CYCLES_PER_BYTE = 0.08, 20
_MOST_WINOGRAD_DEPTH = 384  # The patches then take 6 kB.


def convolution(layer: ConvLayer, weights: Weights, target: Target, whole_blocks: bool) -> Kernel:
    """Return the kernel for any convolution whose patches fit scratch memory."""
    if not target.small and _winograd_pays(layer, weights):
        return _winograd(layer, weights, target)
    form = _block_form(layer, weights, target)
    depth = weights[0].size + -weights[0].size % (4 if form == "MF_OVERLAID" else 2)

    def pack() -> Fields:
        matrix = weights.reshape(len(weights), -1)
        if form == "MF_OVERLAID":
            matrix, excess = _overlay(fill(matrix, 1, 4))
            output, starts = preload(
                output_fields(layer, raw_sums=True), len(matrix), OVERLAID_SHIFT
            )
            starts -= excess
        else:
            in_words = layer.element_size == 1 and not _is_spatial(layer, weights)
            matrix = fill(_swap_middles(matrix) if in_words else matrix, 1, 2)
            output, starts, matrix = _preload(layer, matrix, widen=form == "MF_INT16")
        output, scalings = _take_scalings(output, len(matrix))
        groups = zip(
            *(np.split(rows, layer.groups) for rows in (starts, matrix, scalings)), strict=True
        )
        packed = np.vstack([np.hstack([_channel_pairs(b, w), _by_twos(s)]) for b, w, s in groups])
        return _block_fields(layer, target, form, depth) | {"output": output, "weights": packed}

    spare = 0 if whole_blocks else 4 * layer.out_channels * layer.out_element_size
    window = 0 if layer.rows.pointwise and layer.columns.pointwise else layer.element_size * depth
    room = 2 * depth + spare if layer.groups > 1 else max(window, spare)
    return Kernel("dsp_conv", pack, 8 * depth + room, block=4, batch=4, call_cycles=80)


def _is_spatial(layer: ConvLayer, weights: Weights) -> bool:
    """Return whether a window has one value in each row."""
    return bool(weights[0].size == layer.rows.taps)


def _block_form(layer: ConvLayer, weights: Weights, target: Target) -> str:
    depth = weights[0].size
    widens = (
        not target.small
        and weights.size <= _MOST_WIDENED_WEIGHTS
        and layer.positions >= _LEAST_WIDENED_POSITIONS
    )
    wasteful = depth % 4 in (1, 2) and depth < _LEAST_OVERLAID_DEPTH
    if layer.overlays and not wasteful and not _is_spatial(layer, weights):
        return "MF_OVERLAID"
    return "MF_INT16" if widens else "MF_INT8"


def _block_fields(layer: ConvLayer, target: Target, form: str, depth: int) -> Fields:
    macs = 0 if target.small else layer.macs
    steps = next(steps for least, steps in _UNROLLED_STEPS.items() if macs >= least)
    return {"form": form, "depth": depth, "unroll": steps // 2 if form == "MF_OVERLAID" else steps}


def _preload(layer: ConvLayer, weights: Weights, widen: bool) -> tuple[Fields, Weights, Weights]:
    """Return the output's fields, the sums' starts, and weights that double them if that helps."""
    fields = output_fields(layer, raw_sums=True)
    shift = int(widen and fields["rounding"] == "MF_TWICE_QUICK")
    widened = weights.astype(np.int16) << shift if widen else weights
    return *preload(fields, layer.out_channels, shift), widened


def _take_scalings(output: Fields, channels: int) -> tuple[Fields, Weights]:
    """Return an output without its multipliers, and each channel's words for `mf_channel_at`."""
    rows = np.broadcast_to(np.asarray(output["multipliers"]).T, (channels, 3)).astype(np.uint32)
    return {key: value for key, value in output.items() if key != "multipliers"}, rows


def _by_twos(rows: Weights) -> Weights:
    """Return one row for each two channels."""
    return fill(rows, 0, 2).reshape((len(rows) + 1) // 2, -1)


def _overlay(matrix: Weights) -> tuple[Weights, Weights]:
    """Return each two columns as one of int16, and what that adds to each row's sum."""
    even, odd = matrix[:, ::2].astype(np.int64), matrix[:, 1::2].astype(np.int64)
    return (256 * even + odd).astype(np.int16), 127 * odd.sum(axis=1)


def _channel_pairs(starts: Weights, matrix: Weights) -> Weights:
    """Return a row of words for each two channels, as `mf_block` reads it."""
    steps = fill(matrix, 0, 2).reshape(-1, 2, matrix.shape[1] // 2, 2)  # (two, channel, step, 2)
    ordered = steps.transpose((0, 2, 3, 1) if matrix.itemsize == 1 else (0, 2, 1, 3))
    return _with_starts(_by_twos(starts), ordered)


def _with_starts(starts: Weights, weights: Weights) -> Weights:
    """Return a row of words for each row of `starts`: those, and then its share of `weights`."""
    words = np.frombuffer(weights.astype(weights.dtype.newbyteorder("<")).tobytes(), "<u4")
    return np.hstack([starts.astype(np.uint32), words.reshape(len(starts), -1)])


def _swap_middles(matrix: Weights) -> Weights:
    """Put each whole four of columns in the order 0, 2, 1, 3, in which SXTB16 unpacks bytes."""
    order = np.arange(matrix.shape[-1])
    fours = order[: len(order) // 4 * 4].reshape(-1, 4)
    fours[:] = fours[:, [0, 2, 1, 3]]
    return matrix[..., order]


def _threes(layer: ConvLayer) -> int:
    """Return into how many of Winograd's filters of three strides a row of taps is cut."""
    return -(-layer.columns.taps // (3 * layer.columns.stride))


def _winograd_depth(layer: ConvLayer) -> int:
    depth = layer.rows.taps * _threes(layer) * layer.columns.stride * layer.in_channels
    return depth + depth % 2


def _winograd_pays(layer: ConvLayer, weights: Weights) -> bool:
    """Compare the cycles of both forms, as measured on layers of many shapes."""
    rows, columns, depth = layer.rows.count, layer.columns.count, _winograd_depth(layer)
    if (
        not (layer.busy and layer.element_size == layer.groups == layer.columns.dilation == 1)
        or depth > _MOST_WINOGRAD_DEPTH
        or layer.largest_sum_with_bias >= 2**30
    ):
        return False
    channels, values = layer.out_channels + layer.out_channels % 2, weights[0].size
    plain = (layer.positions + -layer.positions % 4) * (channels * (values + 7) + 1.6 * values)
    blocks = rows * -(-columns // 8) if columns % 2 else -(-layer.positions // 8)
    transform = 2.7 if layer.columns.stride * layer.in_channels >= 4 else 4.3
    saved = plain - 4 * blocks * (channels * (4 * depth + 36) + 4 * depth * transform)
    more_flash = channels * (8 * depth + 16) - weights.size
    return bool(saved >= max(_LEAST_WINOGRAD_GAIN * plain, _LEAST_CYCLES_PER_BYTE * more_flash))


def _winograd(layer: ConvLayer, weights: Weights, target: Target) -> Kernel:
    stride, depth = layer.columns.stride, _winograd_depth(layer)
    pair = replace(layer.columns, taps=(3 * _threes(layer) + 1) * stride)

    def pack() -> Fields:
        channels, run = layer.out_channels, stride * layer.in_channels
        taps = fill(weights, 2, 3 * stride).astype(np.int16).reshape(channels, -1, 3, run)
        g0, g1, g2 = np.moveaxis(taps, 2, 0)
        output, starts = preload(output_fields(layer, raw_sums=True), channels, 1)
        output, scalings = _take_scalings(output, channels)
        products = []
        for index, g in enumerate((g0 + g1 + g2, g0 - g1 + g2, 2 * g0, 2 * g2)):
            parts = np.split(_swap_middles(g), [run // 4 * 4], axis=2)
            matrix = np.hstack([part.reshape(channels, -1) for part in parts])
            products.append(_channel_pairs(starts * (index == 0), fill(matrix, 1, 2)))
        rounds = np.hstack(products[:2]), np.hstack([*products[2:], _by_twos(scalings)])
        return _block_fields(layer, target, "MF_INT16", depth) | {
            "columns": axis_fields(pair) | {"padded": 1},
            "output": output,
            "weights": np.concatenate([part.ravel() for part in rounds]),
        }

    window = layer.rows.taps * pair.taps * layer.in_channels
    room = max(window, 8 * layer.out_channels * layer.out_element_size)
    scratch_bytes = 16 * depth + 32 * (layer.out_channels + layer.out_channels % 2) + room
    return Kernel("dsp_winograd", pack, scratch_bytes, block=8, batch=8, call_cycles=100)


def window_slides(layer: ConvLayer) -> bool:
    """Return whether `mf_dsp_depthwise.h` can run the layer."""
    columns = layer.columns
    return (
        layer.keeps_channels
        and layer.element_size == columns.dilation == 1
        and min(layer.rows.taps, columns.taps, columns.count) >= 2
        and max(layer.rows.taps, columns.taps) <= _MOST_SLIDING_TAPS
        and columns.stride <= 2
        and columns.count <= 2 * _MOST_WAITING_SUMS
        and columns.pad < columns.taps
        and columns.origin(columns.count - 1) < columns.size
    )


def depthwise(layer: ConvLayer, weights: Weights, target: Target, positions: int) -> Kernel:
    """Return the kernel for a layer whose `window_slides`."""
    width = layer.columns.count
    rows = even_batch(positions // width, _MOST_WAITING_SUMS // width, 1)

    def pack() -> Fields:
        by_column, paired = weights[..., 0].swapaxes(1, 2), layer.rows.taps // 2 * 2
        parts = [part.reshape(len(weights), -1) for part in np.split(by_column, [paired], axis=2)]
        output, starts, matrix = _preload(layer, fill(np.hstack(parts), 1, 2), widen=True)
        fields: Fields = {
            "output": output,
            "weights": _with_starts(starts[:, None], matrix),
            "depth": matrix.shape[1],
            "batch": rows,
            "unroll": 1 + (not target.small and layer.macs >= _LEAST_MACS_FOR_TWO_COPIES),
        }
        if layer.rows.padded:
            length = layer.columns.size * layer.in_channels
            fields["padding"] = np.full(length, zero_point_of(layer.source), np.int8)
        return fields

    return Kernel(
        "dsp_depthwise", pack, 4 * rows * width, by_channel=True, call_cycles=60 * layer.in_channels
    )


def fir(layer: ConvLayer, weights: Weights, target: Target, batch: int) -> Kernel:
    """Return the kernel for FIR filters with a stride of 1."""
    taps = weights[:, 0, :, 0]
    paired = (
        layer.element_size == 1
        and layer.weight_sizes.max() * 128 < _FIELD // 2
        and np.abs(taps[:, 1::2].astype(int)).sum(axis=1).max() * 128 < _FIELD // 4
        and layer.columns.taps <= _MOST_FIELD_TAPS
    )

    def pack_pairs() -> Fields:
        pairs = fill(taps, 1, 2).astype(np.int32)
        words = pairs[:, 1::2] + pairs[:, ::2] * _FIELD
        output = output_fields(layer, raw_sums=True)
        shift = int(output["rounding"] == "MF_TWICE_QUICK")
        output, starts = preload(output, len(taps), shift)
        output, scalings = _take_scalings(output, len(taps))
        rows = np.column_stack([words, starts - (_FIELD // 2 << shift), scalings]).astype(np.int32)
        return {"output": output, "weights": rows, "form": "MF_PAIRED", "depth": words.shape[1]}

    def pack_phases() -> Fields:
        output, starts, wide = _preload(layer, taps, widen=True)
        phases = [fill(np.pad(wide, [(0, 0), pad]), 1, 2) for pad in ((0, 1), (1, 0))]
        matrix = np.stack(phases, axis=1).reshape(2 * len(taps), -1)
        fields = _block_fields(layer, target, "MF_SLIDING", matrix.shape[1])
        output, scalings = _take_scalings(output, len(taps))
        rows = np.hstack([_channel_pairs(starts.repeat(2), matrix), scalings])
        return fields | {"output": output, "weights": rows}

    blocks = batch // 6 * 6 + 6 if paired else batch + 2  # Whole blocks read past the end.
    return Kernel(
        "fir",
        lambda: (pack_pairs if paired else pack_phases)() | {"batch": batch},
        scratch_bytes=2 * (blocks + layer.columns.taps + layer.columns.taps % 2 - 2 * paired),
        block=6 if paired else 8,
        excess=int(paired),
        batch=1 if layer.keeps_channels else batch,
        by_channel=layer.keeps_channels,
        call_cycles=(130 + 3 * layer.columns.taps) * layer.in_channels + 130 * len(taps),
    )


def dense_weights(layer: ConvLayer, matrix: Weights) -> tuple[Weights, Fields]:
    """Return a dense layer's rows, each four bytes as `mf_dense_block` reads them, and fields."""
    output = output_fields(layer, raw_sums=True)
    if not layer.overlays:
        return _swap_middles(matrix) if layer.element_size == 2 else matrix, {"output": output}
    pairs, excess = _overlay(matrix)
    output = less_excess(output, excess[: layer.out_channels])
    return np.ascontiguousarray(pairs, "<i2").view(np.int8), {
        "output": output,
        "form": "MF_OVERLAID",
    }
