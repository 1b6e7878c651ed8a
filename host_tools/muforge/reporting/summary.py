"""The content of `report.json`, from which the table and the page are drawn."""

from collections.abc import Iterator, Sequence

import numpy as np
from msgspec import to_builtins
from msgspec.structs import asdict, replace

from muforge.measurements import DeviceCost, Measurements
from muforge.reporting import statistics
from muforge.reporting.outputs import Outputs
from muforge.reporting.record import (
    Accuracy,
    ChangedTrial,
    Cost,
    Difference,
    LayerCost,
    Report,
    Score,
)
from muforge.run_folder import RunFolder
from muforge_export.codegen import Layer
from muforge_export.quantization_record import QuantizationRecord

MODELS = ("float", "quantized", "device", "plain")


def summarise(run: RunFolder, outputs: Outputs) -> Report:
    """Gather a run's results."""
    manifest, layers = run.manifest, run.program.layers
    device = run.read("device.json", Measurements) if run.has("verify") else None
    scores = {name: _score(outputs, name) for name in MODELS if name in outputs.by_model}
    cost = device.cost if device else DeviceCost()
    report = Report(
        model=manifest.model,
        board=device.board.name if device else run.export.board,
        verdict=("failed" if device.failures else "passed") if device else "not verified",
        failures=device.failures if device else [],
        partial=device.partial if device else False,
        simulated=manifest.simulated,
        measured_on=manifest.measured_on,
        trials=len(outputs) if not device or "device" in scores else 0,
        classes=manifest.classes,
        accuracy=Accuracy(*(scores[m].accuracy if m in scores else None for m in MODELS[:3])),
        chance=None if outputs.labels is None else statistics.chance_level(outputs.labels),
        agreement=scores["device"].agreement if "device" in scores else None,
        mismatched_trials=len(device.mismatched) if device else None,
        difference=_difference(outputs),
        cost=Cost(**asdict(cost), macs=sum(layer.macs for layer in layers)),
        device=device.board if device else None,
        link=device.link if device else None,
        stream=device.stream if device else None,
        scores=scores,
        changed_trials=_changed_trials(outputs, manifest.classes),
        layers=_layers(layers, device.layer_counts if device else []),
        quantization=run.read("quantization.json", QuantizationRecord)
        if "float" in scores
        else None,
    )
    return replace(report, warnings=list(_warnings(run, report)))


def _score(outputs: Outputs, model: str) -> Score:
    accuracy = interval = agreement = snr_db = None
    if outputs.labels is not None:
        hits = int(outputs.hits(model).sum())
        accuracy, interval = hits / len(outputs), statistics.wilson_interval(hits, len(outputs))
    if model != "float" and "float" in outputs.by_model:
        agreement = float(np.mean(outputs.picks(model) == outputs.picks("float")))
        snr_db = statistics.output_snr_db(outputs.by_model["float"], outputs.by_model[model])
    return Score(accuracy, interval, agreement, snr_db)


def _difference(outputs: Outputs) -> Difference | None:
    if outputs.labels is None or "float" not in outputs.by_model:
        return None
    before, after = outputs.hits("float"), outputs.hits(outputs.deployed)
    gained, lost = int((after & ~before).sum()), int((before & ~after).sum())
    interval = statistics.paired_interval(gained, lost, len(outputs))
    return Difference((gained - lost) / len(outputs), interval, gained, lost)


def _changed_trials(outputs: Outputs, classes: Sequence[str]) -> list[ChangedTrial]:
    if "float" not in outputs.by_model:
        return []
    before, after = outputs.picks("float"), outputs.picks(outputs.deployed)
    return [
        ChangedTrial(
            trial=int(outputs.trials[i]),
            label=None if outputs.labels is None else classes[outputs.labels[i]],
            float=classes[before[i]],
            deployed=classes[after[i]],
        )
        for i in np.flatnonzero(before != after)
    ]


def _layers(layers: Sequence[Layer], counts: list[int]) -> list[LayerCost]:
    known = len(counts) == len(layers)
    return [
        LayerCost(**to_builtins(layer), count=counts[i] if known else None)
        for i, layer in enumerate(layers)
    ]


def _warnings(run: RunFolder, report: Report) -> Iterator[str]:
    if report.simulated:
        yield (
            "The recording is simulated. Its accuracy says nothing about real EEG; "
            "cost and equality hold for any data of this shape."
        )
    if shared := run.export.test_windows_in_calibration:
        yield (
            f"{shared} of the windows measured on were also calibration windows, so agreement and "
            "error may look better than they are. Export with other windows as --test."
        )
    if report.partial:
        yield f"Partial: the device finished only {report.trials} trials."
    board = report.device
    if board and not board.emulated and 0 < (board.clock_hz or 0) < (board.full_clock_hz or 0):
        yield "The board's fast clock did not start, so times are of its slow one."
    interval = report.scores["float"].interval if "float" in report.scores else None
    if interval and report.chance and interval[0] <= report.chance:
        yield "The float model is not clearly better than chance on these trials."
    if run.edited_c() and report.verdict != "failed":
        yield "The files in c/ have been changed. This report is of the earlier ones."
