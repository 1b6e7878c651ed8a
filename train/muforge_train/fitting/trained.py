"""A trained decoder, and its files."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np
import torch
from numpy.typing import NDArray
from safetensors import SafetensorError
from safetensors.torch import load, save
from torch import Tensor

from muforge_train.command_rule import Calibration
from muforge_train.continuous import ADDED_IDLE, session_names
from muforge_train.decoders.base import Decoder
from muforge_train.errors import DataError
from muforge_train.fitting.network import build_network, count_parameters, export_form
from muforge_train.frontend.apply import apply_front_end
from muforge_train.frontend.description import FrontEnd
from muforge_train.frontend.following import windows_in_turn
from muforge_train.recipes import Recipe, load_recipe
from muforge_train.records import Epoch, TrainingLog
from muforge_train.trials import Trials


@dataclass(frozen=True, eq=False)
class Trained:
    """A fitted front end, and a network in evaluation mode on the CPU."""

    recipe: Recipe
    front_end: FrontEnd
    network: Decoder
    classes: tuple[str, ...]
    history: list[Epoch]  # empty for a decoder fitted in closed form
    seed: int
    notes: tuple[str, ...] = ()  # what happened in training, in sentences for the user
    calibration: Calibration | None = None  # of the commands of a self-paced decoder

    @property
    def channels(self) -> tuple[str, ...]:
        return self.front_end.channels

    @property
    def parameters(self) -> int:
        return count_parameters(self.network)

    @property
    def _hides_idle(self) -> bool:
        """Whether the last class is one that self-paced training added.

        The deployed network then gives the other logits less that one, and so one for each task.
        """
        return self.calibration is not None and self.classes[-1] == ADDED_IDLE

    def windows(self, trials: Trials) -> NDArray[np.float32]:
        """Return the network's input for each trial, taken in turn if the front end adapts."""
        if (trials.channels, trials.sfreq) != (self.channels, self.front_end.sfreq):
            raise DataError(
                f"The decoder takes {', '.join(self.channels)} at {self.front_end.sfreq:g} Hz, and "
                f"the trials have {', '.join(trials.channels)} at {trials.sfreq:g} Hz. Choose the "
                "same with --channels and --resample."
            )
        if self.front_end.follows:
            return windows_in_turn(self.front_end, trials.signals, session_names(trials))
        return apply_front_end(self.front_end, trials.signals, trials.lead_samples)

    def predict(self, trials: Trials) -> NDArray[np.float32]:
        """Run the front end and the network, and return logits."""
        return self.logits(self.windows(trials))

    def logits(self, windows: NDArray[np.float32]) -> NDArray[np.float32]:
        """Return the deployed network's output, as (trials, classes)."""
        logits = _in_batches(self.network, windows)
        return logits[:, :-1] - logits[:, -1:] if self._hides_idle else logits

    def features(self, windows: NDArray[np.float32]) -> NDArray[np.float32]:
        """Return what the last layer sees, as (trials, features)."""
        return _in_batches(self.network.features, windows)

    def to_onnx(self) -> bytes:
        """Return the network, without its front end, as ONNX."""
        from muforge_train.to_onnx import to_onnx

        network = export_form(self.network)
        if self._hides_idle:
            for name in ("weight", "bias"):
                values = network.get_parameter(f"classifier.{name}")
                values.data = (values[:-1] - values[-1:]).detach()
        return to_onnx(network, torch.zeros(1, *self.front_end.input_shape))

    def save(self, folder: Path) -> None:
        """Write the four files that `load_trained` reads."""
        log = msgspec.to_builtins(
            TrainingLog(self.classes, self.seed, self.notes, self.history, self.calibration)
        )
        folder.mkdir(parents=True, exist_ok=True)
        weights = {name: value.contiguous() for name, value in self.network.state_dict().items()}
        (folder / "weights.safetensors").write_bytes(save(weights))
        (folder / "recipe.toml").write_text(self.recipe.to_toml(), encoding="utf-8")
        (folder / "frontend.json").write_text(self.front_end.to_json(), encoding="utf-8")
        (folder / "training.json").write_text(json.dumps(log), encoding="utf-8")


@torch.no_grad()
def _in_batches(
    layers: Callable[[Tensor], Tensor], windows: NDArray[np.float32]
) -> NDArray[np.float32]:
    batches = torch.split(torch.from_numpy(windows), 32)
    return torch.cat([layers(batch) for batch in batches]).numpy()


Fit = Callable[[Trials, str], Trained]  # takes a progress bar's title; none for the final fit


def load_trained(folder: Path | str) -> Trained:
    """Read what `Trained.save` wrote."""
    folder = Path(folder)
    if not (folder / "weights.safetensors").is_file():
        raise DataError(f"{folder} holds no trained decoder. Name a folder that `train` wrote.")
    try:
        recipe = load_recipe(None, folder / "recipe.toml")
        front_end = FrontEnd.from_json((folder / "frontend.json").read_text(encoding="utf-8"))
        log = msgspec.convert(json.loads((folder / "training.json").read_bytes()), TrainingLog)
        with torch.random.fork_rng(devices=[]):
            network = build_network(recipe, front_end, len(log.classes)).eval()
        network.load_state_dict(load((folder / "weights.safetensors").read_bytes()))
    except (OSError, ValueError, TypeError, RuntimeError, SafetensorError) as error:
        cause = " ".join(str(error).split())[:200]
        raise DataError(
            f"The decoder in {folder} is damaged or was edited ({cause}). Train it again."
        ) from error
    return Trained(
        recipe, front_end, network, log.classes, log.history, log.seed, log.notes, log.calibration
    )
