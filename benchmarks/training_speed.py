"""An epoch of training beside braindecode's, on the same trials and one thread.

braindecode is no dependency of muforge: `pip install braindecode` into a copy of the environment.
If torchaudio's native library then fails to load beside a CPU build of PyTorch, delete
`torchaudio/lib/*.so` there; the models do not use it.

Both sides use Adam, batches of 64 and the same structure. Ours is timed through
`train_decoder`, and braindecode's model in a bare PyTorch loop, without skorch's overhead.
"""

import statistics
import sys
import time
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import torch
from braindecode import models

from benchmarks.results import Column, Row, Table, new_parser
from muforge_train.fitting import train_decoder
from muforge_train.recipes import load_recipe
from muforge_train.recordings import ReadOptions, read_trials
from muforge_train.trials import Trials

TRIALS, CHANNELS, SAMPLES, SFREQ, CLASSES = 288, 22, 1125, 250, 4
BATCH, EPOCHS, ROUNDS = 64, 1, 3
SHAPE = {"n_chans": CHANNELS, "n_times": SAMPLES, "n_outputs": CLASSES, "sfreq": SFREQ}
SCCNET = {"mixed_filters": 20, "temporal_s": 0.1, "pool_s": 0.5, "stride_s": 0.1, "padded": False}

# model: their class and arguments, and the keys that give our paper recipe their sizes
CASES = {
    "eegnet": (models.EEGNet, {"pool1_kernel_size": 8}, {}),
    "eeg-tcnet": (models.EEGTCNet, {"kern_length": 32}, {"first_pool": 8, "second_pool": 8}),
    "sccnet": (models.SCCNet, {}, SCCNET),
}
TABLE = Table(
    "training speed",
    "decoder",
    [Column("braindecode 1.8.1, s", ".2f"), Column("muforge, s", ".2f", may_rise=0.5)],
)


def our_epochs(model: str, changes: dict[str, float], trials: Trials) -> list[float]:
    """Return the CPU seconds of each epoch but the first."""
    common = {"front_end": [], "training.epochs": EPOCHS + 1, "training.batch_size": BATCH}
    overrides = common | {f"network.{key}": value for key, value in changes.items()}
    recipe, ends = load_recipe(model, "paper", overrides), []
    train_decoder(trials, recipe, device="cpu", on_epoch=lambda _: ends.append(time.process_time()))
    return [later - earlier for earlier, later in pairwise(ends)]


def their_epochs(network: torch.nn.Module, trials: Trials) -> Iterator[float]:
    """Yield the CPU seconds of each epoch, after one batch to warm up."""
    windows, labels = torch.tensor(trials.signals), torch.tensor(trials.labels)
    optimizer = torch.optim.Adam(network.train().parameters())

    def step(chosen: torch.Tensor) -> None:
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(network(windows[chosen]), labels[chosen]).backward()
        optimizer.step()

    step(torch.arange(BATCH))
    for _ in range(EPOCHS):
        began = time.process_time()
        for chosen in torch.randperm(TRIALS).split(BATCH):
            step(chosen)
        yield time.process_time() - began


def rows() -> Iterator[Row]:
    torch.set_num_threads(1)
    noise = np.random.default_rng(0).normal(scale=10, size=(TRIALS, CHANNELS, SAMPLES))
    options = ReadOptions(sfreq=SFREQ, unit="uV", window=(0, SAMPLES / SFREQ))
    trials = read_trials([(noise, np.arange(TRIALS) % CLASSES)], options)
    for model, (their_class, arguments, changes) in CASES.items():
        ours: list[float] = []
        theirs: list[float] = []
        for _ in range(ROUNDS):  # in turn, so that a change in the machine's load hits both
            ours += our_epochs(model, changes, trials)
            theirs += their_epochs(their_class(**SHAPE, **arguments), trials)
        yield f"`{model}`", [statistics.median(theirs), statistics.median(ours)]


if __name__ == "__main__":
    sys.exit(TABLE.report(rows(), new_parser(__doc__).parse_args().record))
