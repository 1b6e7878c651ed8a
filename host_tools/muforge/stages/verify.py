"""Run the generated C on a device, and hold it against LiteRT's bytes and the float model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from msgspec import convert
from msgspec.structs import replace
from numpy.typing import NDArray

from muforge.console import progress
from muforge.device import (
    Board,
    DeviceError,
    DeviceResult,
    first_differing_layer,
    run_on_device,
)
from muforge.device.with_state import harness_sources, with_resets
from muforge.errors import InputError, VerificationError
from muforge.measurements import (
    BoardFacts,
    DeviceCost,
    LinkFacts,
    Live,
    Measurements,
    StreamOutcome,
    StreamSkipped,
)
from muforge.options import PathName, VerifyOptions
from muforge.records import to_json
from muforge.reporting.outputs import Outputs
from muforge.reporting.verdict import clear_losses, drop_in_points, stored_advice
from muforge.run_folder import RunFolder
from muforge.stages.report import write_report
from muforge.target import choose_board, upload_if_asked
from muforge.windows import Windows, spread
from muforge_export.tflite.read import read_tflite
from muforge_export.tflite.reference import run_reference


def verify(run: PathName, options: VerifyOptions) -> dict[str, Any]:
    """Build the run's C as it is on disk, run the test trials on a device, and report."""
    with RunFolder.updating(run) as folder, folder.restored_on_refusal():
        return _verify(RunFolder.exported(run, "train"), options)


def _verify(folder: RunFolder, options: VerifyOptions) -> dict[str, Any]:
    board = choose_board(folder, options, options.flash)
    outputs = Outputs.load(folder)
    is_labelled = outputs.labels is not None or outputs.targets is not None
    if options.max_drop is not None and not (is_labelled and "float" in outputs.by_model):
        raise InputError(
            f"--max-drop compares accuracy with the float model's, and {folder.path} lacks labels "
            "or a float model. Export an .onnx file with --test and --labels, or leave it out."
        )

    upload_if_asked(folder, options)
    trials = _run_trials(folder, board, options)
    failures = [trials.failure or _mismatch(folder, trials), _edited_c(folder)]
    stream, live = None, None
    if not any(failures):
        failures.append(_worse_than_float(folder, outputs, trials, options.max_drop))
        if folder.has("train"):
            stream, live = _verify_stream(folder, board, trials, outputs, options)
            failures.append(stream.failure)
    measured = _measurements(trials, board, stream, [failure for failure in failures if failure])

    with folder.stage("verify") as draft:
        draft.write_json("device.json", replace(measured, live=live))
        np.savez(draft.path / "device.npz", trials=trials.indices, outputs=trials.real_outputs)
    summary: dict[str, Any] = to_json(write_report(folder))
    if measured.failures:
        raise VerificationError(" ".join(measured.failures))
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


def _run_trials(run: RunFolder, board: Board, options: VerifyOptions) -> _Trials:
    tflite = (run.path / "model.tflite").read_bytes()
    graph = read_tflite(tflite)
    windows, has_state = Windows.load(run.path), bool(graph.state)
    indices = spread(len(windows.test), options.trials)
    indices = np.arange(len(indices)) if has_state else indices  # No call can be left out.
    inputs = graph.input_port.quantize(windows.test[indices])
    expected = run_reference(tflite, inputs, windows.sequence).reshape(len(inputs), -1)

    failure = None
    with (
        harness_sources(run.path / "c", run.export.prefix, has_state) as sources,
        progress(f"Trials on {board.name}", len(inputs)) as advance,
    ):
        try:
            result = run_on_device(
                *sources,
                board,
                with_resets(inputs, windows.sequence) if has_state else inputs,
                stateful=has_state,
                layers=len(run.program.layers),
                expected=expected,
                estimate=1,
                on_trial=lambda index, _: advance(index + 1),
                port=options.port,
                probe=options.probe,
                flash=options.flash,
            )
        except DeviceError as error:
            result, failure = error.partial, str(error)
    done = len(result.outputs)
    found = np.frombuffer(b"".join(result.outputs), expected.dtype).reshape(expected[:done].shape)
    wrong = (found.view(np.uint8) != expected[:done].view(np.uint8)).any(axis=1)
    real = graph.output_port.dequantize(found)
    return _Trials(indices[:done], inputs[:done], real, wrong, result, len(inputs), failure)


def _measurements(
    trials: _Trials, board: Board, stream: StreamOutcome | None, failures: list[str]
) -> Measurements:
    result, known = trials.result, not board.sketch
    cost = convert(result, DeviceCost, from_attributes=True)
    return Measurements(
        board=BoardFacts(
            name=board.name,
            core=board.core if known else None,
            emulated=board.emulated,
            ram_bytes=board.ram_bytes if known else None,
            flash_bytes=board.flash_bytes if known else None,
            clock_hz=result.clock_hz,
            full_clock_hz=board.clock_hz,
        ),
        partial=len(trials.indices) < trials.asked,
        mismatched=trials.indices[trials.wrong].tolist(),
        cost=replace(cost, flash_bytes=cost.flash_bytes or None),
        link=LinkFacts(result.resends, result.resets),
        layer_counts=result.layer_counts,
        stream=stream,
        failures=failures,
    )


def _mismatch(run: RunFolder, trials: _Trials) -> str | None:
    """Compare every trial's output, and each layer of one trial: outputs can hide a wrong layer."""
    traced, layers = trials.result.traced_trial or 0, run.program.layers
    index = first_differing_layer(
        (run.path / "model.tflite").read_bytes(),
        trials.inputs[traced],
        [layer.output for layer in layers],
        trials.result.layer_checksums,
    )
    if index is None and not trials.wrong.any():
        return None
    share = f"{trials.wrong.sum()} of {len(trials.wrong)}"
    text = f"Mismatch: the device's output differs from LiteRT's in {share} trials."
    if index is not None:
        text += (
            f" In trial {trials.indices[traced]}, the first layer to differ is number {index}, "
            f"{layers[index].op}, which gives {layers[index].output}."
        )
    return text


def _edited_c(run: RunFolder) -> str | None:
    """No set of trials shows every wrong weight, so C that was changed is never passed."""
    edited = run.edited_c()
    if not edited:
        return None
    return f"{', '.join(edited)} is not what `muforge export` wrote. Export again to restore it."


def _worse_than_float(
    run: RunFolder, outputs: Outputs, trials: _Trials, max_drop: float | None
) -> str | None:
    if max_drop is None:
        losses = clear_losses(outputs, run.manifest.classes)
        return " ".join([*losses, stored_advice(run)]) if losses else None
    drop = drop_in_points(outputs.with_device(trials.indices, trials.real_outputs))
    if drop <= max_drop:
        return None
    return (
        f"{'Accuracy' if outputs.targets is None else 'R²'} on the device is {drop:.2f} points "
        f"below float, and --max-drop allows {max_drop:g}. {stored_advice(run)}"
    )


def _verify_stream(
    run: RunFolder, board: Board, trials: _Trials, outputs: Outputs, options: VerifyOptions
) -> tuple[StreamOutcome, Live | None]:
    if reason := run.program.no_stream:
        return StreamSkipped(f"only the network is deployed: {reason}"), None
    if not options.stream:
        return StreamSkipped("--no-stream was given"), None
    if not options.flash and not board.sketch:
        return StreamSkipped("it needs firmware of its own, and --no-flash was given"), None
    from muforge.streaming.verify import verify_stream

    try:
        return verify_stream(
            run,
            board,
            outputs.by_model["float"],
            network_cost=trials.result.mean_count,
            trials=trials.indices,
            port=options.port,
            probe=options.probe,
        )
    except VerificationError as error:
        return StreamSkipped("the device failed", f"While streaming: {error}"), None
