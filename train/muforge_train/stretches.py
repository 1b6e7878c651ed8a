"""Reading the unbroken signal that the trials of a split were cut from."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from muforge_train.continuous import (
    LATE_S,
    LONGEST_BRIDGE_S,
    SETTLING_S,
    Stretch,
    Task,
    idle_class,
    session_names,
)
from muforge_train.recordings import ReadOptions
from muforge_train.recordings.events import choose_events
from muforge_train.recordings.joining import resample
from muforge_train.recordings.reading import items_to_read, load_recordings
from muforge_train.recordings.recording import NotARecordingError, Recording
from muforge_train.recordings.words import key
from muforge_train.trials import Trials

USUAL_TASK_S = 4.0


def read_stretches(
    data: Any, test: Any, options: ReadOptions, own: Trials, other: Trials
) -> Iterator[Stretch]:
    """Yield the signal around the trials of one side of a split, with their channels and rate.

    Where a file has trials of the `other` side too, it is parted between them, so that the two
    sides share no sample. Trials that came already cut give nothing.
    """
    wanted = set(own.files[np.isfinite(own.cues_s)].tolist())
    only_other = set(other.files.tolist()) - wanted
    for item in items_to_read(data, test, options) if wanted else ():
        if item.name in only_other:
            continue
        try:
            for recording in load_recordings(item, options):
                if recording.source.name in wanted:
                    wanted.remove(recording.source.name)
                    yield from _stretches(recording, options, own, other)
        except NotARecordingError:
            continue


def _stretches(
    recording: Recording, options: ReadOptions, own: Trials, other: Trials
) -> Iterator[Stretch]:
    rows = {key(name): row for row, name in enumerate(recording.channels)}
    signal = recording.signal[[rows[key(name)] for name in own.channels]]
    tasks, sfreq, idle = _tasks(recording, options, own), recording.sfreq, idle_class(own.classes)
    usable = _on_own_side(recording, tasks, own, other) & ~_in_long_gaps(signal, sfreq)
    edges = {0, len(usable), *recording.breaks, *(np.flatnonzero(np.diff(usable)) + 1).tolist()}
    session = str(session_names(own)[own.files == recording.source.name][0])
    whole = Stretch(
        recording.source.name, session, signal, [task for task in tasks if task.label != idle]
    )
    for first, end in pairwise(sorted(edges)):
        if usable[first] and end - first > own.window_samples * sfreq / own.sfreq:
            part = whole.between(first / sfreq, end / sfreq, sfreq)
            yield replace(part, signal=_resampled(part.signal, sfreq, own))


def _tasks(recording: Recording, options: ReadOptions, trials: Trials) -> list[Task]:
    """A cue with no length of its own lasts to the end of `--window`, or else the usual time."""
    numbers = {key(name): number for number, name in enumerate(trials.classes)}
    events = [e for e in choose_events(recording, options)[0] if key(e.label) in numbers]
    starts = [event.onset / recording.sfreq for event in events]
    unmarked_s = options.window[1] if options.window else USUAL_TASK_S
    tasks = []
    for event, start_s, next_s in zip(events, starts, [*starts[1:], np.inf], strict=False):
        marked_s = event.duration / recording.sfreq
        is_marked = recording.stretches or marked_s >= SETTLING_S - 0.1
        end_s = start_s + marked_s if is_marked else min(start_s + unmarked_s, next_s)
        tasks.append(Task(start_s, end_s, numbers[key(event.label)]))
    return tasks


def _on_own_side(
    recording: Recording, tasks: list[Task], own: Trials, other: Trials
) -> NDArray[np.bool_]:
    """Mark the samples of one side. The sides change as late as a command may answer a task."""
    name, window_end_s = recording.source.name, own.start_s + own.window_samples / own.sfreq
    cues = [(cue, side is own) for side in (own, other) for cue in side.cues_s[side.files == name]]
    cues.sort()
    ends = {task.start_s: task.end_s for task in tasks}
    mine = np.full(recording.samples, cues[0][1])
    for (cue, was_mine), (next_cue, is_mine) in pairwise(cues):
        if was_mine != is_mine:
            done_s = max(ends.get(cue, cue) + LATE_S, cue + window_end_s)
            mine[round(min(done_s, next_cue + min(own.start_s, 0)) * recording.sfreq) :] = is_mine
    return mine


def _in_long_gaps(signal: NDArray[np.float32], sfreq: float) -> NDArray[np.bool_]:
    missing = np.asarray(np.isnan(signal).all(axis=0))
    edges = np.flatnonzero(np.diff(missing, prepend=False, append=False)).reshape(-1, 2)
    for first, end in edges[edges[:, 1] - edges[:, 0] <= LONGEST_BRIDGE_S * sfreq]:
        missing[first:end] = False
    return missing


def _resampled(signal: NDArray[np.float32], sfreq: float, like: Trials) -> NDArray[np.float32]:
    whole = replace(like.take(slice(1)), signals=signal[None], sfreq=sfreq, lead_samples=0)
    return np.ascontiguousarray(resample(whole, like.sfreq).signals[0])
