"""Which columns of a spectrum a hop has to compute, when the others only shift."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from muforge_train.frontend import description as d

_COLUMN_BY_COLUMN = (d.Scale, d.Clip, d.Log)


@dataclass(frozen=True)
class SlidingSpectrum:
    """At each hop the image moves by `shift` columns, and those from `first_new` on are computed.

    So are the `edge` first columns, whose filters reach out of the window, when a decision is due.
    Only the newest `steps` of the window are needed.
    """

    shift: int
    first_new: int
    edge: int
    steps: int


def tap_spans(stage: d.Spectrum) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return where each frequency's taps start and end, without the zeros around them."""
    used = (stage.real != 0) | (stage.imaginary != 0)
    return used.argmax(1), used.shape[1] - used[:, ::-1].argmax(1)


def sliding_spectrum(
    front_end: d.FrontEnd, wish: float, tolerance: float
) -> tuple[int, SlidingSpectrum] | None:
    """Return a hop near `wish` at which old columns serve again, if there is one."""
    stage, *later = front_end.window_stages or [None]
    if not isinstance(stage, d.Spectrum) or not all(
        isinstance(s, _COLUMN_BY_COLUMN) for s in later
    ):
        return None
    shift = max(1, round(wish / stage.step))
    hop, steps = shift * stage.step, front_end.output_samples
    firsts, ends = tap_spans(stage)
    start, end = int(firsts.min()) - stage.pad, int(ends.max()) - stage.pad
    edge = max(0, -(start // stage.step))
    first_new = min(stage.columns, (steps - end) // stage.step + 1) - shift
    if abs(hop - wish) > tolerance * wish or first_new <= edge:
        return None
    needed = steps if edge else steps - (first_new * stage.step + start)
    return hop, SlidingSpectrum(shift, first_new, edge, needed)
