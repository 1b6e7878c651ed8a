"""What a decoder reads, on signals whose class is planted in one band and region."""

from dataclasses import replace

import numpy as np
import pytest

from muforge_train.fitting import train_decoder
from muforge_train.recipes import load_recipe
from muforge_train.reliance import artefact_warnings, find_reliance
from support.signals import noise_trials

CHANNELS = ("AF7", "T8", "C3", "C4")


def planted(channel, hz):
    trials = noise_trials(count=160, lead_s=0)
    rng, time_s = np.random.default_rng(0), np.arange(trials.window_samples) / trials.sfreq
    signals = rng.normal(size=trials.signals.shape) * 10
    rhythm = np.sin(2 * np.pi * (hz * time_s + rng.random((len(trials), 1))))
    signals[:, CHANNELS.index(channel)] += 15 * trials.labels[:, None] * rhythm
    return replace(trials, signals=signals.astype(np.float32), channels=CHANNELS)


@pytest.mark.parametrize(
    ("channel", "hz", "band", "region", "suspect"),
    [
        ("AF7", 2, "under 7 Hz", "frontal", "eye movement, and not"),
        ("T8", 29, "over 25 Hz", "temporal", "muscle"),
        ("C3", 10, "7 to 13 Hz (mu)", "left motor", None),
    ],
)
def test_the_planted_signal_is_found(channel, hz, band, region, suspect):
    trials = planted(channel, hz)
    recipe = load_recipe("csp-lda", "device", {"front_end.highpass.low_hz": 0.5})
    reliance = find_reliance(
        train_decoder(trials.take(slice(80)), recipe), trials.take(slice(80, None))
    )
    parts = [*reliance.bands, *reliance.regions]
    assert reliance.accuracy > 0.95
    assert {part.name for part in parts if part.accuracy < 0.9} == {band, region}
    assert max(reliance.electrodes, key=lambda each: each.shift).name == channel
    assert [suspect in warning for warning in artefact_warnings(reliance)] == [True] * bool(suspect)
