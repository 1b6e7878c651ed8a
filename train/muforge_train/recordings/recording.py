"""One file's signal and events: the form into which every format is read."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from muforge_train.errors import DataError
from muforge_train.recordings.words import listing
from muforge_train.trials import Source

UNLABELLED = "?"  # the label of a cue whose class is in another file
SIMULATED = "Simulated by muforge"  # the description of such a file
CUT_SHORT = "The file is cut short, as by a crash: read what is whole."


class NotARecordingError(DataError):
    """The file holds no signal. A search of a folder passes over such a file."""


@dataclass(frozen=True)
class Event:
    """A cue or a labelled stretch. `onset` and `duration` count samples."""

    onset: int
    label: str
    duration: int = 0
    code: str = ""  # what the file calls it, where a known data set gave it another label
    artefact: bool = False
    part: str = ""  # "train" or "test" in an official split
    session: str = ""  # where one file holds several
    is_mark: bool = False  # of an artefact, and so not itself spoilt by one
    is_stretch: bool = False  # no window may leave it, though other events here are cues


@dataclass(eq=False)
class Recording:
    """A signal of shape (channels, samples), with NaN for a missing sample.

    A format's reader fills in what the file says. `load_recordings` then leaves only the
    chosen EEG channels, in microvolts. Trials that are already cut lie end to end in `signal`.
    """

    signal: NDArray[np.float32]
    sfreq: float
    channels: list[str] = field(default_factory=list)  # empty if the file names none
    unit: str | None = None
    events: list[Event] = field(default_factory=list)
    # Other marks, from one source in each list. They are trials only if --classes names them.
    spare_events: list[list[Event]] = field(default_factory=list)
    stretches: bool = False  # every sample is labelled, so no window may leave its event
    breaks: list[int] = field(default_factory=list)  # samples before which time jumps
    pauses: dict[int, float] = field(default_factory=dict)  # by how many seconds, where known
    artefacts: list[tuple[int, int]] = field(default_factory=list)  # first sample, and last + 1
    trial_span: tuple[float, float] | None = None  # of cut trials, in seconds from the cue
    clock: NDArray[np.float64] | None = None  # the seconds of each sample by its time stamps
    follows_clock: bool = False  # times from the start go by it, as unseen losses spoil the count
    clock_unit: float = 1.0  # the seconds in the unit in which the stamps were written
    first_sample: int = 0  # its number since acquisition began, from which MNE's events count
    classes: tuple[str, ...] = ()  # the labels to use by default, in order; empty means all
    reserved: tuple[str, ...] = ()  # classes that only the data set itself may assign
    label_file: str = "a label file"  # what holds the classes of unlabelled cues
    not_eeg: list[str] = field(default_factory=list)  # channels that are not used by default
    subject: str = ""
    session: str = ""
    dataset: str = ""
    simulated: bool = False
    source: Source = field(default_factory=lambda: Source("", ""))
    notes: list[str] = field(default_factory=list)

    @property
    def samples(self) -> int:
        return int(self.signal.shape[1])


def note_bad_channels(recording: Recording, names: list[str]) -> None:
    """Say which channels the file marks as bad."""
    note = f"Marked as bad, and used unless --channels omits them: {listing(names)}."
    if names and note not in recording.notes:
        recording.notes.append(note)


def from_trials(
    trials: NDArray[np.floating], labels: list[str], sfreq: float, start_s: float = 0.0
) -> Recording:
    """Lay (trials, channels, samples) end to end. A trial whose label is empty gets no event."""
    count, channels, samples = trials.shape
    signal = np.array(trials.transpose(1, 0, 2), dtype=np.float32, order="C")
    cue = round(-start_s * sfreq)
    return Recording(
        signal.reshape(channels, -1),
        sfreq,
        events=[Event(i * samples + cue, label) for i, label in enumerate(labels) if label],
        breaks=list(range(samples, count * samples, samples)),
        trial_span=(-cue / sfreq, (samples - cue) / sfreq),
    )
