"""The front end's stages as calls of the kernels in firmware/signal."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from muforge_export.codegen.step import CStruct, Value
from muforge_export.graph import Tensor
from muforge_export.stream.adaptation import write_adaptation
from muforge_export.stream.biquads import cascades
from muforge_export.stream.code import WORD_BYTES, Code
from muforge_export.stream.fixed_point import FixedFilter, fixed_lines
from muforge_export.stream.spectra import tap_spans
from muforge_train.frontend import description as d

_ROWS, _SAMPLE, _FIXED = "mf_rows.h", "mf_sample.h", "mf_fixed_point.h"
_Kind = TypeVar("_Kind", bound=d.Stage)


@dataclass(frozen=True)
class Rows:
    """A C pointer to (rows, columns) of floats, or with a `unit` of integers that count in it.

    `columns` may be C, and is at most `room`. Stages may overwrite values that are not `kept`.
    """

    pointer: str
    rows: int
    room: int
    columns: int | str
    kept: bool = False
    unit: float | None = None

    @property
    def shape(self) -> tuple[int, int | str]:
        return self.rows, self.columns


@dataclass
class StageWriter:
    """Writes stages into `code`, one after the other. `values` is their result so far.

    With `fixed`, the first filter is that one. Results lie in the scratch.
    """

    code: Code
    values: Rows
    fixed: FixedFilter | None = None
    decimation: int = 1
    filters: int = 0
    scratch_bytes: int = 0
    _waiting: list[d.Stage] = field(default_factory=list)

    def write(self, stages: Sequence[d.Stage]) -> None:
        self._waiting = list(stages)
        while self._waiting:
            stage = self._waiting.pop(0)
            C_WRITERS[type(stage)](self, stage)

    def take_next(self, kind: type[_Kind]) -> _Kind | None:
        """Return the next stage if it is of this kind, for the caller to write."""
        stage = self._waiting[0] if self._waiting else None
        if not isinstance(stage, kind):
            return None
        del self._waiting[0]
        return stage

    def allocate(self, words: int, ctype: str = "float") -> str:
        pointer = f"MF_AT({ctype}, scratch, {self.scratch_bytes})"
        self.scratch_bytes += words * WORD_BYTES
        self.code.need_scratch(self.scratch_bytes)
        return pointer

    def filter_state(self, words_per_row: int) -> str:
        self.filters += 1
        return self.code.keep(f"filter{self.filters}", "uint32", self.values.rows * words_per_row)

    def decimated(self, factor: int) -> Rows:
        """Return the shape of the values once one column in `factor` is kept, the last too."""
        self.decimation *= factor
        name, every = f"steps_of_{self.decimation}", self.decimation
        if factor == 1:
            return self.values
        self.code.lines.append(
            f"const int32_t {name} = (int32_t)((count + {every - 1}) / {every});"
        )
        return replace(self.values, room=self.values.room // factor, columns=name)

    def floats(self) -> Rows:
        """Return the values, which are first made floats if they are in fixed point."""
        old = self.values
        if old.unit:
            self.code.call(
                _FIXED, "mf_to_floats", old.pointer, f"{old.rows} * {old.columns}", old.unit
            )
            self.values = replace(old, pointer=f"MF_AT(float, {old.pointer}, 0)", unit=None)
        return self.values

    def transform(self, function: str, *arguments: Value) -> None:
        """Call a kernel that keeps the shape, in place if the values may be overwritten."""
        old = self.floats()
        target = self.allocate(old.rows * old.room) if old.kept else old.pointer
        self.code.call(_ROWS, function, old.pointer, target, *arguments)
        self.values = replace(old, pointer=target, kept=False)


# Takes C pointers to read and to write, the number of columns, and the pitch of the rows written.
Quantize = Callable[[str, str, int | str, int], None]


def write_ending(writer: StageWriter, stages: Sequence[d.Stage], tensor: Tensor) -> Quantize:
    """Write the last stages, and return a function that quantizes their result to `tensor`.

    A final scale and clip cost nothing: they become the quantizer's gains and limits.
    """
    assert tensor.quantization is not None
    stages = list(stages)
    clip = stages.pop() if stages and isinstance(stages[-1], d.Clip) else None
    scale = stages.pop() if stages and isinstance(stages[-1], d.Scale) else None
    writer.write(stages)
    rows, unit = writer.values.rows, writer.values.unit
    lines = _lines(scale) if isinstance(scale, d.Scale) else np.tile([1.0, 0.0], (rows, 1))
    limit = clip.limit if isinstance(clip, d.Clip) else np.inf
    low, high = tensor.quantize(np.array([-limit, limit])).tolist()
    lines = lines / tensor.quantization.scale + [0, tensor.quantization.zero_point - low + 0.5]
    fixed = fixed_lines(lines, unit) if unit else None
    values = writer.values if fixed else writer.floats()

    def quantize(source: str, target: str, columns: int | str, pitch: int) -> None:
        element_size = np.dtype(tensor.dtype).itemsize
        places = (source, target, rows, columns, values.columns, pitch, element_size)
        if fixed:
            writer.code.call(
                _FIXED, "mf_fixed_quantize_rows", *places, fixed[0], low, high, fixed[1]
            )
        else:
            writer.code.call(_ROWS, "mf_quantize_rows", *places, _single(lines), low, high)

    return quantize


def write_spectrum(writer: StageWriter, stage: d.Spectrum, offset: int, columns: int) -> None:
    """Write some columns, of which the first lies `offset` steps after the window's first."""
    pairs = np.stack([stage.real, stage.imaginary], axis=-1)
    firsts, ends = tap_spans(stage)
    taps = [own[first:end] for own, first, end in zip(pairs, firsts, ends, strict=True)]
    bank = CStruct(
        "mf_spectrum_bank",
        {
            "taps": _single(np.concatenate(taps)),
            "counts": (ends - firsts).astype(np.int32),
            "starts": (firsts - stage.pad).astype(np.int32),
            "frequencies": len(taps),
            "step": stage.step,
        },
    )
    old = writer.values
    rows = old.rows * len(taps)
    writer.values = Rows(writer.allocate(rows * columns), rows, columns, columns)
    arguments = (old.pointer, writer.values.pointer, *old.shape, bank, offset, columns)
    writer.code.call("mf_spectrum.h", "mf_spectrum", *arguments)


def _single(values: NDArray[Any]) -> NDArray[np.float32]:
    return values.astype(np.float32)


def _lines(stage: d.Scale) -> d.Array:
    return np.stack([stage.gain, stage.offset], axis=1)


def _repair(writer: StageWriter, stage: d.Repair) -> None:
    """One kernel also does the filter and the decimation that follow, as far as it can."""
    code, raw, fixed = writer.code, writer.values, writer.fixed
    mute, following = writer.take_next(d.Mute), writer.take_next(d.Filter)
    sos = following.sos if following else np.array([[1.0, 0, 0, 1, 0, 0]])
    (first, biquads), *others = [(fixed.cascade, len(sos))] if fixed else cascades(sos)
    decimate = None if others else writer.take_next(d.Decimate)
    factor = decimate.factor if decimate else 1
    out = writer.decimated(factor)
    pointer = writer.allocate(out.rows * out.room, "int32_t" if fixed else "float")
    writer.values = replace(out, pointer=pointer, kept=False, unit=fixed.unit_uv if fixed else None)
    code.call(
        *((_FIXED, "mf_fixed_filter_raw") if fixed else (_SAMPLE, "mf_filter_raw")),
        *(raw.pointer, pointer, *out.shape, raw.room, factor),
        *(code.keep("held", "float32", raw.rows), float(stage.max_jump_uv)),
        *(writer.filter_state((3 if fixed else 2) * biquads), first),
    )
    _filter_in_passes(writer, others)
    if mute:
        _mute(writer, mute)


def _mute(writer: StageWriter, stage: d.Mute) -> None:
    pointer, columns = writer.values.pointer, writer.values.columns
    writer.code.lines += [
        f"memset({pointer} + {row} * {columns}, 0, {WORD_BYTES} * (size_t){columns});"
        for row in np.flatnonzero(stage.gain == 0)
    ]


def _filter(writer: StageWriter, stage: d.Filter) -> None:
    _filter_in_passes(writer, cascades(stage.sos))


def _filter_in_passes(writer: StageWriter, passes: Sequence[tuple[CStruct, int]]) -> None:
    for cascade, biquads in passes:
        values, state = writer.floats(), writer.filter_state(2 * biquads)
        writer.code.call(_SAMPLE, "mf_filter", values.pointer, *values.shape, state, cascade)


def _decimate(writer: StageWriter, stage: d.Decimate) -> None:
    values = writer.floats()
    writer.code.call(_SAMPLE, "mf_decimate", values.pointer, *values.shape, stage.factor)
    writer.values = writer.decimated(stage.factor)


def _adapt(writer: StageWriter, stage: d.Adapt) -> None:
    values = writer.floats()
    step = writer.allocate(values.rows)
    write_adaptation(writer.code, stage, values.pointer, values.columns, step)


def _reference(writer: StageWriter, stage: d.Reference) -> None:
    writer.transform("mf_reference", *writer.values.shape)


def _spatial(writer: StageWriter, stage: d.Spatial) -> None:
    old, rows = writer.floats(), len(stage.matrix)
    target = writer.allocate(rows * old.room)
    writer.code.call(_ROWS, "mf_mix", old.pointer, target, *old.shape, _single(stage.matrix), rows)
    writer.values = replace(old, pointer=target, rows=rows, kept=False)


def _scale(writer: StageWriter, stage: d.Scale) -> None:
    writer.transform("mf_scale_rows", *writer.values.shape, _single(_lines(stage)))


def _clip(writer: StageWriter, stage: d.Clip) -> None:
    writer.transform("mf_clip", *writer.values.shape, float(stage.limit))


def _log(writer: StageWriter, stage: d.Log) -> None:
    writer.transform("mf_log_magnitude", *writer.values.shape, float(stage.floor))


def _normalize(writer: StageWriter, stage: d.Normalize) -> None:
    rows, columns = writer.values.rows, writer.values.room
    shape = (rows, columns) if stage.per_row else (1, rows * columns)
    writer.transform(f"mf_{stage.method}", *shape)


def _spectrum(writer: StageWriter, stage: d.Spectrum) -> None:
    write_spectrum(writer, stage, 0, stage.columns)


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
