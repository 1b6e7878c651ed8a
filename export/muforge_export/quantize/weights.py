"""Rounding weights to int8 with a scale per output, at the least error in what they make.

EEG is far from white, so weights that are each rounded to nearest can make a poor filter.
GPTQ-style rounding (Frantar et al., 2022) passes each weight's error on to those not yet rounded,
in the measure that their inputs are correlated. Bias correction (Nagel et al., 2019) then takes out
the mean error that remains.
"""

from dataclasses import dataclass, replace

import numpy as np

from muforge_export.arrays import Array, flattened
from muforge_export.network.builder import Builder
from muforge_export.network.evaluate import Trace
from muforge_export.network.layers import FloatGraph, Layer
from muforge_export.operators.sliding import Convolution, convolve, im2col
from muforge_export.quantize.own_scales import has_own_scales, scales_of_weights

_LARGEST_BIAS = 2.0**30
_SMALLEST_MULTIPLIER = 2.0**-24
_LONGEST_FOR_GPTQ = 1024
_COVARIANCE_MACS = 1 << 30
_CHECKED_MACS = 1 << 24
# A convolution whose rounded weights still add this much noise is split in two: a cheap one sooner.
_POOR_NOISE = 10**-2.4
_POOR_NOISE_IF_CHEAP = 10**-3.0
_CHEAP_MACS = 200_000


@dataclass(frozen=True)
class Rounded:
    """A convolution whose weights are multiples of `scales`, and the relative noise that adds."""

    conv: Convolution
    scales: Array
    noise: float = 0.0

    def integers(self, input_scale: float, output_scale: float) -> tuple[Array, Array, Array]:
        """Return the int8 weights, the bias in units of input scale * scale, and the scales."""
        conv = self.conv
        # A channel of almost no weights must still have a bias and a multiplier that fit 32 bits.
        floor = np.maximum(np.abs(conv.bias) / _LARGEST_BIAS, output_scale * _SMALLEST_MULTIPLIER)
        scales = np.maximum(self.scales, floor / input_scale).astype(np.float32)
        weights = np.rint(conv.weights.T / scales).T.astype(np.int8)
        return weights, np.rint(conv.bias / scales / input_scale), scales


def round_to_nearest(conv: Convolution) -> Rounded:
    """Round each weight by itself."""
    scales = np.maximum(np.abs(conv.weights).max(axis=(1, 2, 3)), 1e-30).astype(np.float64) / 127
    return Rounded(replace(conv, weights=(np.rint(conv.weights.T / scales) * scales).T), scales)


def round_convolutions(trace: Trace) -> dict[str, Rounded]:
    """Round every convolution of a traced network. Equal weights stay equal, to be stored once."""
    done: dict[tuple[bytes, int], Rounded] = {}
    rounded = {}
    for name, layer in trace.network.layers.items():
        if layer.op != "CONV":
            continue
        conv, inputs = layer.conv, trace.values[layer.inputs[0]]
        key = conv.weights.tobytes(), conv.outputs
        if key not in done:
            done[key] = (_keep_or_round if has_own_scales(trace.network) else _round)(layer, inputs)
        weights = done[key].conv.weights.reshape(conv.weights.shape)
        rounded[name] = replace(done[key], conv=_bias_corrected(conv, weights, inputs))
    return rounded


def centre_output(
    network: FloatGraph, rounded: dict[str, Rounded], errors: Array
) -> dict[str, Rounded]:
    """Take the mean of the output's errors out of the last bias, where it is much of them."""
    if len(network.kept) > 1:
        return rounded
    last, offset = network.layers[network.output], errors.mean(axis=0)
    if last.op == "RESHAPE":
        last = network.layers[last.inputs[0]]
    share = np.square(offset).mean() / (np.square(errors).mean() + 1e-30)
    if last.op != "CONV" or len(offset) != last.shape[3] or share < max(0.2, 4 / len(errors)):
        return rounded
    old = rounded[last.name]
    new = replace(old, conv=replace(old.conv, bias=old.conv.bias - offset))
    return rounded | {last.name: new}


def split_poor_convolutions(
    network: FloatGraph, rounded: dict[str, Rounded], every: bool = False
) -> FloatGraph:
    """Where int8 is too coarse for a convolution, or for `every` one, add a second for the rest."""
    builder = Builder()
    builder.reserved = network.layers.keys()
    for name, layer in network.layers.items():
        limit = _POOR_NOISE_IF_CHEAP if layer.macs < _CHEAP_MACS else _POOR_NOISE
        if name in rounded and rounded[name].noise > (0 if every else limit):
            builder.origin = layer.origin
            conv, coarse = layer.conv, round_to_nearest(layer.conv).conv
            rest = replace(conv, weights=conv.weights - coarse.weights, bias=0 * conv.bias)
            parts = (builder.convolve(builder.source(layer), part).name for part in (coarse, rest))
            layer = replace(layer, op="ADD", inputs=tuple(parts), options={})
        builder.layers[name] = layer
    split = len(builder.layers) > len(network.layers)
    return replace(network, layers=builder.layers) if split else network


def _bias_corrected(conv: Convolution, weights: Array, inputs: Array) -> Convolution:
    """Return the convolution with other weights, and a bias that keeps its mean result."""
    error = replace(conv, weights=weights - conv.weights, bias=np.zeros(conv.outputs))
    bias = conv.bias - convolve(inputs.mean(axis=0), error).mean(axis=(0, 1, 2))
    return replace(conv, weights=weights, bias=bias)


def _keep_or_round(layer: Layer, inputs: Array) -> Rounded:
    """Keep the weights of each output that are int8 already, with their scale."""
    conv, scales = layer.conv, scales_of_weights(flattened(layer.conv.weights))
    kept = scales > 0
    if kept.all():
        return Rounded(conv, scales)
    rounded = _round(layer, inputs)
    weights = np.where(kept[:, None, None, None], conv.weights, rounded.conv.weights)
    return Rounded(
        replace(conv, weights=weights), np.where(kept, scales, rounded.scales), rounded.noise
    )


def _round(layer: Layer, inputs: Array) -> Rounded:
    conv, nearest = layer.conv, round_to_nearest(layer.conv)
    length, weights = conv.weights[0].size, nearest.conv.weights
    if 1 < length <= _LONGEST_FOR_GPTQ:
        cost = layer.macs * length * conv.groups // conv.outputs
        sample = inputs[: max(_COVARIANCE_MACS // cost, 4)]
        whole = _gptq_round((conv.weights.T / nearest.scales).T, _covariance(sample, conv))
        weights = (whole.T * nearest.scales).T
    images = np.concatenate(inputs[-max(_CHECKED_MACS // layer.macs, 4) :])
    signal, noise = (
        convolve(images, replace(conv, weights=part)).var(axis=(0, 1, 2), dtype=np.float64)
        for part in (conv.weights, weights - conv.weights)
    )
    relative = float(noise.sum() / signal.sum()) if signal.any() else 0.0
    return Rounded(replace(conv, weights=weights), nearest.scales, relative)


def _covariance(inputs: Array, conv: Convolution) -> Array:
    """Return each group's covariance of inputs, moved towards the identity where they are few."""
    length = conv.weights[0].size
    centred = inputs - inputs.mean(axis=(0, 1, 2, 3))
    total, count = np.zeros((conv.groups, length, length)), 0
    for part in np.array_split(centred, min(len(inputs), 1 + inputs.size * length // (1 << 24))):
        rows = im2col(np.concatenate(part), conv)
        total += rows @ rows.mT
        count += rows.shape[2]
    power = np.trace(total, axis1=1, axis2=2).reshape(-1, 1, 1) / length
    return np.asarray(total / (power + 1e-30) + max(length / count, 1e-3) ** 1.5 * np.eye(length))


def _gptq_round(weights: Array, covariance: Array) -> Array:
    """Round one input's weights at a time, and let the later ones make up for the error."""
    groups, length, _ = covariance.shape
    spread = np.linalg.cholesky(np.linalg.inv(covariance))
    columns = np.ascontiguousarray(weights.reshape(groups, -1, length).mT)
    errors = np.zeros_like(columns)
    for i in range(length):
        wanted = columns[:, i] - (spread[:, i : i + 1, :i] @ errors[:, :i])[:, 0]
        columns[:, i] = np.clip(np.rint(wanted), -127, 127)
        errors[:, i] = (wanted - columns[:, i]) / spread[:, i, i, None]
    return columns.mT.reshape(weights.shape)
