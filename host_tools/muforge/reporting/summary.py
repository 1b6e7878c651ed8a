"""The content of `report.json`, from which the table and the page are drawn."""

from collections.abc import Iterator, Sequence

import numpy as np
from msgspec import to_builtins
from msgspec.structs import asdict, replace

from muforge.measurements import DeviceCost, Measurements
from muforge.reporting import statistics, verdict
from muforge.reporting.live import live_warnings, why_not_continuous
from muforge.reporting.outputs import Outputs
from muforge.reporting.record import (
    Accuracy,
    ChangedTrial,
    Cost,
    Difference,
    LayerCost,
    OutputScore,
    Report,
    Score,
)
from muforge.run_folder import RunFolder
from muforge_export.codegen import Layer
from muforge_export.quantization_record import QuantizationRecord
from muforge_train.records import Insights

MODELS = ("float", "quantized", "device", "plain")
_MOST_OUTPUTS = 64


def summarise(run: RunFolder, outputs: Outputs) -> Report:
    """Gather a run's results."""
    on_host = Outputs.load(run)
    manifest, layers = run.manifest, run.program.layers
    device = run.read("device.json", Measurements) if run.has("verify") else None
    scores = {
        name: _score(outputs, name, manifest.classes) for name in MODELS if name in outputs.by_model
    }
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
        continuous=device.live.scores if device and device.live else None,
        continuous_skipped=why_not_continuous(run, device),
        scores=scores,
        changed_trials=_changed_trials(outputs, manifest.classes),
        layers=_layers(layers, device.layer_counts if device else []),
        quantization=run.read("quantization.json", QuantizationRecord)
        if "quantization.json" in manifest.files["export"]
        else None,
        caveats=verdict.caveats(on_host),
        task=outputs.meaning.task,
        outputs=_output_scores(outputs),
        ends=run.program.ends,
    )
    if run.has("train"):
        found = run.read("insights.json", Insights)
        report = replace(
            report,
            search=found.search,
            channel_choice=found.channel_choice,
            adaptation=found.adaptation,
        )
    return replace(
        report, warnings=[*_warnings(run, report, outputs, on_host), *live_warnings(run, report)]
    )


def _score(outputs: Outputs, model: str, classes: Sequence[str]) -> Score:
    score = Score(None, None, None, None)
    if outputs.labels is not None:
        hits = outputs.hits(model)
        recall = {
            classes[i]: float(hits[outputs.labels == i].mean()) for i in np.unique(outputs.labels)
        }
        score = replace(
            score,
            accuracy=int(hits.sum()) / len(outputs),
            interval=statistics.wilson_interval(int(hits.sum()), len(outputs)),
            recall=recall,
            balanced_accuracy=sum(recall.values()) / len(recall),
        )
    if model != "float" and "float" in outputs.by_model:
        both = (outputs.by_model[name][:, outputs.meaning.scores] for name in ("float", model))
        snr_db = statistics.output_snr_db(*both)
        score = replace(score, snr_db=snr_db)
        if outputs.meaning.task != "regression":
            same = outputs.picks(model) == outputs.picks("float")
            score = replace(score, agreement=float(same.mean()))
    return score


def _output_scores(outputs: Outputs) -> list[OutputScore]:
    """Score each output, or of very many those that are kept least well."""
    found, exact = outputs.by_model[outputs.deployed], outputs.by_model.get("float")
    if exact is not None:
        noise = np.square(outputs.meaning.relative_errors(exact, found)).mean(axis=0)
    elif outputs.targets is not None:
        noise = outputs.rmse(outputs.deployed)
    else:
        return []
    worst = np.argsort(-noise, kind="stable")[:_MOST_OUTPUTS]
    return [_output_score(outputs, int(index)) for index in sorted(worst)]


def _output_score(outputs: Outputs, index: int) -> OutputScore:
    models = [name for name in ("float", outputs.deployed) if name in outputs.by_model]
    first, found = (outputs.by_model[models[i]][:, index].astype(np.float64) for i in (0, -1))
    score = OutputScore(
        index,
        float(first.mean()),
        float(first.std()),
        None,
        None,
        None,
        None,
        None,
        outputs.name(index),
    )
    if len(models) > 1:
        score = replace(
            score,
            rms_error=float(np.sqrt(np.square(found - first).mean())),
            largest_error=float(np.abs(found - first).max()),
            snr_db=statistics.output_snr_db(first, found),
        )
    if outputs.targets is not None:
        variance = float(outputs.targets[:, index].var(dtype=np.float64))
        rmse = {name: float(outputs.rmse(name)[index]) for name in models}
        r2 = {name: 1 - error**2 / variance if variance else None for name, error in rmse.items()}
        score = replace(score, rmse=rmse, r2=r2)
    return score


def _difference(outputs: Outputs) -> Difference | None:
    if outputs.labels is None or "float" not in outputs.by_model:
        return None
    before, after = outputs.hits("float"), outputs.hits(outputs.deployed)
    gained, lost = int((after & ~before).sum()), int((before & ~after).sum())
    interval = statistics.paired_interval(gained, lost, len(outputs))
    return Difference((gained - lost) / len(outputs), interval, gained, lost)


def _changed_trials(outputs: Outputs, classes: Sequence[str]) -> list[ChangedTrial]:
    if "float" not in outputs.by_model or outputs.meaning.task == "regression":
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


def _warnings(run: RunFolder, report: Report, outputs: Outputs, on_host: Outputs) -> Iterator[str]:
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
    if report.quantization and report.quantization.own_scales:
        yield "The model came quantized, so what is called float here is that model as it came."
    if report.partial:
        yield f"Partial: the device finished only {report.trials} trials."
    board = report.device
    if board and not board.emulated and 0 < (board.clock_hz or 0) < (board.full_clock_hz or 0):
        yield "The board's fast clock did not start, so times are of its slow one."
    if "float" in report.scores and verdict.beats_chance(outputs, "float") is False:
        yield "The float model is not clearly better than chance on these trials."
    if report.verdict != "failed":
        yield from _unheeded_losses(run, report, on_host)
    if lost := report.quantization and report.quantization.windows.lost:
        yield f"{lost} calibration windows were too large to hold, and do not give float's output."
    if run.edited_c() and report.verdict != "failed":
        yield "The files in c/ have been changed. This report is of the earlier ones."


def _unheeded_losses(run: RunFolder, report: Report, on_host: Outputs) -> Iterator[str]:
    """A clear loss is told even before `verify`, and when `--max-drop` lets it pass."""
    if losses := verdict.clear_losses(on_host, report.classes):
        yield " ".join([*losses, verdict.stored_advice(run)])
    elif report.difference and report.difference.accuracy < -verdict.MOST_LOSS:
        yield (
            f"Accuracy is {-100 * report.difference.accuracy:.1f} points below float's, but "
            f"{report.trials} trials are too few to tell that from luck. Test on more."
        )
