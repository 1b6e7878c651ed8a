"""Choosing the tensors to promote to int16: those most sensitive for their cost."""

from dataclasses import dataclass
from math import log10

from muforge_export.network.layers import FloatGraph, Layer
from muforge_export.operators import Trait
from muforge_export.quantize.ties import tied

# Below the floor, tensors are promoted whatever it costs. Above the goal, only if it is free.
_FLOOR_DB = 24.0
GOAL_DB = 36.0
# Between them, one decibel is worth this share of the network's work, or of a small one's if more.
_WORK_PER_DB = 0.01
_SMALL_NETWORK_WORK = 2_000_000
# A tiny network is cheap even in int16, and so has a higher floor.
_TINY_NETWORK_WORK = 1_200_000
_TINY_FLOOR_DB = 31.0
# Promoting one tensor makes its neighbours cheaper, so the choice is made in rounds.
_ROUNDS = 3
# What it costs to call a kernel. Work below this is not worth counting.
_CALL_WORK = 100


@dataclass(frozen=True)
class Promotion:
    """Why a set of tensors is int16: its share of the error in int8, and the work that it adds."""

    error_share: float
    work_share: float


def is_tiny(network: FloatGraph) -> bool:
    return int8_work(network) < _TINY_NETWORK_WORK


def floor_for(network: FloatGraph) -> float:
    """Return the signal-to-noise ratio, in decibels, that is worth any cost."""
    return _TINY_FLOOR_DB if is_tiny(network) else _FLOOR_DB


def choose_int16(
    network: FloatGraph, sensitivity: dict[str, float], floor_db: float
) -> dict[str, Promotion]:
    """Return the tensors to promote."""
    groups = tied(network, Trait.COPIES)
    errors = [sum(sensitivity.get(layer.name, 0.0) for layer in group) for group in groups]
    total = remaining = sum(errors) + 1e-12
    work = int8_work(network)
    price = _WORK_PER_DB * max(work, _SMALL_NETWORK_WORK)
    int16: dict[str, Promotion] = {}
    for _ in range(_ROUNDS):
        int8 = [
            (g, error) for g, error in zip(groups, errors, strict=True) if g[0].name not in int16
        ]
        int8.sort(key=lambda item: -item[1] / max(_added_work(network, item[0], int16), 1))
        for group, error in int8:
            cost = _added_work(network, group, int16)
            snr_db = -10 * log10(remaining)
            gain_db = 10 * log10(remaining / max(remaining - error, 1e-12))
            needed = snr_db < floor_db and error > remaining / (4 * len(groups))
            if cost < _CALL_WORK or needed or (snr_db < GOAL_DB and cost < price * gain_db):
                int16.update({layer.name: Promotion(error / total, cost / work) for layer in group})
                remaining = max(remaining - error, 1e-12)
    _fill_gaps(network, groups, int16)
    return int16


def _fill_gaps(network: FloatGraph, groups: list[list[Layer]], int16: dict[str, Promotion]) -> None:
    """Promote each lone int8 layer that costs more in conversions than it saves."""
    group_of = {layer.name: group for group in groups for layer in group}
    for name, layer in network.layers.items():
        ends = (end for end in (name, *layer.inputs) if end not in int16)
        both = list({t.name: t for end in ends for t in group_of[end]}.values())
        if not layer.has(Trait.COPIES) and _added_work(network, both, int16) < 0:
            int16.update({t.name: Promotion(0, 0) for t in both})


def int8_work(network: FloatGraph) -> int:
    """Estimate the instructions that a network takes in int8."""
    return network.total(lambda layer: layer.macs + 10 * layer.size)


def _added_work(network: FloatGraph, group: list[Layer], int16: dict[str, Promotion]) -> float:
    """Estimate the instructions that promoting a group adds, conversions at its edges included."""
    names = {layer.name for layer in group}
    touched = {r.name: r for layer in group for r in (layer, *network.readers[layer.name])}
    added = 0.0
    for layer in (layer for layer in touched.values() if layer.op != "LOOP"):
        ends = [network.layers[name] for name in dict.fromkeys((layer.name, *layer.inputs))]
        conversions = [_conversion(end) for end in ends if end.name not in int16]
        if len(conversions) == len(ends):
            added += network.runs(layer) * (_extra_in_int16(layer) + sum(conversions))
        added -= network.runs(layer) * sum(_conversion(end) for end in ends if end.name in names)
    return added


def _conversion(layer: Layer) -> float:
    return 0 if layer.op == "CONSTANT" else 8 * layer.size + _CALL_WORK


def _extra_in_int16(layer: Layer) -> float:
    per_value, calls = layer.record.int16_instructions, layer.record.int16_calls
    return 0.4 * layer.macs + per_value * layer.size + _CALL_WORK * calls
