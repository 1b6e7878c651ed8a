"""A run's `report.html`."""

from collections.abc import Sequence

import numpy as np
from markupsafe import Markup

from muforge.device.boards import all_boards
from muforge.reporting.figures import (
    confusion_figure,
    new_figure,
    short_label,
    to_svg,
    training_figure,
)
from muforge.reporting.live import live_section
from muforge.reporting.model_figures import model_figures
from muforge.reporting.outputs import Outputs
from muforge.reporting.page import render_page
from muforge.reporting.record import Report
from muforge.reporting.terminal import headline, least_kept, verdict_line
from muforge.run_folder import RunFolder
from muforge.windows import spread
from muforge_export.quantization_record import TensorRecord
from muforge_train.metrics import confusion_matrix
from muforge_train.records import Insights, TrainingLog

_MOST_CLASSES_DRAWN = 16
_MOST_OUTPUTS_DRAWN = 6
_MOST_POINTS = 500
_TITLES = {
    "float": "Float",
    "quantized": "Quantized (LiteRT)",
    "device": "Device",
    "plain": "Plain min-max int8, to compare",
}


def render_run_page(run: RunFolder, report: Report, outputs: Outputs) -> str:
    """Return the page for the content of `report.json`."""
    trained = run.has("train")
    history = run.read("training.json", TrainingLog).history if trained else []
    tensors = report.quantization.tensors if report.quantization else {}
    return render_page(
        "run.html",
        report=report,
        run=run.manifest,
        headline=headline(report),
        verdict=verdict_line(report).capitalize(),
        boards=all_boards(),
        titles=_TITLES,
        live=live_section(run, report),
        unit=report.cost.unit,
        tensors=tensors,
        error_figure=_error_figure(list(tensors.values())),
        confusions=_confusion_figures(outputs, report.classes),
        scatters=_scatter_figures(outputs, report),
        output_count=outputs.by_model["quantized"].shape[1],
        training=training_figure(history) if history else None,
        learned=model_figures(run.read("insights.json", Insights)) if trained else [],
        files=run.read("test_files.json", list[str]) if trained else None,
    )


def _confusion_figures(outputs: Outputs, classes: Sequence[str]) -> list[Markup]:
    if outputs.labels is None or len(classes) > _MOST_CLASSES_DRAWN:
        return []
    return [
        confusion_figure(
            confusion_matrix(outputs.labels, outputs.picks(m), len(classes)), classes, m
        )
        for m in ("float", outputs.deployed)
        if m in outputs.by_model
    ]


def _scatter_figures(outputs: Outputs, report: Report) -> list[Markup]:
    """Draw each output against its labels, or with none against float."""
    if not report.shows_each_output:
        return []
    shown, figures = spread(len(outputs), _MOST_POINTS), []
    for output in least_kept(report, _MOST_OUTPUTS_DRAWN):
        values = {name: x[shown, output.index] for name, x in outputs.by_model.items()}
        labelled = outputs.targets is not None
        along = values["float"] if outputs.targets is None else outputs.targets[shown, output.index]
        figure = new_figure(3.4, 3.4)
        axes = figure.subplots()
        axes.axline((along[0], along[0]), slope=1, color="C7", linewidth=0.8)
        if labelled and "float" in values:
            axes.plot(along, values["float"], "C1o", markerfacecolor="none", label="float")
        axes.plot(along, values[outputs.deployed], "C0.", markersize=4, label=outputs.deployed)
        axes.set(
            xlabel="label" if labelled else "float", title=short_label(f"output {output.name}")
        )
        axes.legend(frameon=False, fontsize="small")
        figures.append(to_svg(figure))
    return figures


def _error_figure(tensors: list[TensorRecord]) -> Markup | None:
    if not tensors:
        return None
    figure = new_figure(7.5, 2.8)
    axes = figure.subplots()
    snr_db = np.array([tensor.snr_db for tensor in tensors], dtype=float)
    plain_db = np.array([tensor.plain_snr_db for tensor in tensors], dtype=float)
    wide = np.flatnonzero([tensor.dtype == "int16" for tensor in tensors])
    for values, style, label in ((plain_db, "C7.--", "plain int8"), (snr_db, "C0.-", "exported")):
        known = np.flatnonzero(np.isfinite(values))
        axes.plot(known, values[known], style, label=label)
    if len(wide):
        axes.plot(wide, snr_db[wide], "C1s", markersize=5, label="int16")
    axes.set(xlabel="tensor, from input to output", ylabel="signal-to-noise ratio, dB")
    axes.locator_params(axis="x", integer=True)
    axes.grid(axis="y", alpha=0.3)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return to_svg(figure)
