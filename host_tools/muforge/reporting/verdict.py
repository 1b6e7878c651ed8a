"""Whether a quantized model still does its float form's work, and what to say if it does not.

The device must give LiteRT's bytes, so this is judged on LiteRT's outputs for every test window,
however few of them the device has run.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from muforge.formats import percent
from muforge.reporting import statistics
from muforge.reporting.outputs import Outputs
from muforge.run_folder import RunFolder
from muforge_export.fidelity import SPOILT
from muforge_export.quantization_record import Culprit, QuantizationRecord

MOST_LOSS = 0.02
_MOST_NAMED = 3


def clear_losses(outputs: Outputs, classes: Sequence[str]) -> list[str]:
    """Return a sentence for each way in which the quantized model is clearly worse than float."""
    if "float" not in outputs.by_model:
        return []
    lost = _lost_fit(outputs) if outputs.labels is None else _lost_accuracy(outputs, classes)
    return [*lost, *_lost_signal(outputs)][:_MOST_NAMED]


def drop_in_points(outputs: Outputs) -> float:
    """Return what `--max-drop` limits: the loss of accuracy, or the largest of an output's R²."""
    if outputs.targets is not None:
        return 100 * float(_unexplained(outputs, outputs.deployed).mean(axis=0).max())
    return (
        100
        * float(outputs.hits("float").sum() - outputs.hits(outputs.deployed).sum())
        / len(outputs)
    )


def caveats(outputs: Outputs) -> list[str]:
    """Return what the verdict's own line must add."""
    found = [] if "float" in outputs.by_model else ["never compared with float"]
    if beats_chance(outputs, "quantized") is False:
        found.append(f"no better than chance, as far as {len(outputs)} trials can tell")
    return found


def beats_chance(outputs: Outputs, model: str) -> bool | None:
    """Tell whether a model is clearly better than one fixed answer. None without labels."""
    if outputs.targets is not None:
        targets = outputs.targets.astype(np.float64)
        gains = (targets - targets.mean(axis=0)) ** 2 - (targets - outputs.by_model[model]) ** 2
        return bool((statistics.mean_interval(gains)[0] > 0).any())
    if outputs.labels is None:
        return None
    return statistics.beats_chance(outputs.hits(model), outputs.labels)


def _lost_accuracy(outputs: Outputs, classes: Sequence[str]) -> Iterator[str]:
    before, after = outputs.hits("float"), outputs.hits("quantized")
    groups: dict[str, Any] = {"Accuracy": np.ones(len(outputs), bool)}
    groups |= {f"The recall of class {name}": outputs.labels == i for i, name in enumerate(classes)}
    for what, chosen in groups.items():
        trials = int(chosen.sum())
        gained, lost = (int((a & ~b & chosen).sum()) for a, b in ((after, before), (before, after)))
        low, high = statistics.paired_interval(gained, lost, trials)
        if lost - gained > MOST_LOSS * trials and high < 0:
            yield (
                f"{what} falls from {percent(before[chosen].mean())} in float to "
                f"{percent(after[chosen].mean())}: a loss of {-100 * high:.1f} to {-100 * low:.1f} "
                f"points, on {trials} trials."
            )


def _unexplained(outputs: Outputs, model: str) -> np.ndarray:
    """Return each squared error less float's, as a share of its target's variance."""
    assert outputs.targets is not None
    targets = outputs.targets.astype(np.float64)
    after, before = ((outputs.by_model[name] - targets) ** 2 for name in (model, "float"))
    variance = targets.var(axis=0)
    return np.asarray((after - before) / np.where(variance > 0, variance, np.inf))


def _lost_fit(outputs: Outputs) -> Iterator[str]:
    if outputs.targets is None:
        return
    losses = _unexplained(outputs, "quantized")
    (low, _), mean = statistics.mean_interval(losses), losses.mean(axis=0)
    for index in np.flatnonzero((mean > MOST_LOSS) & (low > 0)).tolist():
        before, after = (outputs.rmse(model)[index] for model in ("float", "quantized"))
        yield (
            f"The RMS error of output {outputs.name(index)} grows from {before:.3g} in float to "
            f"{after:.3g}: a loss of {100 * mean[index]:.1f} points of R²."
        )


def _lost_signal(outputs: Outputs) -> Iterator[str]:
    exact, found = outputs.by_model["float"], outputs.by_model["quantized"]
    spoilt = (outputs.meaning.relative_errors(exact, found) > SPOILT).sum(axis=0)
    clear = statistics.clearly_over(spoilt, len(outputs), MOST_LOSS) & outputs.unlabelled()
    for index in sorted(np.flatnonzero(clear).tolist(), key=lambda i: -spoilt[i]):
        error = np.sqrt(np.mean((found[:, index] - exact[:, index].astype(np.float64)) ** 2))
        yield (
            f"Output {outputs.name(index)} has lost its signal in {spoilt[index]} of "
            f"{len(outputs)} windows: its RMS error is {error:.3g}, and float's deviation is "
            f"{exact[:, index].std():.3g}."
        )


def stored_advice(run: RunFolder) -> str:
    """Name the tensor that export found at fault, or else the most sensitive one, and the cure."""
    files, culprit = run.manifest.files["export"], None
    if "culprit.json" in files:
        culprit = run.read("culprit.json", Culprit)
    elif "quantization.json" in files:
        tensors = run.read("quantization.json", QuantizationRecord).tensors
        name = max(tensors, key=lambda n: (not tensors[n].is_int16, tensors[n].sensitivity or 0))
        culprit = Culprit(name, tensors[name].op, tensors[name].dtype, "rounding")
    return advice(culprit, run.export.activations, "quantization.json" in files)


def advice(culprit: Culprit | None, activations: str, ours: bool) -> str:
    """Name the tensor and the cure. `ours` is whether muforge's quantizer made the model."""
    if not ours:
        cure = "TensorFlow quantized this model: standardise its inputs, or export it as ONNX."
    elif culprit and culprit.cause == "clipping":
        cure = "Export again with --calibrate windows that reach such values, from every class."
    elif activations == "int8":
        cure = "Export again with --activations auto."
    elif culprit and culprit.dtype == "int8":
        cure = "Export again with --activations int16."
    else:
        cure = (
            "Take artefacts out of the --calibrate windows, or bring that layer's values to one "
            "size by standardising its inputs, and export again."
        )
    if culprit is None:
        return cure
    fault = {
        "clipping": "is clipped",
        "rounding": "has too few steps for its values",
        "arithmetic": "is computed with weights or tables that are too coarse",
    }[culprit.cause]
    kind = f"{culprit.dtype} {culprit.op.lower()}"
    return f"Most of the damage is done where tensor {culprit.tensor!r} ({kind}) {fault}. {cure}"
