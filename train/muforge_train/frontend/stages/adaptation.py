"""Running alignment: whitening by the covariance of the signal so far, which needs no labels."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from muforge_train.errors import DataError
from muforge_train.frontend.base import Array, Stage
from muforge_train.frontend.draft import Draft, Number, recipe_stage

BLOCK_S = 1.0


class Estimate(NamedTuple):
    """A covariance, and the number of blocks that it stands for."""

    covariance: Array
    blocks: float


@dataclass(frozen=True, eq=False)
class Adapt(Stage):
    """Whiten by the inverse Cholesky factor of a covariance, which starts as training's.

    This factor cancels any change in a channel's gain exactly, and takes no iteration. `apply`
    keeps the starting covariance; a `Follower` updates it after every `block` steps, as the chip
    does. It starts with the weight of `start_blocks`, and remembers `memory_blocks` at the most.
    """

    covariance: Array
    block: int
    start_blocks: float
    memory_blocks: float
    shrinkage: float = 0.1  # the share by which variances are raised, against noise
    most_power: float = 4.0  # a block counts as no stronger than this times the estimate
    least_variance: float = 1e-6  # keeps a dead channel from dividing by zero

    scope = "sample"
    adapts = follows = True

    def apply(self, values: Array) -> Array:
        return self.whitening(self.covariance) @ values

    def adapted(self, windows: Array) -> Self:
        each = windows @ windows.swapaxes(1, 2) / windows.shape[-1]
        typical = np.median(each, axis=0)
        tamed = [self._tamed(own, typical) for own in each.astype(np.float64)]
        return replace(self, covariance=np.mean(tamed, axis=0))

    @property
    def start(self) -> Estimate:
        return Estimate(self.covariance, self.start_blocks)

    def whitening(self, covariance: Array) -> Array:
        raised = np.diag(self.shrinkage * covariance.diagonal() + self.least_variance)
        return np.asarray(np.linalg.inv(np.linalg.cholesky(covariance + raised)))

    def updated(self, estimate: Estimate, block: Array) -> Estimate:
        """Take in one block, as (channels, steps)."""
        newest = self._tamed(block @ block.T / self.block, estimate.covariance)
        blocks = min(estimate.blocks + 1, self.memory_blocks)
        return Estimate(estimate.covariance + (newest - estimate.covariance) / blocks, blocks)

    def _tamed(self, covariance: Array, usual: Array) -> Array:
        power = float(np.mean(covariance.diagonal() / (usual.diagonal() + self.least_variance)))
        return np.asarray(covariance * self.most_power / max(power, self.most_power))


@recipe_stage
def adapt(draft: Draft, *, start_s: Number = 4, memory_s: Number = 300) -> None:
    """Running alignment. Training's covariance counts as `start_s` of the new signal."""
    stages = draft.front_end.stages
    if stages != draft.front_end.channel_stages or not draft.front_end.causal:
        raise DataError("it must come right after a causal high-pass, other filters and resample.")
    block = max(round(BLOCK_S * draft.sfreq), 1)
    unfitted = Adapt(np.zeros(0), block, start_s / BLOCK_S, max(memory_s / BLOCK_S, 1))
    draft.add(unfitted.adapted(draft.windows().astype(np.float64)))
