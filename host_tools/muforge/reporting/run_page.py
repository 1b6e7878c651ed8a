"""A run's `report.html`."""

from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np
from markupsafe import Markup

from muforge.reporting.figures import confusion_figure, new_figure, to_svg, training_figure
from muforge.reporting.model_figures import model_figures
from muforge.reporting.outputs import Outputs
from muforge.reporting.page import render_page
from muforge.reporting.statistics import confusion
from muforge.reporting.terminal import headline
from muforge.run_folder import RunFolder

_MOST_CLASSES_DRAWN = 16
_TITLES = {
    "float": "Float (ONNX Runtime)",
    "quantized": "Quantized (LiteRT)",
    "device": "Device",
    "plain": "Plain min-max int8, to compare",
}


def render_run_page(run: RunFolder, report: Mapping[str, Any], outputs: Outputs) -> str:
    """Return the page for the content of `report.json`."""
    trained = run.has("train")
    history = run.read_json("training.json")["history"] if trained else []
    by_name = report["quantization"]["tensors"] if report["quantization"] else {}
    tensors = [_tensor_row(name, tensor) for name, tensor in by_name.items()]
    return render_page(
        "run.html",
        report=report,
        run=run.manifest,
        headline=headline(report),
        titles=_TITLES,
        unit="cycles" if report["cost"]["cycles"] else "instructions",
        tensors=tensors,
        snr_db={tensor["name"]: tensor["snr_db"] for tensor in tensors},
        error_figure=_error_figure(tensors),
        confusions=_confusion_figures(outputs, report["classes"]),
        training=training_figure(history) if history else None,
        learned=model_figures(run.read_json("insights.json")) if trained else [],
        files=run.read_json("test_files.json") if trained else None,
    )


def _tensor_row(name: str, tensor: Mapping[str, Any]) -> dict[str, Any]:
    return {"name": name, "size": prod(tensor["shape"]), **tensor}


def _confusion_figures(outputs: Outputs, classes: list[str]) -> list[Markup]:
    if outputs.labels is None or len(classes) > _MOST_CLASSES_DRAWN:
        return []
    return [
        confusion_figure(confusion(outputs.labels, outputs.picks(m), len(classes)), classes, m)
        for m in ("float", outputs.deployed)
        if m in outputs.by_model
    ]


def _error_figure(tensors: list[dict[str, Any]]) -> Markup | None:
    if not tensors:
        return None
    figure = new_figure(7.5, 2.8)
    axes = figure.subplots()
    snr_db = np.array([tensor["snr_db"] for tensor in tensors], dtype=float)
    plain_db = np.array([tensor["plain_snr_db"] for tensor in tensors], dtype=float)
    wide = np.flatnonzero([tensor["dtype"] == "int16" for tensor in tensors])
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
