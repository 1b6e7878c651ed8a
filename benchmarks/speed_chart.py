"""The README's chart: muforge's instructions and RAM as a share of TFLite Micro's."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from muforge.reporting.figures import new_figure, to_svg

_LABELS = {
    "bench/eegnet.onnx": "EEGNet, from ONNX",
    "bench/eegtcnet.onnx": "EEG-TCNet, from ONNX",
    "bench/sccnet.onnx": "SCCNet, from ONNX",
    "tflite/eegnet.tflite": "EEGNet .tflite",
    "tflite/eegtcnet.tflite": "EEG-TCNet .tflite",
    "tflite/stft_cnn.tflite": "Spectrogram CNN .tflite",
    "tflite/mlperf_kws.tflite": "MLPerf Tiny keywords",
    "tflite/mlperf_resnet.tflite": "MLPerf Tiny ResNet",
    "tflite/mlperf_vww.tflite": "MLPerf Tiny wake words",
    "tflite/mlperf_ad.tflite": "MLPerf Tiny anomalies",
}
_PANELS = (
    ("Cortex-M4 instructions", "m4", "instructions"),
    ("Cortex-M55 instructions", "m55", "instructions"),
    ("RAM on the M4", "m4", "ram"),
)


def draw_chart(compared: Mapping[str, tuple[Any, Any]], path: Path) -> None:
    """Draw each model's pair of our figures and the competitor's."""
    pairs = [compared[name] for name in _LABELS]
    labels = list(_LABELS.values())
    figure = new_figure(9.0, 3.7)
    for axes, (title, core, key) in zip(figure.subplots(1, 3, sharey=True), _PANELS, strict=True):
        shares = [ours[core][key] / theirs[core][key] for ours, theirs in pairs]
        axes.barh(labels, 1, color="#e3e6ea", label="TFLite Micro with CMSIS-NN")
        bars = axes.barh(labels, shares, color="#1f6fb2", label="muforge")
        word = "less" if key == "ram" else "fewer"
        texts = [f"{1 / share:.{0 if share < 0.1 else 1}f} x {word}" for share in shares]
        axes.bar_label(bars, texts, padding=3, fontsize=9)
        axes.set(xlim=(0, 1.3), xticks=[])
        axes.set_title(title, loc="left", fontsize=11)
        axes.spines[["left", "bottom"]].set_visible(False)
        axes.tick_params(length=0)
    axes.invert_yaxis()
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    path.write_text(to_svg(figure))
