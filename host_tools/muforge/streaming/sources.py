"""Signals to stream, as chunks of the model's channels in microvolts."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from muforge.console import say
from muforge.errors import InputError
from muforge.run_folder import RunFolder
from muforge_train.frontend.description import FrontEnd
from muforge_train.recordings import ReadOptions, read_continuous
from muforge_train.recordings.channels import usual_name
from muforge_train.recordings.words import key, listing

RATE_TOLERANCE = 0.005
CHUNK_S = 0.05


@dataclass(frozen=True)
class Chunk:
    """(samples, channels), the first of them `time_s` into the source.

    After a `restart` the signal does not follow from what came before. `cue` is the label of the
    newest event, if the source has any.
    """

    samples: NDArray[np.float32]
    time_s: float
    restart: bool = False
    cue: str | None = None


def check_rate(sfreq: float, front_end: FrontEnd, source: str) -> None:
    if not abs(sfreq / front_end.sfreq - 1) <= RATE_TOLERANCE:
        rate = f"a rate of {sfreq:g} Hz" if sfreq else "no regular rate"
        raise InputError(
            f"{source} has {rate}, and the model's filters are made for {front_end.sfreq:g} Hz. "
            "Change the source's rate, or train on recordings at this one."
        )


def match_channels(names: Sequence[str], front_end: FrontEnd, source: str) -> list[int]:
    """Return the position in `names` of each of the model's channels."""
    found = [key(usual_name(name)) for name in names]
    wanted = {name: key(usual_name(name)) for name in front_end.channels}
    for problem, faulty in (
        ("lacks", [name for name, own in wanted.items() if own not in found]),
        ("repeats", [name for name, own in wanted.items() if found.count(own) > 1]),
    ):
        if faulty:
            raise InputError(
                f"{source} {problem} the model's channels {listing(faulty)}; it has "
                f"{listing(names, 70)}. If its channels have no names, give them with --channels."
            )
    return [found.index(own) for own in wanted.values()]


def from_recording(data: Any, reading: ReadOptions, front_end: FrontEnd) -> Iterator[Chunk]:
    """Read and check a recording at once, and return its chunks."""
    recording = read_continuous(data, reading)
    name = recording.source.name or "The recording"
    check_rate(recording.sfreq, front_end, name)
    signal = recording.signal[match_channels(recording.channels, front_end, name)].T
    for note in recording.notes:
        say(note)
    if recording.breaks:
        say(f"{name} is in {len(recording.breaks) + 1} pieces; the stream starts afresh at each.")
    cues = {event.onset: event.label for event in recording.events}
    return _chunks(signal, front_end.sfreq, set(recording.breaks), cues)


def from_test_trials(run: RunFolder, front_end: FrontEnd) -> Iterator[Chunk]:
    """Return the run's raw test trials, one after the other."""
    with np.load(run.path / "raw_test.npz") as raw, np.load(run.path / "windows.npz") as windows:
        trials, labels = raw["signals"], windows["labels"]
    kind = "simulated test" if run.manifest.simulated else "test"
    say(f"No recording was named: replaying the run's {len(trials)} {kind} trials.")
    starts = range(0, trials[:, 0].size, trials.shape[-1])
    cues = {start: run.manifest.classes[k] for start, k in zip(starts, labels, strict=True)}
    return _chunks(np.concatenate(trials, axis=1).T, front_end.sfreq, set(starts), cues)


def _chunks(
    signal: NDArray[np.float32], sfreq: float, breaks: set[int], cues: dict[int, str]
) -> Iterator[Chunk]:
    regular = range(0, len(signal), max(1, round(CHUNK_S * sfreq)))
    starts = sorted(start for start in {*regular, *breaks, *cues} if 0 <= start < len(signal))
    cue = None
    for start, end in zip(starts, [*starts[1:], len(signal)], strict=True):
        cue = cues.get(start, cue)
        yield Chunk(signal[start:end], start / sfreq, start in breaks, cue)


def in_real_time(chunks: Iterator[Chunk], sfreq: float) -> Iterator[Chunk]:
    """Hold each chunk back until its last sample would have been recorded."""
    began = time.monotonic()
    for chunk in chunks:
        time.sleep(max(0.0, began + chunk.time_s + len(chunk.samples) / sfreq - time.monotonic()))
        yield chunk
