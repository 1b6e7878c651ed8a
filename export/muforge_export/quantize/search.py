"""Trying further ways to quantize, while the calibration windows show that one falls short."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from math import inf, log10

import numpy as np

from muforge_export.arrays import Array, Shape, flattened, packed, unpacked
from muforge_export.errors import ModelError
from muforge_export.fidelity import SPOILT, Meaning
from muforge_export.network.evaluate import Trace
from muforge_export.network.layers import FloatGraph
from muforge_export.quantize.attempt import MARGIN_DB, Attempt, Care, quantize_traced, traced
from muforge_export.quantize.calibration import affordable, beyond, checkable, far_larger
from muforge_export.quantize.feature_scales import EndScales, choose_scales, with_scaled_ends
from muforge_export.quantize.mixed_precision import floor_for, is_tiny
from muforge_export.rewrites import simplify
from muforge_export.rewrites.ends import Affine, with_input_in_units, with_output_in_units
from muforge_export.tflite.reference import run_on_reals
from muforge_export.tflite.write import write_tflite

# The ratio of the worst output at which the search ends, unless the network's floor is lower.
_ENOUGH_DB = 26.0
# What a later way must gain. Scales by feature change the header, and the utmost doubles the work.
_GAIN_DB, _COSTLY_GAIN_DB = 1.0, 3.0
# A far larger window has changed its output if its relative error is above this...
_CHANGED = 0.1
# ...and that is accepted only where keeping it would cost the other windows more than this.
_CHANGE_DB = 6.0


@dataclass(frozen=True)
class Form:
    """A network, and the scales of the features that it takes and gives standardised, if any."""

    network: FloatGraph
    of_inputs: EndScales = field(default_factory=dict)
    of_outputs: EndScales = field(default_factory=dict)

    def inputs(self, windows: Array) -> Array:
        """Standardise windows, which have the values of any state after those of the inputs."""
        parts = unpacked(windows, _shapes(self.network, self.network.given))
        for index, scales in self.of_inputs.items():
            parts[index] = scales.standardised(parts[index])
        return packed(parts)

    @property
    def output_gains(self) -> Array:
        """The real size of one unit of each output."""
        gains = [np.ones(shape) for shape in _shapes(self.network, self.network.outputs)]
        for index, scales in self.of_outputs.items():
            gains[index] *= scales.gain
        return np.concatenate([gain.ravel() for gain in gains])


@dataclass(frozen=True)
class Candidate:
    """A quantized form, and how it did on the calibration windows.

    Of the windows that are far larger than the others, some were `left_out` as artefacts, and
    some have `changed` their output. `spoilt` counts wrong answers among all windows.
    """

    form: Form
    attempt: Attempt
    used: int
    left_out: int = 0
    changed: int = 0
    spoilt: int = 0
    worst_db: float = inf

    @property
    def score(self) -> float:
        return self.worst_db - _CHANGE_DB * bool(self.changed)


@dataclass(frozen=True)
class Search:
    """`outputs` are the float model's on the calibration `windows`.

    If the network has state, the windows are its calls, in sequences of `sequence`. Each has its
    inputs' values and then those of the state that the float model had.
    """

    network: FloatGraph
    windows: Array
    outputs: Array
    meaning: Meaning
    activations: str
    sequence: int = 0

    def best(self, usual: Trace, frugal: bool) -> Candidate:
        """Return the first way that is good enough, or else the best.

        The first is the usual way, on the trace of an `ordinary_sample`.
        """
        attempt, count = quantize_traced(usual, self.activations), len(usual.outputs)
        large = far_larger(self.windows)
        if frugal and not large.any():
            return Candidate(Form(self.network), attempt, count)
        best = self._judged(Form(self.network), attempt, count, large)
        enough_db = min(_ENOUGH_DB, floor_for(self.network) - MARGIN_DB)

        def falls_short() -> bool:
            is_poor = best.worst_db < enough_db or best.spoilt > 0
            return best.changed > 0 or (is_poor and not frugal)

        for form in islice(self._forms(usual), 1 if frugal else None):
            for leave_out in (False, True):
                if falls_short():
                    gain_db = _GAIN_DB if form.network is best.form.network else _COSTLY_GAIN_DB
                    best = self._better(best, gain_db, form, leave_out)
            if not falls_short():
                return best
        if frugal or self.activations == "int8":
            return best
        for unclipped in (True, False):
            # A stray window is not worth doubling the work of a large network.
            if best.worst_db < enough_db or (is_tiny(self.network) and falls_short()):
                utmost = {"utmost": True, "unclipped": unclipped}
                best = self._better(best, _COSTLY_GAIN_DB, best.form, leave_out=False, **utmost)
        return best

    def _forms(self, usual: Trace) -> Iterator[Form]:
        """Yield the network as it is, and then with ever more of its ends standardised."""
        yield Form(self.network)
        network = self.network
        inputs = unpacked(self.windows, _shapes(network, network.given))[: len(network.inputs)]
        of_inputs = {i: scales for i, x in enumerate(inputs) if (scales := choose_scales(x))}
        of_outputs, shapes = {}, _shapes(network, network.outputs)
        for index, (columns, meaning) in enumerate(self.meaning.by_output):
            values = self.outputs[:, columns]
            # Firmware may pick a class by comparing the integers, so scores keep one scale.
            are_scores = meaning.probabilities or meaning.are_scores(values)
            if not are_scores and (scales := choose_scales(values.reshape(-1, *shapes[index]))):
                of_outputs[index] = scales
        if of_inputs:
            yield _standardised(usual, of_inputs, {})
        if of_outputs:
            yield _standardised(usual, {}, of_outputs)
        if of_inputs and of_outputs:
            yield _standardised(usual, of_inputs, of_outputs)

    def _better(
        self, best: Candidate, gain_db: float, form: Form, leave_out: bool, **how: bool
    ) -> Candidate:
        """Quantize a form with care, and return that if it beats the best by `gain_db`."""
        inputs = form.inputs(self.windows)
        large, ordinary = far_larger(inputs), ordinary_sample(inputs, form.network)
        if leave_out and not large.any():
            return best
        rare = [] if leave_out else self._rare(inputs, ordinary)
        chosen = np.array([*rare, *ordinary])
        importance = form.output_gains / self._yardstick[chosen] / np.sqrt(self.outputs.shape[1])
        with suppress(ModelError):  # The best so far still stands.
            trace = traced(form.network, inputs[chosen])
            care = Care(importance, inputs[ordinary], **how)
            attempt = quantize_traced(trace, self.activations, care)
            tried = self._judged(form, attempt, len(chosen), large & leave_out)
            if tried.score > best.score + gain_db:
                return tried
        return best

    def _rare(self, inputs: Array, sample: Array) -> list[int]:
        """Return windows that a sample lacks: the far larger ones, and those beyond its range."""
        rare = [*beyond(inputs, self.outputs, sample), *np.flatnonzero(far_larger(inputs))]
        return [i for i in dict.fromkeys(rare) if i not in sample][: max(len(sample) // 2, 4)]

    @cached_property
    def _yardstick(self) -> Array:
        return self.meaning.yardstick(self.outputs)

    @cached_property
    def _checked(self) -> tuple[Array, Array]:
        """The windows that LiteRT runs, and the share of all windows that each stands for."""
        sample = checkable(len(self.windows), self.network)
        rare = self._rare(self.windows, sample)
        if self.network.state:  # Errors build up, so LiteRT must carry its own from the start.
            sample, rare = np.arange(len(sample)), []
        shares = [1 / len(sample)] * len(sample) + [1 / len(self.windows)] * len(rare)
        return np.array([*sample, *rare]), np.array(shares)

    def _judged(self, form: Form, attempt: Attempt, used: int, left_out: Array) -> Candidate:
        graph = with_scaled_ends(attempt.measured.graph, form.of_inputs, form.of_outputs)
        (checked, shares), found = self._checked, self.outputs.copy()
        inputs = flattened(self.windows[checked])[:, : graph.input_port.size]
        found[checked] = run_on_reals(write_tflite(graph), inputs, self.sequence)
        errors = self.meaning.relative_errors(self.outputs, found)
        worst = errors.max(axis=1)
        large = far_larger(self.windows) | far_larger(form.inputs(self.windows))
        changed = worst > _CHANGED
        if self.meaning.task == "classification":
            before, after = (self.meaning.picks(x, self.outputs) for x in (self.outputs, found))
            changed = (changed & (before != after)) | (worst > SPOILT)
        return Candidate(
            form,
            attempt,
            used,
            left_out=int(left_out.sum()),
            changed=int((changed & large).sum()),
            spoilt=int((worst > SPOILT).sum()),
            worst_db=-10 * log10(float((shares @ np.square(errors[checked])).max()) + 1e-12),
        )


def ordinary_sample(windows: Array, network: FloatGraph) -> Array:
    """Return the indices of a sample of the windows that are not far larger than the others."""
    return affordable(np.flatnonzero(~far_larger(windows)), network)


def _shapes(network: FloatGraph, names: Sequence[str]) -> list[Shape]:
    return [network.layers[name].shape for name in names]


def _standardised(trace: Trace, of_inputs: EndScales, of_outputs: EndScales) -> Form:
    wanted = {i: Affine(1 / s.gain, -s.offset / s.gain) for i, s in of_outputs.items()}
    network = with_output_in_units(trace, wanted)
    for index, scales in of_inputs.items():
        network = with_input_in_units(network, Affine(scales.gain, scales.offset), index)
    return Form(simplify(network), of_inputs, of_outputs)
