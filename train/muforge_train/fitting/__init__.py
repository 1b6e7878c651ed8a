"""Training a decoder on trials, and what comes of it."""

from muforge_train.fitting.train import train_decoder
from muforge_train.fitting.trained import Trained, load_trained
from muforge_train.records import Epoch

__all__ = ["Epoch", "Trained", "load_trained", "train_decoder"]
