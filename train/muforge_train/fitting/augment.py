"""Batches of new trials, made from the training trials."""

import torch
from torch import Tensor
from torch.nn import functional

from muforge_train.decoders.base import Signal
from muforge_train.recipes import Training

_UNEQUAL = 1.25  # the ratio of the commonest class to the rarest, from which they are weighted


def are_unequal(labels: Tensor) -> bool:
    counts = labels.bincount()
    counts = counts[counts > 0]
    return len(counts) > 0 and bool(counts.max() > _UNEQUAL * counts.min())


def evened(labels: Tensor) -> Tensor:
    """Return as many trial numbers as there are trials, with every class equally often.

    A rare class's trials repeat, and a common one's last trials are left out.
    """
    members = [torch.nonzero(labels == label)[:, 0] for label in sorted(set(labels.tolist()))]
    turns = torch.arange(-(-len(labels) // len(members)))
    return torch.stack([own[turns % len(own)] for own in members], dim=1).ravel()[: len(labels)]


class Batches:
    """Training windows, drawn with the recipe's augmentation from PyTorch's CPU generator.

    Segment recombination cuts a trial into pieces in time, and takes each piece from a random
    trial of the same class. Each piece is also shifted by itself, so that a network cannot learn
    a trial's waveform by heart.
    """

    def __init__(self, windows: Tensor, labels: Tensor, signal: Signal, training: Training) -> None:
        self.labels, self.signal, self.training = labels, signal, training
        self.samples = windows.shape[-1]
        self.shift = min(round(training.shift_s * signal.sfreq), self.samples - 1)
        self.windows = windows
        if self.shift:
            self.windows = functional.pad(windows, (self.shift, self.shift), mode="reflect")
        self.by_class = labels.argsort(stable=True)
        self.class_sizes = labels.bincount()
        self.class_starts = self.class_sizes.cumsum(0) - self.class_sizes

    def shuffled(self) -> tuple[Tensor, ...]:
        """Return an epoch's trial numbers in batches of nearly equal size, none of one trial."""
        trials = len(self.labels)
        count = max(
            -(-trials // self.training.batch_size), min(self.training.fewest_batches, trials // 8)
        )
        order = torch.randperm(trials)
        if self.training.balance_classes and are_unequal(self.labels):
            order = order[evened(self.labels[order])][torch.randperm(trials)]
        return order.tensor_split(min(count, trials // 2))

    def draw(self, chosen: Tensor) -> Tensor:
        """Return a window for each chosen trial, with that trial's class."""
        count = min(max(self.training.segments, 1), self.samples)
        sources = self._classmates(chosen, count) if count > 1 else chosen[None]
        shifts = torch.randint(2 * self.shift + 1, sources.shape)
        pieces = []
        for index in range(count):
            start, end = (self.samples * edge // count for edge in (index, index + 1))
            every_start = self.windows.unfold(-1, end - start, 1)
            pieces.append(every_start[sources[index], :, start + shifts[index]])
        return self._with_gains(torch.cat(pieces, dim=-1))

    def unchanged(self, chosen: Tensor) -> Tensor:
        """Return the chosen trials' own windows."""
        return self.windows[chosen, :, self.shift : self.shift + self.samples]

    def _classmates(self, chosen: Tensor, count: int) -> Tensor:
        labels = self.labels[chosen]
        places = torch.randint(2**31, (count, len(chosen))) % self.class_sizes[labels]
        return self.by_class[self.class_starts[labels] + places]

    def _with_gains(self, windows: Tensor) -> Tensor:
        """Scale each trial as a change of electrode contact or of arousal would."""
        if not self.training.gain_spread:
            return windows
        return windows * (self.training.gain_spread * torch.randn(len(windows), 1, 1)).exp()
