"""From a float or integer model to a .tflite and C in a run folder."""

import shutil
from collections.abc import Sequence
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from muforge.bundles import write_bundle
from muforge.console import say
from muforge.device import Board, build_images, load_board
from muforge.errors import InputError, refusals
from muforge.fit import check_fit
from muforge.reporting.formats import size
from muforge.run_folder import Draft, RunFolder
from muforge.stages.options import DEFAULT_BOARD, ExportOptions
from muforge.stages.sources import Source, UserData, open_source
from muforge.windows import ArraySource, Windows
from muforge_export.codegen import Program, generate_c
from muforge_export.graph import TfliteGraph
from muforge_export.stream import StreamOptions, add_stream
from muforge_export.tflite.read import read_tflite
from muforge_export.tflite.reference import run_reference
from muforge_train.frontend.description import FrontEnd


@refusals()
def export(
    source: Any,
    *,
    out: str | PathLike[str] | None = None,
    board: str | PathLike[str] | None = None,
    calibrate: ArraySource | None = None,
    test: ArraySource | None = None,
    labels: ArraySource | None = None,
    classes: str | Sequence[str] = (),
    **options: Any,
) -> Path:
    """Quantize a model, generate its C, and return the run folder.

    `source` is a run folder, a .onnx, .tflite or .keras file, or a `torch.nn.Module`. `calibrate`,
    `test` and `labels` are .npy files or arrays. `options` are `name`, `activations`, `bundle`,
    `decide_every`, `smoothing` and `threshold`, as on the command line.
    """
    chosen = ExportOptions(**options)
    target = load_board(DEFAULT_BOARD if board is None else str(board))
    names = classes.split(",") if isinstance(classes, str) else classes
    given = UserData(
        calibrate, test, labels, tuple(str(name).strip() for name in names if name != "")
    )
    model = open_source(source, given)
    run = _destination(source, model, out)
    imported = model.facts["origin"] != "trained"

    with run.stage("export", new_model=imported) as draft:
        if imported:
            _keep_source(draft, model)
        graph = _write_tflite(draft, model, chosen.activations)
        program = _write_c(draft, run, model, graph, target, chosen)
        if board is not None:
            build_images(draft.path / "c", chosen.name, target, draft.path / "firmware")
        for kind in chosen.bundles:
            write_bundle(kind, draft.path / "c", chosen.name, draft.path / "bundles" / kind)
        draft.facts["export"] = {
            "board": target.name,
            "board_source": _keep_board(draft, target),
            "isa": target.isa,
            "prefix": chosen.name,
            "activations": chosen.activations,
            "calibration_windows": len(model.windows.calibration),
            "test_windows_in_calibration": model.windows.count_test_in_calibration(),
        }
    say(
        f"Wrote {run.path / 'model.tflite'} and {run.path / 'c'} with {target.isa} kernels: "
        f"{size(program.constant_bytes)} of constants, an arena of {size(program.arena_bytes)}."
    )
    if board is not None:
        say(f"Wrote {run.path / 'firmware' / target.name}.elf, .hex and .bin")
    for kind in chosen.bundles:
        say(f"Wrote {run.path / 'bundles' / kind}")
    return run.path


def _destination(source: Any, model: Source, out: str | PathLike[str] | None) -> RunFolder:
    is_run = isinstance(source, str | PathLike) and Path(source).is_dir()
    if is_run and (out is None or Path(out).resolve() == Path(source).resolve()):
        return RunFolder(source)
    run = RunFolder(Path("runs", model.facts["model"]) if out is None else out)
    run.check_writable()
    trained_files = model.facts.get("files", {}).get("train")
    if run.has("train") and run.manifest["files"]["train"] != trained_files:
        raise InputError(
            f"{run.path} holds a trained model, which this export would replace. "
            "Give --out another folder."
        )
    if trained_files:
        with run.stage("train", new_model=True) as draft:
            draft.facts |= _model_facts(model)
            for name in trained_files:
                shutil.copyfile(Path(source, name), draft.path / name)
    return run


def _model_facts(model: Source) -> dict[str, Any]:
    return {key: value for key, value in model.facts.items() if key not in ("files", "export")}


def _keep_source(draft: Draft, model: Source) -> None:
    draft.facts |= _model_facts(model)
    model.windows.save(draft.path)
    if model.onnx is not None:
        (draft.path / "model.onnx").write_bytes(model.onnx.SerializeToString())


def _write_tflite(draft: Draft, model: Source, activations: str) -> TfliteGraph:
    """Write the .tflite, and the test windows' outputs from every model that runs on the host."""
    windows, tflite = model.windows, model.tflite
    outputs: dict[str, Any] = {}
    if tflite is None:
        from muforge_export.onnx_import import run_float
        from muforge_export.quantize import quantize_onnx

        say(f"Quantizing on {len(windows.calibration)} calibration windows.")
        quantized = quantize_onnx(model.onnx, windows.calibration, activations)
        draft.write_json("quantization.json", quantized.to_json())
        tflite = quantized.tflite
        outputs["float"] = run_float(model.onnx, windows.test).reshape(len(windows.test), -1)
        outputs["plain"] = _real_outputs(quantized.plain_tflite, windows)
    elif activations != "auto":
        raise InputError("--activations applies to ONNX and PyTorch models only. Leave it out.")
    (draft.path / "model.tflite").write_bytes(tflite)
    np.savez(draft.path / "outputs.npz", quantized=_real_outputs(tflite, windows), **outputs)
    return read_tflite(tflite)


def _real_outputs(tflite: bytes, windows: Windows) -> Any:
    graph = read_tflite(tflite)
    outputs = run_reference(tflite, graph.tensors[graph.input].quantize(windows.test))
    return graph.tensors[graph.output].dequantize(outputs).reshape(len(outputs), -1)


def _write_c(
    draft: Draft,
    run: RunFolder,
    model: Source,
    graph: TfliteGraph,
    board: Board,
    chosen: ExportOptions,
) -> Program:
    program = generate_c(graph, board.isa, chosen.name)
    summary = {key: value for key, value in asdict(program).items() if key != "files"}
    check_fit(summary, board, model.facts)

    host_only = "the model came without a front end"
    if model.facts["origin"] == "trained":
        front_end = FrontEnd.from_json((run.path / "frontend.json").read_text(encoding="utf-8"))
        host_only = (
            front_end.host_only_reason
            and f"the front end stays on the host, as {front_end.host_only_reason}"
        )
    if not host_only:
        classes = model.facts["classes"]
        program = add_stream(
            program, graph, front_end, classes, board.isa, chosen.name, chosen.stream
        )
    elif chosen.stream != StreamOptions():
        raise InputError(
            f"--decide-every, --smoothing and --threshold need streaming, but {host_only}. "
            "Leave them out, or train with the device recipe."
        )
    draft.write_json("program.json", summary | {"no_stream": host_only})
    program.write(draft.path / "c")
    return program


def _keep_board(draft: Draft, board: Board) -> str:
    """Return what loads this board again: its name, or a copy of its file within the run."""
    if not board.source.lower().endswith(".toml"):
        return board.source
    (draft.path / "firmware").mkdir(exist_ok=True)
    shutil.copyfile(board.source, draft.path / "firmware" / f"{board.name}.toml")
    return f"firmware/{board.name}.toml"
