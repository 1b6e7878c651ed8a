"""From a float or integer model to a .tflite and C in a run folder."""

import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from muforge.bundles import write_bundle
from muforge.console import say
from muforge.device import Board, build_images, load_board
from muforge.device.program import Program as HarnessProgram
from muforge.device.sketch import SKETCH, write_sketch
from muforge.device.with_state import harness_sources
from muforge.errors import InputError
from muforge.fit import check_fit
from muforge.formats import size
from muforge.manifest import Export, ImportedManifest
from muforge.options import DEFAULT_BOARD, Deciding, Exporting, ExportOptions, OwnModel, PathName
from muforge.run_folder import Draft, RunFolder
from muforge.stages.quantizing import write_tflite
from muforge.stages.source import Source, UserData
from muforge.stages.sources import open_source
from muforge.streaming.feed import PREFIX, Feed, front_end_of
from muforge_export.codegen import Program, generate_c
from muforge_export.graph import TfliteGraph
from muforge_export.stream import StreamOptions, add_stream


def export(source: Any, options: ExportOptions) -> Path:
    return export_model(source, options.out, options, options)


def export_model(source: Any, out: PathName | None, options: Exporting, own: OwnModel) -> Path:
    """Quantize a model, generate its C, and return the run folder."""
    board = load_board(str(options.board or DEFAULT_BOARD))
    given = UserData(
        board, options.calibrate, own.test, own.labels, tuple(own.classes), tuple(own.state)
    )
    with ExitStack() as stack:
        model, run = _open(source, given, out, stack)
        draft = stack.enter_context(_draft(run, model))
        graph = write_tflite(draft, model, options.activations, options.name)
        program = _write_c(draft, model, graph, board, options)
        c_dir = draft.path / "c"
        if options.board is not None:
            with harness_sources(c_dir, options.name, bool(graph.state)) as sources:
                _write_firmware(draft, model, program, board, *sources)
        for kind in options.bundle:
            write_bundle(kind, c_dir, options.name, draft.path / "bundles" / kind, program.ends)
        made = Export(
            board=board.name,
            board_source=_keep_board(draft, board),
            isa=board.isa,
            prefix=options.name,
            activations=options.activations,
            optimize=options.optimize,
            calibration_windows=len(model.windows.calibration),
            test_windows_in_calibration=model.windows.count_test_in_calibration(),
        )
        draft.manifest = replace(draft.manifest, export=made)
    say(
        f"Wrote {run.path / 'model.tflite'} and {run.path / 'c'} with {board.isa} kernels: "
        f"{size(program.constant_bytes)} of constants, an arena of {size(program.arena_bytes)}."
    )
    if board.sketch:
        say(f"Wrote the sketch {run.path / 'firmware' / SKETCH}")
    elif options.board is not None:
        say(f"Wrote {run.path / 'firmware' / board.name}.elf, .hex and .bin")
    for kind in options.bundle:
        say(f"Wrote {run.path / 'bundles' / kind}")
    return run.path


def _open(
    source: Any, given: UserData, out: PathName | None, stack: ExitStack
) -> tuple[Source, RunFolder]:
    """Return the model, and the run that it goes to, which is locked until the stack unwinds."""
    is_run = isinstance(source, str | PathLike) and Path(source).is_dir()
    if is_run and (out is None or Path(out).resolve() == Path(source).resolve()):
        run = stack.enter_context(RunFolder.updating(source))
        return open_source(source, given), run
    model = open_source(source, given)
    path = Path("runs", model.manifest.model) if out is None else out
    run = stack.enter_context(RunFolder.writing(path))
    if run.has("train") and run.manifest.files["train"] != model.manifest.files.get("train"):
        raise InputError(
            f"{run.path} holds a trained model, which this export would replace. "
            "Give --out another folder."
        )
    return model, run


@contextmanager
def _draft(run: RunFolder, model: Source) -> Iterator[Draft]:
    """Start the export with what the run must keep of the model's source."""
    is_there = run.has("train") and model.run and run.path.samefile(model.run.path)
    with run.stage("export", None if is_there else model.manifest) as draft:
        if isinstance(model.manifest, ImportedManifest):
            model.windows.save(draft.path)
            if model.onnx is not None:
                (draft.path / "model.onnx").write_bytes(model.onnx.SerializeToString())
        elif model.run and not is_there:
            draft.copy_stage("train", model.run)
        yield draft


def _write_c(
    draft: Draft, model: Source, graph: TfliteGraph, board: Board, options: Exporting
) -> Program:
    program = generate_c(graph, board.isa, options.name, options.optimize)
    check_fit(program.summary(), board, draft.manifest)

    host_only = "the model came without a front end"
    if model.run and not isinstance(draft.manifest, ImportedManifest):
        front_end = front_end_of(model.run)
        host_only = (
            front_end.host_only_reason
            and f"the front end stays on the host, as {front_end.host_only_reason}"
        )
    if not host_only:
        commands = model.run.trained.commands if model.run else None
        rule = commands.rule if commands else None
        deciding = StreamOptions(options.decide_every, options.smoothing, options.threshold, rule)
        classes = draft.manifest.classes
        program = add_stream(
            program, graph, front_end, classes, board.isa, options.name, deciding, options.optimize
        )
    elif flags := options.given(Deciding):
        raise InputError(
            f"{', '.join(flags)} would need streaming, but {host_only}. "
            "Leave that out, or train with the device recipe."
        )
    draft.write_json("program.json", program.summary(host_only))
    program.write(draft.path / "c")
    return program


def _write_firmware(
    draft: Draft, model: Source, program: Program, board: Board, c_dir: Path, name: str
) -> None:
    """A sketch holds the stream too, as muforge cannot put other firmware on its board."""
    out = draft.path / "firmware"
    if not (board.sketch and program.schedule and model.run):
        build_images(c_dir, name, board, out, len(program.layers))
        return
    tflite = (draft.path / "model.tflite").read_bytes()
    with Feed(c_dir, name, front_end_of(model.run), tflite, program.schedule).sources() as stream:
        network = HarnessProgram(c_dir, name, len(program.layers))
        write_sketch([network, HarnessProgram(stream, PREFIX)], board, out)


def _keep_board(draft: Draft, board: Board) -> str:
    """Return what loads this board again: its name, or a copy of its file within the run."""
    if not board.source.lower().endswith(".toml"):
        return board.source
    (draft.path / "firmware").mkdir(exist_ok=True)
    shutil.copyfile(board.source, draft.path / "firmware" / f"{board.name}.toml")
    return f"firmware/{board.name}.toml"
