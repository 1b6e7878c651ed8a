"""Add `reset` and `push` to a network's C."""

import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from string import Template

import numpy as np
from msgspec.structs import asdict, replace

from muforge_export.codegen import Program, Schedule
from muforge_export.codegen.constants import literal
from muforge_export.codegen.emit import include_lines, kernel_files
from muforge_export.codegen.header import emit_header
from muforge_export.codegen.memory import round_up
from muforge_export.errors import ModelError
from muforge_export.firmware_files import firmware_dir
from muforge_export.graph import Tensor, TfliteGraph
from muforge_export.stream.code import WORD_BYTES, Code
from muforge_export.stream.decisions import decision_macros, write_watch
from muforge_export.stream.options import StreamOptions
from muforge_export.stream.plan import Plan, plan_stream
from muforge_export.stream.stages import Floats, StageWriter, for_differences, write_ending
from muforge_train.frontend.description import FrontEnd

ARENA_ALIGNMENT = 16
_KERNELS = "mf_stream.h"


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
    code = Code()
    take_sample, window = _take_sample(code, front_end, plan)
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
    headers = sorted({f"{prefix}.h", _KERNELS, "mf_decision.h", *code.pool.headers})
    source = fill_template(
        "stream.c.in",
        prefix,
        includes=include_lines(headers),
        constants="\n".join(code.pool.take_definitions()),
        at_reset="\n    ".join(code.at_reset),
        take_sample=take_sample,
        finish_hop=finish_hop,
    )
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


def fill_template(name: str, prefix: str, **values: object) -> str:
    """Return a template of firmware/signal with its placeholders filled in."""
    template = Template((firmware_dir() / "signal" / name).read_text(encoding="utf-8"))
    return template.substitute(values, prefix=prefix, PREFIX=prefix.upper())


def _check(graph: TfliteGraph, front_end: FrontEnd, classes: Sequence[str]) -> None:
    if not front_end.causal:
        raise ModelError(f"The front end cannot run on the chip: {front_end.host_only_reason}.")
    source, result = graph.tensors[graph.input], graph.tensors[graph.output]
    found, wanted = ([n for n in s if n > 1] for s in (source.shape, front_end.input_shape))
    if found != wanted or result.size != len(classes):
        raise ModelError(
            f"The network maps {source.shape} to {result.shape}, but the front end gives "
            f"{front_end.input_shape} and there are {len(classes)} classes. Train it again."
        )


@dataclass(frozen=True)
class _Window:
    """The field of the state that the sample stages fill, as (rows, steps)."""

    name: str
    dtype: str
    rows: int
    steps: int


def _take_sample(code: Code, front_end: FrontEnd, plan: Plan) -> tuple[str, _Window]:
    """Write one sample's way towards a window: of floats, or the network's input itself."""
    declarations: list[str] = []

    def on_stack(count: int) -> str:
        declarations.append(f"float row{len(declarations)}[{count}];")
        return f"row{len(declarations) - 1}"

    stages, first = for_differences(front_end.sample_stages), plan.parts[0]
    raw = Floats("microvolts", len(front_end.channels), 1, kept=True)
    writer = StageWriter(code, raw, on_stack)
    while stages and stages[0].keeps_channels:
        writer.write([stages.pop(0)])
    write_watch(code, front_end, writer.values.pointer)
    if front_end.window_stages:
        writer.write(stages)
        values = writer.values
        window = _Window("signal", "float32", values.rows, plan.window)
        target, pitch = _newest_column(code, plan, window)
        code.call(_KERNELS, "mf_store_column", values.pointer, target, values.rows, pitch)
    else:
        quantize = write_ending(writer, stages, first.input)
        window = _Window("input", first.input.dtype, first.rows, first.steps)
        quantize(*_newest_column(code, plan, window))
    code.lines[:0] = declarations
    return code.take_body(), window


def _newest_column(code: Code, plan: Plan, window: _Window) -> tuple[str, int]:
    """Return where this step goes, and the distance between rows there.

    A window that is longer than a hop slides only when the hop is complete, which keeps the other
    samples cheap. Until then, the hop's steps wait in `fresh`.
    """
    code.lines.append(f"const int32_t later = (int32_t)(ahead / {plan.decimation});")
    target = code.keep(window.name, window.dtype, window.rows * window.steps)
    if plan.hop < window.steps:
        target = code.keep("fresh", window.dtype, window.rows * plan.hop)
    elif plan.hop > window.steps:
        code.leave_if(f"later >= {window.steps}")
    steps = min(plan.hop, window.steps)
    return f"{target} + {steps - 1} - later", steps


def _finish_hop(code: Code, front_end: FrontEnd, plan: Plan, first: _Window) -> str:
    """Write the parts in turn, each feeding the window of the next. They share the scratch."""
    if plan.hop < first.steps:
        window, element_size = f"state->{first.name}", np.dtype(first.dtype).itemsize
        sizes = (first.steps * element_size, plan.hop * element_size)
        code.call(_KERNELS, "mf_slide_window", window, first.rows, *sizes, "state->fresh")
    *early, (last_name, last) = plan.programs.items()
    needs = [last.arena_bytes]
    window = "state->input"
    for index, (name, program) in enumerate(early, start=1):
        part = plan.parts[index]
        arena = round_up(program.arena_bytes, WORD_BYTES)
        needs.append(arena + program.output_bytes)
        fresh = f"MF_AT(char, scratch, {arena})"
        code.call(f"{name}.h", f"{name}_invoke", window, fresh, "scratch")
        window = code.keep(f"window{index}", part.input.dtype, part.input.size)
        sizes = (part.input.nbytes // part.rows, program.output_bytes // part.rows)
        code.call(_KERNELS, "mf_slide_window", window, part.rows, *sizes, fresh)
    code.leave_if("state->wait != 0")
    if front_end.window_stages:
        needs.append(_window_stages(code, front_end, first, plan.parts[0].input))
    graph = plan.parts[-1].graph
    result = graph.tensors[graph.output]
    output = code.keep("output", result.dtype, result.size)
    code.call(f"{last_name}.h", f"{last_name}_invoke", window, output, "scratch")
    # An array of floats starts at most this far before the next address that suits an arena.
    slack = ARENA_ALIGNMENT - WORD_BYTES
    code.keep("scratch", "float32", round_up(max(needs) + slack, WORD_BYTES) // WORD_BYTES)
    return code.take_body()


def _window_stages(code: Code, front_end: FrontEnd, window: _Window, tensor: Tensor) -> int:
    """Write the way from the window of floats to the network's input; return its scratch bytes."""
    sizes: list[int] = []

    def in_scratch(count: int) -> str:
        sizes.append(count * WORD_BYTES)
        return f"MF_AT(float, scratch, {sum(sizes[:-1])})"

    signal = Floats(f"state->{window.name}", window.rows, window.steps, kept=True)
    quantize = write_ending(StageWriter(code, signal, in_scratch), front_end.window_stages, tensor)
    quantize(code.keep("input", tensor.dtype, tensor.size), front_end.input_shape[-1])
    return sum(sizes)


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
