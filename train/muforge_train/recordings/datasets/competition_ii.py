"""BCI Competition II, set III: trials of 9 s, with the cue at 3 s, in fractions of full scale."""

from dataclasses import replace

import numpy as np

from muforge_train.recordings.arrays.signals import read_arrays
from muforge_train.recordings.arrays.variables import Variables, flatten
from muforge_train.recordings.datasets import graz
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.recording import Recording

LABEL_STEMS = {"dataset_bcicomp1": "labels_data_set_iii"}

_NAME = "BCI Competition II set III"
_SFREQ, _TRIAL_S, _CUE_S = 128.0, 9.0, 3.0


def read(variables: Variables, options: ReadOptions) -> Recording | None:
    """Read the data file, which is known by its variables."""
    arrays = flatten(variables) if "y_train" in variables else {}
    shapes = {np.shape(arrays.get(name, ()))[:2] for name in ("x_train", "x_test")}
    if shapes != {(_TRIAL_S * _SFREQ, 3)} or "y_train" not in arrays:
        return None
    layout = replace(options, axes=("samples", "channels", "trials"), variable=None)
    recording = read_arrays(arrays | {"fs": np.array(_SFREQ)}, layout)
    cue = round(_CUE_S * recording.sfreq)
    recording.events = [replace(event, onset=event.onset + cue) for event in recording.events]
    recording.trial_span = (-_CUE_S, _TRIAL_S - _CUE_S)
    recording.channels, recording.dataset = ["C3", "Cz", "C4"], _NAME
    recording.signal *= 100
    recording.unit = "uV"
    recording.notes = ["The data set states no unit: took its full scale of 1 for 100 uV."]
    return recording


def complete(recording: Recording, _stem: str) -> None:
    """Name the classes, now that the test trials have their labels too."""
    if recording.dataset == _NAME:
        graz.name_classes(recording)
