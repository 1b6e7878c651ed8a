"""The catalogue of decoders. Importing it does not import torch; building a network does."""

from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from muforge_train.decoders.base import Decoder


class Entry(NamedTuple):
    """Where a decoder's class is, what it does, and the paper that it comes from."""

    location: str
    summary: str
    source: str


_IMAGE_PAPER = "Hernández-González et al."
DECODERS = {
    "eegnet": Entry("eegnet.EEGNet", "compact depthwise CNN", "Lawhern et al."),
    "sinc-eegnet": Entry(
        "sinc_eegnet.SincEEGNet", "EEGNet with learned band-passes", "Bria, Marrocco, Tortorella"
    ),
    "eeg-tcnet": Entry("eeg_tcnet.EEGTCNet", "EEGNet, then dilated convs", "Ingolfsson et al."),
    "atcnet": Entry("atcnet.ATCNet", "attention and dilated convs on windows", "Altaheri et al."),
    "mcnn": Entry("mcnn.MCNN", "four CNNs fused by an MLP", "Amin et al."),
    "shnn": Entry("shnn.SHNN", "CSP, gated sinc bands and a GRU", "Liu et al."),
    "sccnet": Entry("sccnet.SCCNet", "power of spatial components", "Wei, Koike-Akino, Wang"),
    "stft-cnn": Entry("image.ImageCNN", "CNN on spectrograms", _IMAGE_PAPER),
    "stft-lstm": Entry("image.ImageCNN", "CNN and LSTM on spectrograms", _IMAGE_PAPER),
    "cwt-cnn": Entry("image.ImageCNN", "CNN on scalograms", _IMAGE_PAPER),
    "cwt-lstm": Entry("image.ImageCNN", "CNN and LSTM on scalograms", _IMAGE_PAPER),
    "shallow": Entry("shallow.ShallowNet", "log power of learned filters", "Schirrmeister et al."),
    "deep": Entry("deep.DeepNet", "four blocks of conv and max pool", "Schirrmeister et al."),
    "fbcsp": Entry("fbcsp.FBCSP", "CSP in a bank of bands", "Ang et al."),
    "csp-lda": Entry("csp_lda.CSPLDA", "CSP log power and LDA", "Ramoser et al."),
    "tangent": Entry("tangent.Tangent", "tangent-space filters in two bands", "Xu et al."),
}


def decoder_class(model: str) -> "type[Decoder]":
    """Import the class of a decoder in the catalogue."""
    module, name = DECODERS[model].location.split(".")
    found: type[Decoder] = getattr(import_module(f"{__name__}.{module}"), name)
    return found
