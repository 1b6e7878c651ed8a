"""What a decoder reads: its accuracy with frequency bands and scalp regions taken away.

A part is taken away by swapping it for the same part of another trial. That removes what it says
about the class, and keeps its power, whose loss alone would upset a decoder that reads power.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.fft import dct, idct
from scipy.special import softmax

from muforge_train.fitting import Trained
from muforge_train.frontend.apply import run_in_turn
from muforge_train.montage import standard_places
from muforge_train.records import Ablation, Electrode, Reliance
from muforge_train.trials import Trials

SLOW, FAST = "under 7 Hz", "over 25 Hz"
FRONTAL, TEMPORAL = "frontal", "temporal"
_BANDS_HZ = {
    SLOW: (0, 7),
    "7 to 13 Hz (mu)": (7, 13),
    "13 to 25 Hz (beta)": (13, 25),
    FAST: (25, np.inf),
}
# By the letters and numbers of the 10-10 system; the first that fits a name holds.
_REGIONS = {
    FRONTAL: r"(N|FP|AF|F)(Z|\d+)",
    TEMPORAL: r"(FT|T|TP|A|M)\d+",
    "left motor": r"(FC|C|CP)[135]",
    "right motor": r"(FC|C|CP)[246]",
    "midline motor": r"(FC|C|CP)Z",
    "posterior": r"(P|PO|O|I)(Z|\d+)",
}
_MOST_TRIALS, _FEWEST_TRIALS, _TRIALS_FOR_THE_MAP = 240, 8, 48
_MOST_VALUES = 12_000_000  # in one pass over the trials, of the signal or of the network's input
_ENOUGH_SWAPS = 200  # few trials are swapped several times over, to steady the figures


@dataclass(frozen=True)
class _Probe:
    trained: Trained
    trials: Trials

    @classmethod
    def of(cls, trained: Trained, trials: Trials) -> Self:
        """Bad samples are repaired first, as they would spread through every band."""
        repaired = run_in_turn(trained.front_end.stages[:1], trials.signals.astype(np.float64))
        return cls(trained, replace(trials, signals=repaired.astype(np.float32)))

    def band(self, low_hz: float, high_hz: float) -> NDArray[np.float32]:
        """A cosine transform has no step between a trial's ends, which would leak into the band."""
        spectrum = dct(self.trials.signals)
        hz = np.arange(spectrum.shape[-1]) * self.trials.sfreq / (2 * spectrum.shape[-1])
        return np.asarray(idct(spectrum * ((hz >= low_hz) & (hz < high_hz))))

    @cached_property
    def partners(self) -> list[NDArray[np.intp]]:
        """For each round, the trial that lends its part to each; never the trial itself."""
        count, rng = len(self.trials), np.random.default_rng(0)
        rings = [rng.permutation(count) for _ in range(min(-(-_ENOUGH_SWAPS // count), 4))]
        return [np.roll(ring, 1)[np.argsort(ring)] for ring in rings]

    def logits(self, signals: NDArray[np.float32]) -> NDArray[np.float32]:
        return self.trained.predict(replace(self.trials, signals=signals))

    def accuracy(self, signals: NDArray[np.float32]) -> float:
        return float(np.mean(self.logits(signals).argmax(axis=1) == self.trials.labels))

    def without(self, part: NDArray[np.float32]) -> float:
        rest = self.trials.signals - part
        return float(np.mean([self.accuracy(rest + part[other]) for other in self.partners]))

    def channels(self, rows: Sequence[int]) -> NDArray[np.float32]:
        chosen = np.isin(range(len(self.trials.channels)), rows)
        return np.asarray(self.trials.signals * chosen[:, None])

    def shift(self, rows: Sequence[int]) -> list[float]:
        """Return how far the probabilities move, in total variation, without each channel."""
        before, shifts = softmax(self.logits(self.trials.signals), axis=1), []
        for row in rows:
            swapped = self.trials.signals.copy()
            swapped[:, row] = swapped[self.partners[0], row]
            after = softmax(self.logits(swapped), axis=1)
            shifts.append(float(abs(after - before).sum(axis=1).mean() / 2))
        return shifts


def find_reliance(trained: Trained, trials: Trials) -> Reliance | None:
    """Measure the float decoder on a fixed sample of the trials; None if there are too few."""
    size = max(trials.signals[0].size, int(np.prod(trained.front_end.input_shape)))
    count = min(_MOST_TRIALS, max(_MOST_VALUES // size, _TRIALS_FOR_THE_MAP))
    some = trials.take(np.sort(np.random.default_rng(0).permutation(len(trials))[:count]))
    if len(some) < _FEWEST_TRIALS:
        return None
    probe = _Probe.of(trained, some)
    bands = [
        Ablation(name, probe.without(probe.band(*edges)))
        for name, edges in _BANDS_HZ.items()
        if edges[0] < trials.sfreq / 2
    ]
    regions = [
        Ablation(name, probe.without(probe.channels(rows)), [trials.channels[r] for r in rows])
        for name, rows in scalp_regions(trials.channels).items()
    ]
    return Reliance(
        trials=len(some),
        accuracy=probe.accuracy(probe.trials.signals),
        chance=float(np.bincount(some.labels).max() / len(some)),
        bands=bands,
        regions=regions,
        electrodes=_electrodes(
            _Probe(
                trained, probe.trials.take(slice(None, None, -(-len(some) // _TRIALS_FOR_THE_MAP)))
            )
        ),
    )


def right_without_slow_signal(trained: Trained, trials: Trials) -> NDArray[np.bool_]:
    """Mark the trials that the decoder gets right with their slow signal taken away."""
    probe = _Probe.of(trained, trials)
    slow = probe.band(*_BANDS_HZ[SLOW])
    logits = probe.logits(probe.trials.signals - slow + slow[probe.partners[0]])
    return np.asarray(logits.argmax(axis=1) == trials.labels)


def reads_slow_signal(accuracy: float, without: float, chance: float, trials: int) -> bool:
    """Whether an accuracy is clearly above chance, and half of that goes with the slow signal."""
    return _is_clear(accuracy - chance, trials) and bool(2 * without <= accuracy + chance)


def _is_clear(margin: float, trials: int) -> bool:
    return bool(margin >= 1 / np.sqrt(trials))  # two standard errors, at the most


def scalp_regions(channels: Sequence[str]) -> dict[str, list[int]]:
    """Return the rows of each region that has a channel with a standard name."""
    regions = {
        region: [row for row, name in enumerate(channels) if re.fullmatch(pattern, name.upper())]
        for region, pattern in _REGIONS.items()
    }
    return {region: rows for region, rows in regions.items() if rows}


def _electrodes(probe: _Probe) -> list[Electrode]:
    places = standard_places(probe.trials.channels)
    return [
        Electrode(probe.trials.channels[row], place, shift)
        for (row, place), shift in zip(places.items(), probe.shift(list(places)), strict=True)
    ]


def artefact_warnings(reliance: Reliance) -> list[str]:
    """Warn where much of the accuracy above chance goes with the signal of eyes or muscles."""
    margin = reliance.accuracy - reliance.chance
    if not _is_clear(margin, reliance.trials):
        return []
    left = {each.name: each.accuracy for each in (*reliance.bands, *reliance.regions)}
    lost = {name: (reliance.accuracy - accuracy) / margin for name, accuracy in left.items()}
    rim = max((FRONTAL, TEMPORAL), key=lambda region: lost.get(region, 0))

    def falls(name: str) -> str:
        part = f"the {name} channels" if name in _REGIONS else f"the signal {name}"
        return f"Without {part}, accuracy falls from {reliance.accuracy:.0%} to {left[name]:.0%}."

    warnings = []
    if reads_slow_signal(reliance.accuracy, left[SLOW], reliance.chance, reliance.trials):
        if lost.get(rim, 0) >= 0.25:
            cause = f"{falls(rim)} The model may be reading eye movement"
        else:
            cause = "The model may be reading a slow response to the cue, or eye movement"
        warnings.append(
            f"{falls(SLOW)} {cause}, and not imagery. Show the cue where the user is already "
            "looking, or train with --self-paced, which leaves slow signal out."
        )
    elif lost.get(FAST, 0) >= 0.33 or lost.get(TEMPORAL, 0) >= 0.5:
        name = FAST if lost.get(FAST, 0) >= 0.33 else TEMPORAL
        warnings.append(
            f"{falls(name)} The model may be reading muscle, and not imagery. Have the user relax "
            "jaw, face and neck, or keep to the motor cortex with --channels."
        )
    return warnings
