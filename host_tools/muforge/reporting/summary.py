"""The content of `report.json`, from which the table and the page are drawn."""

from typing import Any

import numpy as np

from muforge.reporting import statistics
from muforge.reporting.outputs import Outputs
from muforge.run_folder import RunFolder

FORMAT = 1
MODELS = ("float", "quantized", "device", "plain")
_COSTS = ("instructions", "cycles", "milliseconds", "ram_bytes", "stack_bytes", "flash_bytes")


def summarise(run: RunFolder, outputs: Outputs) -> dict[str, Any]:
    """Gather a run's results. Whatever was not measured is None."""
    manifest, program = run.manifest, run.read_json("program.json")
    device = run.read_json("device.json") if run.has("verify") else {}
    scores = {name: _score(outputs, name) for name in MODELS if name in outputs.by_model}
    summary = {
        "format": FORMAT,
        "model": manifest["model"],
        "board": device["board"]["name"] if device else manifest["export"]["board"],
        "verdict": ("failed" if device["failures"] else "passed") if device else "not verified",
        "failures": device.get("failures", []),
        "partial": device.get("partial", False),
        "simulated": manifest["simulated"],
        "measured_on": _measured_on(manifest),
        "trials": len(outputs) if not device or "device" in scores else 0,
        "classes": manifest["classes"],
        "accuracy": {name: scores.get(name, {}).get("accuracy") for name in MODELS[:3]},
        "chance": None if outputs.labels is None else statistics.chance_level(outputs.labels),
        "agreement": scores.get("device", {}).get("agreement"),
        "mismatched_trials": len(device["mismatched"]) if device else None,
        "difference": _difference(outputs),
        "cost": device.get("cost", dict.fromkeys(_COSTS))
        | {"macs": sum(layer["macs"] for layer in program["layers"])},
        "device": device.get("board"),
        "link": device.get("link"),
        "stream": device.get("stream"),
        "scores": scores,
        "changed_trials": _changed_trials(outputs, manifest["classes"]),
        "layers": _layers(program["layers"], device.get("layer_counts", [])),
        "quantization": run.read_json("quantization.json") if "float" in scores else None,
    }
    return summary | {"warnings": _warnings(run, summary)}


def _measured_on(manifest: dict[str, Any]) -> str:
    if manifest["origin"] != "trained":
        return str(manifest["measured_on"])
    return "simulated test trials" if manifest["simulated"] else "test trials"


def _score(outputs: Outputs, model: str) -> dict[str, Any]:
    score: dict[str, Any] = dict.fromkeys(("accuracy", "interval", "agreement", "snr_db"))
    if outputs.labels is not None:
        hits = int(outputs.hits(model).sum())
        score["accuracy"] = hits / len(outputs)
        score["interval"] = list(statistics.wilson_interval(hits, len(outputs)))
    if model != "float" and "float" in outputs.by_model:
        score["agreement"] = float(np.mean(outputs.picks(model) == outputs.picks("float")))
        score["snr_db"] = statistics.output_snr_db(
            outputs.by_model["float"], outputs.by_model[model]
        )
    return score


def _difference(outputs: Outputs) -> dict[str, Any] | None:
    """The deployed model's accuracy less float's, trial by trial."""
    if outputs.labels is None or "float" not in outputs.by_model:
        return None
    before, after = outputs.hits("float"), outputs.hits(outputs.deployed)
    gained, lost = int((after & ~before).sum()), int((before & ~after).sum())
    return {
        "accuracy": (gained - lost) / len(outputs),
        "interval": list(statistics.paired_interval(gained, lost, len(outputs))),
        "gained": gained,
        "lost": lost,
    }


def _changed_trials(outputs: Outputs, classes: list[str]) -> list[dict[str, Any]]:
    if "float" not in outputs.by_model:
        return []
    before, after = outputs.picks("float"), outputs.picks(outputs.deployed)
    return [
        {
            "trial": int(outputs.trials[i]),
            "label": None if outputs.labels is None else classes[outputs.labels[i]],
            "float": classes[before[i]],
            "deployed": classes[after[i]],
        }
        for i in np.flatnonzero(before != after)
    ]


def _layers(layers: list[dict[str, Any]], counts: list[int]) -> list[dict[str, Any]]:
    known = len(counts) == len(layers)
    return [layer | {"count": counts[i] if known else None} for i, layer in enumerate(layers)]


def _warnings(run: RunFolder, summary: dict[str, Any]) -> list[str]:
    warnings = []
    if summary["simulated"]:
        warnings.append(
            "The recording is simulated. Its accuracy says nothing about real EEG; "
            "cost and equality hold for any data of this shape."
        )
    if shared := run.manifest["export"]["test_windows_in_calibration"]:
        warnings.append(
            f"{shared} of the windows measured on were also calibration windows, so agreement and "
            "error may look better than they are. Export with other windows as --test."
        )
    if summary["partial"]:
        warnings.append(f"Partial: the device finished only {summary['trials']} trials.")
    board = summary["device"]
    if (
        board
        and not board["emulated"]
        and 0 < (board["clock_hz"] or 0) < (board["full_clock_hz"] or 0)
    ):
        warnings.append("The board's fast clock did not start, so times are of its slow one.")
    interval = summary["scores"].get("float", {}).get("interval")
    if interval and interval[0] <= summary["chance"]:
        warnings.append("The float model is not clearly better than chance on these trials.")
    if run.edited_c() and summary["verdict"] != "failed":
        warnings.append("The files in c/ have been changed. This report is of the earlier ones.")
    return warnings
