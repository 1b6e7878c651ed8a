"""Choose the hop, and whether the network runs incrementally or on the whole window."""

from dataclasses import dataclass
from math import prod

from muforge_export.codegen import Program, generate_c
from muforge_export.graph import TfliteGraph
from muforge_export.stream.parts import Cut, Part, find_cuts
from muforge_export.stream.spectra import SlidingSpectrum, sliding_spectrum
from muforge_train.frontend.description import FrontEnd, Spectrum

USUAL_HOPS_S = (0.25, 0.5, 1.0)
# Half of a 64 MHz core, at about 2.5 instructions in all for each multiply-accumulate.
AFFORDABLE_MACS_PER_SECOND = 13e6
# How far a hop may move to suit the network's strides: when left to us, and when asked for.
USUAL_TOLERANCE, ASKED_TOLERANCE = 0.35, 0.1
WORTHWHILE_SHARE = 0.75  # of the whole window's work, for the parts to earn their flash


@dataclass(frozen=True)
class Plan:
    """The network's parts and their C. `window` and `hop` count steps of `decimation` samples."""

    parts: list[Part]
    programs: dict[str, Program]  # by prefix, in the order of `parts`
    window: int
    hop: int
    decimation: int
    sliding: SlidingSpectrum | None = None

    @property
    def incremental(self) -> bool:
        return len(self.parts) > 1


def plan_stream(
    program: Program,
    graph: TfliteGraph,
    front_end: FrontEnd,
    isa: str,
    prefix: str,
    hop_s: float | None,
    optimize: str,
) -> Plan:
    """Return the deepest cut that suits the hop and pays, or else the whole window."""
    decimation = front_end.decimation
    shape = graph.tensors[graph.input].shape
    axis = max(index for index, length in enumerate(shape) if length > 1)
    wish = (hop_s or USUAL_HOPS_S[0]) * front_end.output_sfreq
    tolerance = ASKED_TOLERANCE if hop_s else USUAL_TOLERANCE
    for cut in [] if front_end.window_stages else find_cuts(graph, axis):
        hop = max(1, round(wish / cut.stride)) * cut.stride
        if abs(hop - wish) <= tolerance * wish and _is_small(cut, hop, program):
            parts = cut.parts(hop)
            names = [f"{prefix[:32]}_part{index}" for index in range(len(parts))]
            programs = {
                n: generate_c(p.graph, isa, n, optimize) for n, p in zip(names, parts, strict=True)
            }
            macs = sum(map(_macs, programs.values()))
            if macs <= WORTHWHILE_SHARE * _macs(program) and (
                hop_s or _affords(macs, USUAL_HOPS_S[0])
            ):
                return Plan(parts, programs, cut.used_steps, hop, decimation)
            break
    wish = (hop_s or _usual_hop_s(program, front_end)) * front_end.output_sfreq
    hop, sliding = sliding_spectrum(front_end, wish, tolerance) or (max(1, round(wish)), None)
    whole = Part(graph, axis, hop)
    return Plan([whole], {prefix: program}, front_end.output_samples, hop, decimation, sliding)


def _is_small(cut: Cut, hop: int, whole: Program) -> bool:
    """Whether windows overlap at the cut, and one there takes no more RAM than the whole model."""
    fits = cut.end.nbytes <= whole.input_bytes + whole.arena_bytes
    return fits and hop // cut.stride < cut.end_steps


def _macs(program: Program) -> int:
    return sum(layer.macs for layer in program.layers)


def _affords(macs: float, hop_s: float) -> bool:
    return macs <= AFFORDABLE_MACS_PER_SECOND * hop_s


def _usual_hop_s(program: Program, front_end: FrontEnd) -> float:
    macs = _macs(program)
    for stage in front_end.window_stages:
        if isinstance(stage, Spectrum):
            macs += 2 * prod(front_end.input_shape) * int((stage.real != 0).sum(1).mean())
    return next((hop_s for hop_s in USUAL_HOPS_S if _affords(macs, hop_s)), USUAL_HOPS_S[-1])
