"""The front end's stages as calls of the kernels in firmware/signal."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from muforge_export.codegen.step import CStruct, Value
from muforge_export.errors import ModelError
from muforge_export.graph import Tensor
from muforge_export.stream.adaptation import write_adaptation
from muforge_export.stream.code import Code
from muforge_train.frontend import description as d

_ROWS, _SAMPLE = "mf_rows.h", "mf_sample.h"


@dataclass(frozen=True)
class Floats:
    """A C pointer to (rows, columns) of floats. Stages may overwrite it unless it is `kept`."""

    pointer: str
    rows: int
    columns: int
    kept: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.columns


Allocate = Callable[[int], str]  # from a count of floats to a C pointer to room for them


@dataclass
class StageWriter:
    """Writes stages into `code`, one after the other. `values` is their result so far."""

    code: Code
    values: Floats
    allocate: Allocate
    decimation: int = 1

    def write(self, stages: Sequence[d.Stage]) -> None:
        for stage in stages:
            C_WRITERS[type(stage)](self, stage)

    def transform(self, header: str, function: str, *arguments: Value) -> None:
        """Call a kernel that keeps the shape, in place if the values may be overwritten."""
        old = self.values
        target = self.allocate(old.rows * old.columns) if old.kept else old.pointer
        self.code.call(header, function, old.pointer, target, *arguments)
        self.values = Floats(target, old.rows, old.columns)

    def reshape(
        self, shape: tuple[int, int], header: str, function: str, *arguments: Value
    ) -> None:
        """Call a kernel whose result has another shape, and so needs room of its own."""
        old, self.values = self.values, Floats(self.allocate(shape[0] * shape[1]), *shape)
        self.code.call(header, function, old.pointer, self.values.pointer, *old.shape, *arguments)


def for_differences(stages: Sequence[d.Stage]) -> list[d.Stage]:
    """Adapt sample stages to `mf_first_difference`, and join neighbouring filters into one cascade.

    Differences are the signal times 1 - 1/z, so that factor is divided out of the first high-pass.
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
    biquad = sos[highpass.zero_at_dc.argmax()]
    biquad[1:3] = biquad[0] + biquad[1], 0
    joined[index] = d.Filter(sos)
    return joined


def write_ending(
    writer: StageWriter, stages: Sequence[d.Stage], tensor: Tensor
) -> Callable[[str, int], None]:
    """Write the last stages, and return a function that quantizes their result to `tensor`.

    It takes the C pointer to write to, and the distance between rows there. A final scale and
    clip cost nothing: they become the quantizer's gains and limits.
    """
    if tensor.quantization is None:
        raise ModelError("Streaming needs a network with an integer input. Export it again.")
    stages = list(stages)
    clip = stages.pop() if stages and isinstance(stages[-1], d.Clip) else None
    scale = stages.pop() if stages and isinstance(stages[-1], d.Scale) else None
    writer.write(stages)
    values = writer.values
    lines = _lines(scale) if isinstance(scale, d.Scale) else np.tile([1.0, 0.0], (values.rows, 1))
    limit = clip.limit if isinstance(clip, d.Clip) else np.inf
    low, high = tensor.quantize(np.array([-limit, limit])).tolist()
    lines = lines / tensor.quantization.scale + [0, tensor.quantization.zero_point - low + 0.5]

    def quantize(target: str, pitch: int) -> None:
        sizes = (*values.shape, pitch, np.dtype(tensor.dtype).itemsize)
        arguments = (values.pointer, target, *sizes, _single(lines), low, high)
        writer.code.call(_ROWS, "mf_quantize_rows", *arguments)

    return quantize


def _single(values: NDArray[Any]) -> NDArray[np.float32]:
    return values.astype(np.float32)


def _lines(stage: d.Scale) -> d.Array:
    return np.stack([stage.gain, stage.offset], axis=1)


def _repair(writer: StageWriter, stage: d.Repair) -> None:
    rows = writer.values.rows
    held = writer.code.keep("held", "float32", rows)
    writer.transform(_SAMPLE, "mf_first_difference", rows, held, float(stage.max_jump_uv))


def _mute(writer: StageWriter, stage: d.Mute) -> None:
    rows = np.flatnonzero(stage.gain == 0)
    writer.code.lines += [f"{writer.values.pointer}[{row}] = 0.0f;" for row in rows]


def _filter(writer: StageWriter, stage: d.Filter) -> None:
    code, values = writer.code, writer.values
    b0, b1, b2, _, a1, a2 = stage.sos.T
    in_delta = np.stack([b0, 2 * b0 + b1, b0 + b1 + b2, 2 + a1, 1 + a1 + a2], axis=1)
    state = code.keep(f"filter{len(code.fields)}", "float32", values.rows * len(b0) * 2)
    code.call(_SAMPLE, "mf_biquads", values.pointer, values.rows, state, _single(in_delta), len(b0))


def _decimate(writer: StageWriter, stage: d.Decimate) -> None:
    writer.decimation *= stage.factor
    writer.code.leave_if(f"ahead % {writer.decimation} != 0")


def _adapt(writer: StageWriter, stage: d.Adapt) -> None:
    write_adaptation(writer.code, stage, writer.values.pointer)


def _reference(writer: StageWriter, stage: d.Reference) -> None:
    writer.transform(_ROWS, "mf_reference", *writer.values.shape)


def _spatial(writer: StageWriter, stage: d.Spatial) -> None:
    rows = len(stage.matrix)
    writer.reshape((rows, writer.values.columns), _ROWS, "mf_mix", _single(stage.matrix), rows)


def _scale(writer: StageWriter, stage: d.Scale) -> None:
    writer.transform(_ROWS, "mf_scale_rows", *writer.values.shape, _single(_lines(stage)))


def _clip(writer: StageWriter, stage: d.Clip) -> None:
    writer.transform(_ROWS, "mf_clip", *writer.values.shape, float(stage.limit))


def _log(writer: StageWriter, stage: d.Log) -> None:
    writer.transform(_ROWS, "mf_log_magnitude", *writer.values.shape, float(stage.floor))


def _normalize(writer: StageWriter, stage: d.Normalize) -> None:
    rows, columns = writer.values.shape
    shape = (rows, columns) if stage.per_row else (1, rows * columns)
    writer.transform(_ROWS, f"mf_{stage.method}", *shape)


def _spectrum(writer: StageWriter, stage: d.Spectrum) -> None:
    pairs = np.stack([stage.real, stage.imaginary], axis=-1)
    used = np.asarray(pairs.any(-1))
    firsts, ends = used.argmax(1), used.shape[1] - used[:, ::-1].argmax(1)
    taps = [own[first:end] for own, first, end in zip(pairs, firsts, ends, strict=True)]
    bank = CStruct(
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
    shape = (writer.values.rows * len(taps), stage.columns)
    writer.reshape(shape, "mf_spectrum.h", "mf_spectrum", bank)


# A stage that is not here says in its `host_only` why.
C_WRITERS: dict[type[d.Stage], Callable[[StageWriter, Any], None]] = {
    d.Repair: _repair,
    d.Mute: _mute,
    d.Filter: _filter,
    d.Decimate: _decimate,
    d.Adapt: _adapt,
    d.Reference: _reference,
    d.Spatial: _spatial,
    d.Scale: _scale,
    d.Clip: _clip,
    d.Log: _log,
    d.Normalize: _normalize,
    d.Spectrum: _spectrum,
}
