"""From training trials and a recipe to a trained decoder. Test trials never come here."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch
from msgspec.structs import replace
from torch import Tensor

from muforge_train.continuous import session_names
from muforge_train.decoders import decoder_class
from muforge_train.decoders.base import Decoder
from muforge_train.errors import DataError
from muforge_train.fitting.augment import are_unequal
from muforge_train.fitting.checkpoint import Checkpoint, Progress
from muforge_train.fitting.network import build_network
from muforge_train.fitting.trained import Trained
from muforge_train.fitting.trainer import Trainer
from muforge_train.fitting.transfer import inherit_front_end, inherit_weights
from muforge_train.frontend.apply import apply_front_end
from muforge_train.frontend.description import FrontEnd
from muforge_train.frontend.design import design_front_end
from muforge_train.recipes import Recipe, Training
from muforge_train.records import Epoch
from muforge_train.splits import hold_out_validation
from muforge_train.trials import Trials

_FEWEST_VALIDATION_TRIALS = 8  # the loss of fewer is too noisy to stop on
_FEWEST_WEIGHTS_FOR_THREADS = 30_000


def train_decoder(
    trials: Trials,
    recipe: Recipe,
    *,
    seed: int = 0,
    start: Trained | None = None,
    device: str = "auto",
    checkpoint: Path | None = None,
    on_epoch: Callable[[Epoch], None] | None = None,
) -> Trained:
    """Fit the front end and the network. The same trials, recipe and seed give the same weights.

    `start` is a decoder to fine-tune. `checkpoint` is a file that is kept while training runs:
    the same call after an interruption goes on from it.
    """
    _check_classes(trials)
    target, training = choose_device(device), recipe.training
    held = _validation_mask(trials, recipe, seed)
    if start:
        front_end = inherit_front_end(start, recipe, trials.take(~held))
        rate = training.learning_rate * training.fine_tune_factor
        training = replace(training, learning_rate=rate)
    else:
        front_end = design_front_end(recipe.front_end, trials.take(~held))
    inputs = apply_front_end(front_end, trials.signals, trials.lead_samples, session_names(trials))
    windows, labels, mask = map(torch.from_numpy, (inputs, trials.labels.copy(), held))
    _keep_freed_memory()
    with torch.random.fork_rng(devices=[target] if target.type == "cuda" else []):
        torch.manual_seed(seed)
        network = build_network(recipe, front_end, len(trials.classes))
        network.fit_filters(windows[~mask], labels[~mask])
        notes = inherit_weights(network, start, trials) if start else []
        progress = Progress()
        if network.phases:
            fingerprint = _fingerprint(recipe, training, seed, network, windows, labels, mask)
            saved = Checkpoint(checkpoint, fingerprint) if checkpoint else None
            trainer = Trainer(network.to(target), windows, labels, mask, training)
            with _threads_for(network):
                progress = trainer.run(seed, saved, on_epoch)
    network.cpu().eval().zero_grad()
    balanced = training.balance_classes and are_unequal(labels)
    network.fit_classifier(windows, labels, balanced)
    if checkpoint:
        checkpoint.unlink(missing_ok=True)
    notes += [*_data_notes(trials, front_end, balanced), *progress.notes]
    return Trained(recipe, front_end, network, trials.classes, progress.history, seed, tuple(notes))


def _data_notes(trials: Trials, front_end: FrontEnd, balanced: bool) -> Iterator[str]:
    if dead := ", ".join(trials.channels[channel] for channel in front_end.dead_channels):
        yield f"Dead in training (flat, railed or missing), and so given no weight: {dead}."
    if balanced:
        counts = zip(trials.classes, np.bincount(trials.labels), strict=True)
        listed = ", ".join(f"{name} {count}" for name, count in counts)
        yield f"The classes are unequal ({listed}), so they were weighted to count alike."


def choose_device(name: str) -> torch.device:
    """Return the device that `--device` names. "auto" is a CUDA GPU if there is one."""
    present = ["cpu", *(f"cuda:{index}" for index in range(torch.cuda.device_count()))]
    present += ["cuda"] * torch.cuda.is_available() + ["mps"] * torch.backends.mps.is_available()
    if name == "auto":
        return torch.device("cuda" if "cuda" in present else "cpu")
    if name not in present:
        raise DataError(
            f"PyTorch finds no device {name!r} here. Choose from: auto, {', '.join(present)}."
        )
    return torch.device(name)


def _check_classes(trials: Trials) -> None:
    if len(trials.classes) < 2:
        raise DataError("Training needs at least two classes. Check --classes.")
    counts = np.bincount(trials.labels, minlength=len(trials.classes))
    if rare := [name for name, count in zip(trials.classes, counts, strict=True) if count < 2]:
        raise DataError(
            f"Training needs at least 2 trials of each class, and has fewer of {', '.join(rare)}. "
            "Add recordings, or leave the class out with --classes."
        )


def _validation_mask(trials: Trials, recipe: Recipe, seed: int) -> np.ndarray:
    share = recipe.training.validation_share
    if decoder_class(recipe.model).phases and share * len(trials) >= _FEWEST_VALIDATION_TRIALS:
        return hold_out_validation(trials, share, seed)
    return np.zeros(len(trials), dtype=np.bool_)


@contextmanager
def _threads_for(network: Decoder) -> Iterator[None]:
    """Train a small network on one thread.

    Its steps are so short that threads mostly wait for each other, and on a busy computer that
    makes training many times slower.
    """
    threads = torch.get_num_threads()
    if sum(weight.numel() for weight in network.parameters()) < _FEWEST_WEIGHTS_FOR_THREADS:
        torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _keep_freed_memory() -> None:
    """Free one large block, after which glibc keeps smaller ones instead of returning them.

    Otherwise every batch pays for fresh pages, which can be a third of the training time.
    """
    np.empty(30 * 2**20, dtype=np.uint8)


def _fingerprint(
    recipe: Recipe, training: Training, seed: int, network: Decoder, *data: Tensor
) -> str:
    digest = hashlib.sha256(repr((recipe.model, recipe.network, training, seed)).encode())
    for tensor in (*network.state_dict().values(), *data):
        digest.update(tensor.contiguous().numpy().data)
    return digest.hexdigest()
