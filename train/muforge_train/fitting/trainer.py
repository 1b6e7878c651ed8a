"""Gradient descent: the schedule, early stopping, and resuming."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from muforge_train.decoders.base import Decoder
from muforge_train.decoders.layers import Dropout
from muforge_train.errors import DataError
from muforge_train.fitting.augment import Batches, are_unequal, evened
from muforge_train.fitting.checkpoint import Checkpoint, Progress
from muforge_train.recipes import Training
from muforge_train.records import Epoch


def rate_factor(training: Training, done: float) -> float:
    """Return the share of the learning rate to use when a share `done` of the epochs is over."""
    if done < training.warm_up_share:
        return done / training.warm_up_share
    if training.schedule == "constant":
        return 1.0
    decayed = (done - training.warm_up_share) / (1 - training.warm_up_share)
    return (1 + math.cos(math.pi * decayed)) / 2


class Trainer:
    """Trains a network through its phases. Each phase runs the schedule in two parts.

    In the first, the `held` trials are for validation only. If their loss stops falling, the
    weights go back to the best epoch and the part ends. The second, `final_share`, trains on all.
    """

    def __init__(
        self, network: Decoder, windows: Tensor, labels: Tensor, held: Tensor, training: Training
    ) -> None:
        self.network, self.training = network, training
        self.device = network.classifier.weight.device
        scored = torch.nonzero(held)[:, 0]
        if training.balance_classes and are_unequal(labels[held]):
            scored = scored.repeat(2)[evened(labels[held].repeat(2))]
        self.validation = (windows[scored], labels[scored])
        self.all_trials = Batches(windows, labels, network.signal, training)
        self.training_trials, self.validated_epochs = self.all_trials, 0
        if held.any():
            self.training_trials = Batches(windows[~held], labels[~held], network.signal, training)
            self.validated_epochs = math.ceil(training.epochs * (1 - training.final_share))
        self.progress = Progress()
        self.best: dict[str, Tensor] = {}
        self.optimizer = self._new_optimizer()

    def run(
        self, seed: int, checkpoint: Checkpoint | None, on_epoch: Callable[[Epoch], None] | None
    ) -> Progress:
        """Train to the end. Each epoch has its own seed, so resuming changes no weight."""
        if checkpoint and (saved := checkpoint.read()):
            self._resume(*saved)
        while self.progress.phase < len(self.network.phases):
            place = [seed, self.progress.phase, self.progress.epoch]
            torch.manual_seed(int(np.random.SeedSequence(place).generate_state(1)[0]))
            epoch = self._next_epoch()
            if checkpoint and checkpoint.due:
                checkpoint.write(self.progress, self._tensors())
            if on_epoch:
                on_epoch(epoch)
        return self.progress

    @property
    def _phase(self) -> str:
        phases = self.network.phases
        return phases[min(self.progress.phase, len(phases) - 1)]

    def _new_optimizer(self) -> torch.optim.Optimizer:
        training = self.training
        optimizer = torch.optim.Adam(
            self.network.parameter_groups(self._phase),
            lr=training.learning_rate,
            betas=(float(training.betas[0]), float(training.betas[1])),
            weight_decay=training.weight_decay,
            decoupled_weight_decay=training.optimizer == "adamw",
            fused=True,
        )
        for group in optimizer.param_groups:
            group["peak_lr"] = group["lr"]
        return optimizer

    def _next_epoch(self) -> Epoch:
        progress, phase = self.progress, self._phase
        validates = progress.epoch < self.validated_epochs
        scores = self._train(self.training_trials if validates else self.all_trials)
        validation = self._validate() if validates else ()
        progress.epoch += 1
        if validation and self.training.patience:
            self._stop_early(validation[0])
        number = len(progress.history) + 1
        left = (len(self.network.phases) - progress.phase) * self.training.epochs - progress.epoch
        progress.history.append(Epoch(phase, number, number + left, *scores, *validation))
        if progress.epoch == self.training.epochs:
            if self.training.refit_norms:
                self._refit_norms()
            self.progress = Progress(
                progress.phase + 1, history=progress.history, notes=progress.notes
            )
            self.optimizer = self._new_optimizer()
        return progress.history[-1]

    def _train(self, trials: Batches) -> tuple[float, float]:
        self.network.begin(self._phase)
        batches, sums = trials.shuffled(), torch.zeros(2, device=self.device)
        for index, chosen in enumerate(batches):
            done = (self.progress.epoch + (index + 0.5) / len(batches)) / self.training.epochs
            for group in self.optimizer.param_groups:
                group["lr"] = group["peak_lr"] * rate_factor(self.training, done)
            labels = trials.labels[chosen].to(self.device)
            loss, logits = self.network.loss(
                trials.draw(chosen).to(self.device), labels, self._phase
            )
            self.optimizer.zero_grad()
            torch.autograd.backward(loss)
            self.optimizer.step()
            self.network.constrain()
            sums += _sums(loss, logits, labels)
        mean_loss, accuracy = (sums / len(trials.labels)).tolist()
        if not math.isfinite(mean_loss):
            raise DataError(
                f"Training diverged in epoch {len(self.progress.history) + 1}: the loss is "
                f"{mean_loss}. Lower training.learning_rate, or add a scale stage to the recipe."
            )
        return mean_loss, accuracy

    @torch.no_grad()
    def _validate(self) -> tuple[float, float]:
        self.network.eval()
        sums = torch.zeros(2, device=self.device)
        for batch in zip(*(torch.split(part, 64) for part in self.validation), strict=True):
            windows, labels = (part.to(self.device) for part in batch)
            sums += _sums(*self.network.loss(windows, labels, self._phase), labels)
        loss, accuracy = (sums / len(self.validation[1])).tolist()
        return loss, accuracy

    @torch.no_grad()
    def _refit_norms(self) -> None:
        """Measure the phase's batch norms on the trials as they are, and without dropout."""
        self.network.begin(self._phase)
        norms = [m for m in self.network.modules() if isinstance(m, nn.BatchNorm2d) and m.training]
        for layer in self.network.modules():
            if isinstance(layer, Dropout):
                layer.eval()
        momenta = [norm.momentum for norm in norms]
        for count, chosen in enumerate(self.all_trials.shuffled(), start=1):
            for norm in norms:
                norm.momentum = 1 / count  # makes the running statistics an unweighted mean
            self.network(self.all_trials.unchanged(chosen).to(self.device))
        for norm, momentum in zip(norms, momenta, strict=True):
            norm.momentum = momentum

    def _stop_early(self, loss: float) -> None:
        progress = self.progress
        warming_up = progress.epoch <= self.training.warm_up_share * self.training.epochs
        if loss < progress.best_loss or warming_up or not self.best:
            progress.best_loss, progress.best_epoch = loss, progress.epoch
            self.best = {name: value.clone() for name, value in self.network.state_dict().items()}
        elif (waited := progress.epoch - progress.best_epoch) >= self.training.patience:
            self.network.load_state_dict(self.best)
            progress.notes.append(
                f"The validation loss did not fall for {waited} epochs, so training went back to "
                f"epoch {len(progress.history) + 1 - waited}."
            )
            progress.epoch = self.validated_epochs

    def _tensors(self) -> dict[str, Tensor]:
        moments = self.optimizer.state_dict()["state"]
        parts = {"network": self.network.state_dict(), "best": self.best, **moments}
        return {f"{part}/{k}": v for part, tensors in parts.items() for k, v in tensors.items()}

    def _resume(self, progress: Progress, tensors: dict[str, Tensor]) -> None:
        parts: dict[str, dict[str, Tensor]] = {}
        for key, tensor in tensors.items():
            part, name = key.split("/")
            parts.setdefault(part, {})[name] = tensor
        self.progress, self.best = progress, parts.pop("best", {})
        self.network.load_state_dict(parts.pop("network"))
        self.optimizer = self._new_optimizer()
        moments = {int(index): state for index, state in parts.items()}
        self.optimizer.load_state_dict({**self.optimizer.state_dict(), "state": moments})
        progress.notes.append(f"Training resumed after epoch {len(progress.history)}.")


def _sums(loss: Tensor, logits: Tensor, labels: Tensor) -> Tensor:
    """Return a batch's summed loss and its count of right answers."""
    return torch.stack([loss.detach() * len(labels), (logits.argmax(dim=1) == labels).sum()])
