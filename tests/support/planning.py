"""Plans that the exporter would seldom choose for small graphs, so that tests reach them."""

from contextlib import contextmanager
from unittest.mock import patch

import numpy as np

from muforge_export.codegen import step
from muforge_export.codegen.conv import dsp, fusion, lower
from muforge_export.codegen.conv.kernels import choose_kernel
from muforge_export.codegen.conv.tiles import Fusion


@contextmanager
def random_plans(seed):
    """Fuse whatever can be, in tiles of random lengths, and take Winograd's form wherever valid."""
    rng = np.random.default_rng(seed)

    def plan(run, target, memory, joinable):
        cuts = [fusion._link(run[: fusion.MOST_LAYERS], by_rows) for by_rows in (True, False)]
        layers = max(cuts[:: rng.choice([1, -1])], key=len)
        if len(layers) < 2:
            return None
        lines = [int(rng.choice([1, 2, 3, 8]))]
        for reader in layers[:0:-1]:
            lines.insert(
                0, lines[0] * reader.axis.stride if rng.integers(4) else int(rng.integers(1, 9))
            )
        kernels = [
            choose_kernel(layer.conv, target, layer.positions(count), layer.by_rows)
            for layer, count in zip(layers, lines, strict=True)
        ]
        return Fusion(layers, kernels, lines, joinable and fusion._can_join(layers, run))

    with (
        patch.object(lower, "plan_fusion", plan),
        patch.object(step, "_MOST_BUSY_WEIGHTS", 10**9),
        patch.multiple(dsp, _LEAST_WINOGRAD_GAIN=-0.2, _LEAST_CYCLES_PER_BYTE=-np.inf),
    ):
        yield
