"""Run the generated C on a device, and hold its bytes against LiteRT's."""

from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import NDArray

from muforge.checkup import require_tools
from muforge.console import progress, say
from muforge.device import (
    Board,
    DeviceError,
    DeviceResult,
    first_differing_layer,
    load_board,
    run_on_device,
)
from muforge.errors import InputError, VerificationError, refusals
from muforge.fit import check_fit
from muforge.reporting.outputs import Outputs
from muforge.run_folder import RunFolder
from muforge.stages.options import VerifyOptions
from muforge.stages.report import report
from muforge.windows import Windows, spread
from muforge_export.tflite.read import read_tflite
from muforge_export.tflite.reference import run_reference


@refusals()
def verify(
    run: str | PathLike[str], *, board: str | PathLike[str] | None = None, **options: Any
) -> dict[str, Any]:
    """Build the run's C as it is on disk, run the test trials on a device, and return the report.

    `board` defaults to the one exported for. `options` are `max_drop`, `trials`, `port`, `probe`,
    `flash` and `stream`. A failure raises `VerificationError`, after the report is written.
    """
    chosen = VerifyOptions(**options)
    folder = RunFolder(run)
    folder.require("export")
    if folder.has("train"):
        folder.require("train")
    target = choose_board(folder, board)
    outputs = Outputs.load(folder)
    if chosen.max_drop is not None and (outputs.labels is None or "float" not in outputs.by_model):
        raise InputError(
            f"--max-drop compares accuracy with the float model's, and {folder.path} lacks labels "
            "or a float model. Export an .onnx file with --test and --labels, or leave it out."
        )

    trials = _run_trials(folder, target, chosen)
    measured = _measurements(trials, target)
    failures = [trials.failure or _mismatch(folder, trials), _edited_c(folder)]
    if not any(failures):
        failures.append(_accuracy_drop(outputs, trials, chosen.max_drop))
        if folder.has("train"):
            measured["stream"] = _verify_stream(folder, target, trials, outputs, chosen)
            failures.append(measured["stream"].get("failure"))
    measured["failures"] = [failure for failure in failures if failure]

    with folder.stage("verify") as draft:
        draft.write_json("device.json", measured)
        np.savez(draft.path / "device.npz", trials=trials.indices, outputs=trials.real_outputs)
    summary = report(folder.path)
    if measured["failures"]:
        raise VerificationError(" ".join(measured["failures"]))
    return summary


@dataclass(frozen=True)
class _Trials:
    """The trials that the device finished, by their index among the test windows."""

    indices: NDArray[np.int64]
    inputs: NDArray[Any]
    real_outputs: NDArray[np.float32]
    wrong: NDArray[np.bool_]
    result: DeviceResult
    asked: int
    failure: str | None


def choose_board(run: RunFolder, board: str | PathLike[str] | None) -> Board:
    """Return the board named, else the one exported for, if the run can be built for it."""
    exported = run.manifest["export"]
    source = exported["board_source"]
    target = load_board(str(board or (run.path / source if source.endswith(".toml") else source)))
    require_tools(emulator=target.emulated)
    check_fit(run.read_json("program.json"), target, run.manifest)
    if target.isa != exported["isa"]:
        say(
            f"The C has {exported['isa']} kernels, and {target.name} is fastest with {target.isa} "
            "ones. To get those, export again with this --board.",
            style="yellow",
        )
    return target


def _run_trials(run: RunFolder, board: Board, chosen: VerifyOptions) -> _Trials:
    tflite = (run.path / "model.tflite").read_bytes()
    graph = read_tflite(tflite)
    windows = Windows.load(run.path).test
    indices = spread(len(windows), chosen.trials)
    inputs = graph.tensors[graph.input].quantize(windows[indices])
    expected = run_reference(tflite, inputs).reshape(len(inputs), -1)

    failure = None
    with progress(f"Trials on {board.name}", len(inputs)) as advance:
        try:
            result = run_on_device(
                run.path / "c",
                run.manifest["export"]["prefix"],
                board,
                inputs,
                profile=True,
                expected=expected,
                on_trial=lambda index, _: advance(index + 1),
                port=chosen.port,
                probe=chosen.probe,
                flash=chosen.flash,
            )
        except DeviceError as error:
            result, failure = error.partial, str(error)
    done = len(result.outputs)
    found = np.frombuffer(b"".join(result.outputs), expected.dtype).reshape(expected[:done].shape)
    wrong = (found.view(np.uint8) != expected[:done].view(np.uint8)).any(axis=1)
    real = graph.tensors[graph.output].dequantize(found)
    return _Trials(indices[:done], inputs[:done], real, wrong, result, len(inputs), failure)


def _measurements(trials: _Trials, board: Board) -> dict[str, Any]:
    result = trials.result
    return {
        "board": {
            "name": board.name,
            "core": board.core,
            "emulated": board.emulated,
            "ram_bytes": board.ram_bytes,
            "flash_bytes": board.flash_bytes,
            "clock_hz": result.clock_hz,
            "full_clock_hz": board.clock_hz,
        },
        "partial": len(trials.indices) < trials.asked,
        "mismatched": trials.indices[trials.wrong].tolist(),
        "cost": {
            "instructions": result.instructions,
            "cycles": result.cycles,
            "milliseconds": result.milliseconds,
            "ram_bytes": result.ram_bytes,
            "stack_bytes": result.stack_bytes,
            "flash_bytes": result.flash_bytes,
        },
        "link": {"resends": result.resends, "resets": result.resets},
        "layer_counts": result.layer_counts,
    }


def _mismatch(run: RunFolder, trials: _Trials) -> str | None:
    """Compare every trial's output, and each layer of one trial: outputs can hide a wrong layer."""
    traced, layers = trials.result.traced_trial or 0, run.read_json("program.json")["layers"]
    index = first_differing_layer(
        (run.path / "model.tflite").read_bytes(),
        trials.inputs[traced],
        [layer["output"] for layer in layers],
        trials.result.layer_checksums,
    )
    if index is None and not trials.wrong.any():
        return None
    share = f"{trials.wrong.sum()} of {len(trials.wrong)}"
    text = f"Mismatch: the device's output differs from LiteRT's in {share} trials."
    if index is not None:
        text += (
            f" In trial {trials.indices[traced]}, the first layer to differ is number {index}, "
            f"{layers[index]['op']}, which gives {layers[index]['output']}."
        )
    return text


def _edited_c(run: RunFolder) -> str | None:
    """No set of trials shows every wrong weight, so C that was changed is never passed."""
    edited = run.edited_c()
    if not edited:
        return None
    return f"{', '.join(edited)} is not what `muforge export` wrote. Export again to restore it."


def _accuracy_drop(outputs: Outputs, trials: _Trials, max_drop: float | None) -> str | None:
    if max_drop is None:
        return None
    measured = outputs.with_device(trials.indices, trials.real_outputs)
    drop = 100 * (measured.hits("float").sum() - measured.hits("device").sum()) / len(measured)
    if drop <= max_drop:
        return None
    return (
        f"Accuracy on the device is {drop:.2f} points below float, and --max-drop allows "
        f"{max_drop:g}. Try `muforge export --activations int16`."
    )


def _verify_stream(
    run: RunFolder, board: Board, trials: _Trials, outputs: Outputs, chosen: VerifyOptions
) -> dict[str, Any]:
    if reason := run.read_json("program.json")["no_stream"]:
        return {"skipped": f"only the network is deployed: {reason}"}
    if not chosen.stream:
        return {"skipped": "--no-stream was given"}
    if not chosen.flash:
        return {"skipped": "it needs firmware of its own, and --no-flash was given"}
    from muforge.streaming import verify_stream

    try:
        return verify_stream(
            run,
            board,
            outputs.by_model["float"],
            network_cost=trials.result.instructions or trials.result.cycles,
            trials=trials.indices,
            port=chosen.port,
            probe=chosen.probe,
        )
    except VerificationError as error:
        return {"skipped": "the device failed", "failure": f"While streaming: {error}"}
