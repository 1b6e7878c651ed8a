"""The front end's stages as calls of the kernels in firmware/signal."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from muforge_export.codegen.step import Struct
from muforge_export.errors import ModelError
from muforge_export.graph import Tensor
from muforge_export.stream.code import Code
from muforge_train.frontend import description as d


@dataclass(frozen=True)
class Floats:
    """A C pointer to (rows, columns) of floats. Stages may overwrite it unless it is `kept`."""

    pointer: str
    rows: int
    columns: int
    kept: bool = False


Allocate = Callable[[int], str]  # from a count of floats to a C pointer to room for them


def write_stages(
    code: Code, stages: Sequence[d.Stage], values: Floats, allocate: Allocate
) -> Floats:
    """Write the stages' calls, and return their result."""
    decimation = 1
    for stage in stages:
        if isinstance(stage, d.Decimate):
            decimation *= stage.factor
            code.leave_if(f"ahead % {decimation} != 0")
        elif isinstance(stage, d.Filter):
            _filter(code, stage, values)
        elif isinstance(stage, d.Spatial):
            values = _mix(code, stage, values, allocate)
        elif isinstance(stage, d.Spectrum):
            values = _spectrum(code, stage, values, allocate)
        else:
            target = allocate(values.rows * values.columns) if values.kept else values.pointer
            function, *arguments = _same_shape_call(code, stage, values)
            code.call(function, values.pointer, target, *arguments)
            values = replace(values, pointer=target, kept=False)
    return values


def for_steps(stages: Sequence[d.Stage]) -> list[d.Stage]:
    """Adapt sample stages to `mf_steps`, and join neighbouring filters into one cascade.

    Steps are the signal times 1 - 1/z, so that factor is divided out of the first high-pass.
    """
    joined: list[d.Stage] = []
    for stage in stages:
        last = joined[-1] if joined else None
        if isinstance(stage, d.Filter) and isinstance(last, d.Filter):
            joined[-1] = d.Filter(np.concatenate([last.sos, stage.sos]))
        else:
            joined.append(stage)
    index, highpass = next(
        (index, stage)
        for index, stage in enumerate(joined)
        if isinstance(stage, d.Filter) and stage.zero_at_dc.any()
    )
    sos = highpass.sos.copy()
    section = sos[highpass.zero_at_dc.argmax()]
    section[1:3] = section[0] + section[1], 0
    joined[index] = d.Filter(sos)
    return joined


def write_ending(
    code: Code,
    stages: Sequence[d.Stage],
    values: Floats,
    allocate: Allocate,
    tensor: Tensor,
) -> Callable[[str, int], None]:
    """Write the last stages, and return a function that quantizes their result to `tensor`.

    It takes the C pointer to write to, and the distance between rows there. A final scale and
    clip cost nothing: they become the quantizer's gains and limits.
    """
    if tensor.quantization is None:
        raise ModelError("Streaming needs a network with an integer input. Export it again.")
    stages = list(stages)
    clip = stages.pop() if isinstance(stages[-1], d.Clip) else None
    scale = stages.pop() if isinstance(stages[-1], d.Scale) else None
    values = write_stages(code, stages, values, allocate)
    lines = _lines(scale) if isinstance(scale, d.Scale) else np.tile([1.0, 0.0], (values.rows, 1))
    limit = clip.limit if isinstance(clip, d.Clip) else np.inf
    low, high = tensor.quantize(np.array([-limit, limit])).tolist()
    lines = lines / tensor.quantization.scale + [0, tensor.quantization.zero_point - low + 0.5]
    width = np.dtype(tensor.dtype).itemsize

    def quantize(target: str, pitch: int) -> None:
        shape = (values.rows, values.columns, pitch, width)
        code.call("mf_quantize_rows", values.pointer, target, *shape, _single(lines), low, high)

    return quantize


def _single(values: NDArray[Any]) -> NDArray[np.float32]:
    return values.astype(np.float32)


def _lines(stage: d.Scale) -> d.Array:
    return np.stack([stage.gain, stage.offset], axis=1)


def _same_shape_call(code: Code, stage: d.Stage, values: Floats) -> tuple[Any, ...]:
    """Return a kernel's name, and its arguments after `in` and `out`."""
    shape = (values.rows, values.columns)
    match stage:
        case d.Repair():
            held = code.keep("held", "float32", values.rows)
            return "mf_steps", values.rows, held, float(stage.max_jump_uv)
        case d.Reference():
            return "mf_reference", *shape
        case d.Scale():
            return "mf_scale_rows", *shape, _single(_lines(stage))
        case d.Clip():
            return "mf_clip", *shape, float(stage.limit)
        case d.Log():
            return "mf_log_magnitude", *shape, float(stage.floor)
        case d.Normalize():
            return f"mf_{stage.method}", *(shape if stage.per_row else (1, shape[0] * shape[1]))
    raise ModelError(f"The front end's {type(stage).__name__} stage runs on the host only.")


def _filter(code: Code, stage: d.Filter, values: Floats) -> None:
    b0, b1, b2, _, a1, a2 = stage.sos.T
    in_delta = np.stack([b0, 2 * b0 + b1, b0 + b1 + b2, 2 + a1, 1 + a1 + a2], axis=1)
    state = code.keep(f"filter{len(code.fields)}", "float32", values.rows * len(b0) * 2)
    code.call("mf_sections", values.pointer, values.rows, state, _single(in_delta), len(b0))


def _mix(code: Code, stage: d.Spatial, values: Floats, allocate: Allocate) -> Floats:
    rows = len(stage.matrix)
    target = allocate(rows * values.columns)
    shape = (values.rows, values.columns)
    code.call("mf_mix", values.pointer, target, *shape, _single(stage.matrix), rows)
    return Floats(target, rows, values.columns)


def _spectrum(code: Code, stage: d.Spectrum, values: Floats, allocate: Allocate) -> Floats:
    pairs = np.stack([stage.real, stage.imaginary], axis=-1)
    used = np.asarray(pairs.any(-1))
    firsts, ends = used.argmax(1), used.shape[1] - used[:, ::-1].argmax(1)
    taps = [own[first:end] for own, first, end in zip(pairs, firsts, ends, strict=True)]
    bank = Struct(
        "mf_spectrum_bank",
        {
            "taps": _single(np.concatenate(taps)),
            "counts": (ends - firsts).astype(np.int32),
            "starts": (firsts - stage.pad).astype(np.int32),
            "frequencies": len(taps),
            "columns": stage.columns,
            "step": stage.step,
        },
    )
    rows = values.rows * len(taps)
    target = allocate(rows * stage.columns)
    code.call("mf_spectrum", values.pointer, target, values.rows, values.columns, bank)
    return Floats(target, rows, stage.columns)
