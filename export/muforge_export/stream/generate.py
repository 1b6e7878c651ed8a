"""Add `reset` and `push` to a network's C."""

import re
import textwrap
from collections.abc import Sequence

import numpy as np
from msgspec.structs import asdict, replace

from muforge_export.codegen import Program, Schedule
from muforge_export.codegen.constants import ConstantPool, literal
from muforge_export.codegen.emit import include_lines, kernel_files
from muforge_export.codegen.header import emit_header
from muforge_export.codegen.memory import round_up
from muforge_export.errors import ModelError
from muforge_export.graph import TfliteGraph
from muforge_export.stream.blocks import Window, block_samples, write_blocks
from muforge_export.stream.code import WORD_BYTES, Code, fill_template
from muforge_export.stream.decisions import decision_macros
from muforge_export.stream.options import StreamOptions
from muforge_export.stream.plan import Plan, plan_stream
from muforge_export.stream.stages import Rows, StageWriter, write_ending, write_spectrum
from muforge_train.frontend.description import FrontEnd, Spectrum

ARENA_ALIGNMENT = 16
_KERNELS = "mf_stream.h"
_NOT_DUE = "state->wait != 0"


def add_stream(
    program: Program,
    graph: TfliteGraph,
    front_end: FrontEnd,
    classes: Sequence[str],
    isa: str = "portable",
    prefix: str = "model",
    options: StreamOptions | None = None,
    optimize: str = "speed",
) -> Program:
    """Return `program`, the C of `graph`, with the files and declarations that stream into it."""
    options = options or StreamOptions()
    _check(graph, front_end, classes)
    plan = plan_stream(program, graph, front_end, isa, prefix, options.hop_s, optimize)
    code, block = Code(), block_samples(front_end, plan, optimize)
    blocks, window, has_fixed_point = write_blocks(code, front_end, plan, block, prefix)
    code.pool = ConstantPool("window")
    finish_hop = _finish_hop(code, front_end, plan, window)
    if options.commands:
        code.keep("evidence", "float32", len(classes))
        code.keep("latch", "int32", 2)
    schedule = Schedule(
        window_samples=plan.window * plan.decimation,
        hop_samples=plan.hop * plan.decimation,
        incremental=plan.incremental,
        state_bytes=code.field_bytes + WORD_BYTES * (2 + len(classes)),
    )
    declarations = _declarations(code, front_end, classes, prefix, options, schedule)
    headers = sorted({f"{prefix}.h", _KERNELS, "mf_decision.h", *code.headers})
    source = fill_template(
        "stream.c.in",
        prefix,
        includes=include_lines(headers),
        block_samples=block,
        front_end=blocks,
        constants=code.take_constants(),
        at_reset="\n    ".join(code.at_reset),
        finish_hop=finish_hop,
    )
    if has_fixed_point:
        declarations += fill_template("fixed_point.h.in", prefix)
    for name, values in code.extras.items():
        declarations += fill_template(f"{name}.h.in", prefix, **values)
        source += fill_template(f"{name}.c.in", prefix, **values)
    files = dict(program.files)
    for part in plan.programs.values():
        files |= part.files
    files |= kernel_files(header for header in headers if header not in files)
    files[f"{prefix}.h"] = emit_header(graph, prefix, program.arena_bytes, declarations)
    files[f"{prefix}_stream.c"] = source
    return replace(program, files=files, schedule=schedule)


def _declarations(
    code: Code,
    front_end: FrontEnd,
    classes: Sequence[str],
    prefix: str,
    options: StreamOptions,
    schedule: Schedule,
) -> str:
    """Return what streaming adds to the model's header."""
    hop_s = schedule.hop_samples / front_end.sfreq
    return fill_template(
        "stream.h.in",
        prefix,
        **{name: int(value) for name, value in asdict(schedule).items()},
        sfreq=literal(float(front_end.sfreq)),
        channels=len(front_end.channels),
        channel_names=_string_list(front_end.channels),
        classes=len(classes),
        class_names=_string_list(classes),
        **decision_macros(options, hop_s),
        fields=code.declarations(),
    )


def _check(graph: TfliteGraph, front_end: FrontEnd, classes: Sequence[str]) -> None:
    if not front_end.causal:
        raise ModelError(f"The front end cannot run on the chip: {front_end.host_only_reason}.")
    source, result = graph.tensors[graph.input], graph.tensors[graph.output]
    if source.quantization is None:
        raise ModelError("Streaming needs a network with an integer input. Export it again.")
    found, wanted = ([n for n in s if n > 1] for s in (source.shape, front_end.input_shape))
    if found != wanted or result.size != len(classes):
        raise ModelError(
            f"The network maps {source.shape} to {result.shape}, but the front end gives "
            f"{front_end.input_shape} and there are {len(classes)} classes. Train it again."
        )


def _finish_hop(code: Code, front_end: FrontEnd, plan: Plan, first: Window) -> str:
    """Write the parts in turn, each feeding the window of the next. They share the scratch."""
    if plan.hop < first.steps:
        window, element_size = f"state->{first.name}", np.dtype(first.dtype).itemsize
        sizes = (first.steps * element_size, plan.hop * element_size)
        code.call(_KERNELS, "mf_slide_window", window, first.rows, *sizes, "state->fresh")
    *early, (last_name, last) = plan.programs.items()
    code.need_scratch(last.arena_bytes)
    window = "state->input"
    for index, (name, program) in enumerate(early, start=1):
        part = plan.parts[index]
        arena = round_up(program.arena_bytes, WORD_BYTES)
        code.need_scratch(arena + program.output_bytes)
        fresh = f"MF_AT(char, scratch, {arena})"
        code.call(f"{name}.h", f"{name}_invoke", window, fresh, "scratch")
        window = code.keep(f"window{index}", part.input.dtype, part.input.size)
        sizes = (part.input.nbytes // part.rows, program.output_bytes // part.rows)
        code.call(_KERNELS, "mf_slide_window", window, part.rows, *sizes, fresh)
    if front_end.window_stages:
        _window_stages(code, front_end, plan, first)
    else:
        code.leave_if(_NOT_DUE)
    graph = plan.parts[-1].graph
    result = graph.tensors[graph.output]
    output = code.keep("output", result.dtype, result.size)
    code.call(f"{last_name}.h", f"{last_name}_invoke", window, output, "scratch")
    # An array of floats starts at most this far before the next address that suits an arena.
    slack = ARENA_ALIGNMENT - WORD_BYTES
    code.keep("scratch", "float32", round_up(code.scratch_bytes + slack, WORD_BYTES) // WORD_BYTES)
    return code.take_body()


def _window_stages(code: Code, front_end: FrontEnd, plan: Plan, window: Window) -> None:
    """Write the way from the window of floats to the network's input.

    What follows it runs only when a decision is due.
    """
    tensor, columns, sliding = plan.parts[0].input, front_end.input_shape[-1], plan.sliding
    signal = Rows(f"state->{window.name}", window.rows, window.steps, window.steps, kept=True)
    image = code.keep("input", tensor.dtype, tensor.size)

    def write_columns(first: int, end: int) -> None:
        writer, stages = StageWriter(code, signal), list(front_end.window_stages)
        if sliding and isinstance(spectrum := stages.pop(0), Spectrum):
            offset = first * spectrum.step - (plan.window - window.steps)
            write_spectrum(writer, spectrum, offset, end - first)
        quantize = write_ending(writer, stages, tensor)
        quantize(writer.values.pointer, f"{image} + {first}", end - first, columns)

    if sliding:
        element_size = np.dtype(tensor.dtype).itemsize
        sizes = (tensor.size // columns, columns * element_size, sliding.shift * element_size)
        code.call(_KERNELS, "mf_shift_window", image, *sizes)
        write_columns(sliding.first_new, columns)
    code.leave_if(_NOT_DUE)
    if end := sliding.edge if sliding else columns:
        write_columns(0, end)


def _string_list(names: Sequence[str]) -> str:
    """Return an initializer of C strings. Every byte that C could misread is an octal escape."""
    strings = [
        re.sub(
            rb"[^A-Za-z0-9 _.,:+()#-]", lambda m: b"\\%03o" % m[0][0], name.encode(errors="replace")
        )
        for name in names
    ]
    # Spaces within names are hidden from the wrapping, which may only break between strings.
    items = ", ".join(f'"{string.decode()}"'.replace(" ", "\0") for string in strings)
    lines = textwrap.wrap(f"{{{items}}}", 92, break_long_words=False, break_on_hyphens=False)
    return "".join(f"\\\n    {line} " for line in lines).rstrip().replace("\0", " ")
