"""Training a decoder on trials, and what comes of it."""

from muforge_train.fitting.history import Epoch
from muforge_train.fitting.train import train_decoder
from muforge_train.fitting.trained import Trained, load_trained

__all__ = ["Epoch", "Trained", "load_trained", "train_decoder"]
