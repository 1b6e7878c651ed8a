"""The coefficients of the front end's filters, as mf_sample.h takes them."""

from collections.abc import Sequence

import numpy as np

from muforge_export.codegen.step import CStruct, Value
from muforge_train.frontend import description as d

MOST_BIQUADS = 4  # in one pass, as MF_MOST_BIQUADS
# Of a biquad's denominator at 0 Hz. Below it, the poles are so near 1 as to need powers of z - 1.
_LEAST_FOR_DIRECT_FORM = 0.1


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


def in_delta(sos: d.Array) -> d.Array:
    """Return each biquad's b1, b2, a1 and a2 in powers of z - 1, with its b0 divided out."""
    _, b1, b2 = (sos[:, :3] / sos[:, :1]).T
    a1, a2 = sos[:, 4:].T
    at_dc = 1 + b1 + b2
    return np.stack([2 + b1, at_dc * (abs(at_dc) > 1e-12), 2 + a1, 1 + a1 + a2], axis=1)


def cascades(sos: d.Array) -> list[tuple[CStruct, int]]:
    """Return the `mf_cascade` of each pass, with its number of biquads."""
    biquads: list[Value] = []
    for (b0, b1, b2, _, a1, a2), delta in zip(sos.tolist(), in_delta(sos).tolist(), strict=True):
        direct = delta[-1] >= _LEAST_FOR_DIRECT_FORM
        biquads.append((0, b1 / b0, b2 / b0, a1, a2) if direct else (1, *delta))
    passes = [
        tuple(biquads[start : start + MOST_BIQUADS]) for start in range(0, len(sos), MOST_BIQUADS)
    ]
    # Passes share the gain, of which a long filter has more than single precision can hold.
    gain = np.prod(sos[:, 0])
    shares = [abs(gain) ** (len(own) / len(sos)) for own in passes]
    shares[0] *= np.sign(gain)
    return [
        (CStruct("mf_cascade", {"biquads": len(own), "gain": share, "biquad": own}), len(own))
        for own, share in zip(passes, shares, strict=True)
    ]
