"""Labelled trials, as every reader returns them and every later stage takes them."""

import hashlib
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Source:
    """A file that trials came from. `name` has no folder of this machine in it."""

    name: str
    sha256: str


def sha256_of(signal: NDArray[np.float32]) -> str:
    """Return the fingerprint of a signal's samples."""
    return hashlib.sha256(np.ascontiguousarray(signal).data).hexdigest()


@dataclass(frozen=True, eq=False)
class Trials:
    """Unfiltered trials in microvolts at the recording's rate, with NaN for a missing sample.

    `signals` is (trials, channels, lead_samples + window_samples). The lead is the signal just
    before the window, which lets a causal filter settle; files that are already cut may have none.
    Every other array has one entry per trial, and trials are in the order they were recorded.
    """

    signals: NDArray[np.float32]
    labels: NDArray[np.int64]  # indices into `classes`
    subjects: NDArray[np.str_]
    sessions: NDArray[np.str_]
    files: NDArray[np.str_]  # the `name` of the trial's source
    parts: NDArray[np.str_]  # a known data set's official split: "train", "test", else ""
    groups: NDArray[np.int64]  # trials that share a number never part at a split
    cues_s: NDArray[np.float64]  # where the cue is in its file; NaN if the trial came already cut
    classes: tuple[str, ...]
    channels: tuple[str, ...]
    sfreq: float
    lead_samples: int = 0
    start_s: float = 0.0  # of the window, from the cue
    dataset: str = ""  # the name of a recognised data set
    simulated: bool = False
    sources: tuple[Source, ...] = ()
    notes: tuple[str, ...] = ()  # what was guessed or dropped, in sentences for the user
    # What `overlaps` needs of the trials as they were cut, before any resampling.
    starts_s: NDArray[np.float64] | None = None  # of each window, in its recording
    landmarks: NDArray[np.uint64] | None = None

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def window_samples(self) -> int:
        return int(self.signals.shape[-1]) - self.lead_samples

    def take(self, chosen: NDArray[Any] | slice) -> Self:
        """Return the trials that a mask, an array of indices or a slice picks."""
        return replace(
            self,
            signals=self.signals[chosen],
            labels=self.labels[chosen],
            subjects=self.subjects[chosen],
            sessions=self.sessions[chosen],
            files=self.files[chosen],
            parts=self.parts[chosen],
            groups=self.groups[chosen],
            starts_s=None if self.starts_s is None else self.starts_s[chosen],
            landmarks=None if self.landmarks is None else self.landmarks[chosen],
            cues_s=self.cues_s[chosen],
        )
