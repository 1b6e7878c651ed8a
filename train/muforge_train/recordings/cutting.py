"""Cutting one recording into trials."""

from collections import Counter
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from muforge_train.errors import DataError
from muforge_train.landmarks import find_landmarks
from muforge_train.recordings.events import REST, choose_events, without_umbrellas
from muforge_train.recordings.limits import check_trials_size
from muforge_train.recordings.options import ReadOptions, Window
from muforge_train.recordings.recording import Event, Recording
from muforge_train.recordings.words import counted, key, listing
from muforge_train.trials import Trials

LEAD_S = 2.0
MAX_MISSING = 0.1  # share of a window's samples, in its worst channel


@dataclass(frozen=True)
class _Cut:
    start: int
    event: Event


def cut_trials(recording: Recording, options: ReadOptions) -> Trials:
    """Return a window for each chosen event, or several for a long one. There may be none."""
    events, classes = choose_events(recording, options)
    sfreq, notes = recording.sfreq, recording.notes
    if not options.classes and len(kept := without_umbrellas(events)) < len(events):
        left_out = listing(sorted({e.label for e in events} - {e.label for e in kept}))
        notes.append(
            f"No windows for {left_out}, which only comes with others (--classes chooses)."
        )
        events = kept
    start_s, end_s = _choose_window(recording, events, options)
    offset, length = round(start_s * sfreq), max(round((end_s - start_s) * sfreq), 1)
    lead = round(LEAD_S * sfreq)
    if recording.trial_span:
        lead = min(lead, offset - round(recording.trial_span[0] * sfreq))
        length = min(length, round(recording.trial_span[1] * sfreq) - offset)
    hop = max(round(options.hop * sfreq), 1) if options.hop else length

    cuts = [
        _Cut(start, event)
        for event in events
        for start in range(event.onset + offset, _last_start(event, offset, length) + 1, hop)
    ]
    if options.rest and events and REST not in map(key, classes):
        cuts = sorted(cuts + _rest_cuts(recording, events, offset, length), key=lambda c: c.start)
        classes.append(REST)
    edges = _edges(recording)
    cuts = _usable(cuts, recording, edges, length, bool(options.drop_artefacts))
    classes = [name for name in classes if any(cut.event.label == name for cut in cuts)]
    check_trials_size(len(cuts) * len(recording.signal) * (lead + length))

    signals = _extract_windows(recording.signal, cuts, edges, lead, length)
    return Trials(
        signals=signals,
        labels=np.array([classes.index(cut.event.label) for cut in cuts], dtype=np.int64),
        subjects=np.full(len(cuts), recording.subject),
        sessions=np.array([cut.event.session or recording.session for cut in cuts], dtype=str),
        files=np.full(len(cuts), recording.source.name),
        parts=np.array([cut.event.part for cut in cuts], dtype=str),
        groups=_groups(cuts, length),
        cues_s=np.array([np.nan if recording.trial_span else c.event.onset / sfreq for c in cuts]),
        classes=tuple(classes),
        channels=tuple(recording.channels),
        sfreq=sfreq,
        lead_samples=lead,
        start_s=start_s,
        dataset=recording.dataset,
        simulated=recording.simulated,
        sources=(recording.source,),
        notes=tuple(notes),
        starts_s=np.array([cut.start / sfreq for cut in cuts]),
        landmarks=find_landmarks(signals[..., lead:], sfreq),
    )


def _choose_window(recording: Recording, events: list[Event], options: ReadOptions) -> Window:
    """Return the user's window, or the default one shortened to what the trials hold."""
    first, last = recording.trial_span or (-np.inf, np.inf)
    if options.window:
        slack = 0.5 / recording.sfreq
        if options.window[0] < first - slack or options.window[1] > last + slack:
            raise DataError(
                f"Its trials are already cut, from {first:g} to {last:g} s after the cue. "
                "Give a --window within that."
            )
        return max(options.window[0], first), options.window[1]
    if recording.stretches and events:
        last = float(np.quantile([e.duration for e in events], 0.1, method="higher"))
        last /= recording.sfreq
    elif not recording.trial_span and len(onsets := np.unique([e.onset for e in events])) > 1:
        last = float(np.median(np.diff(onsets))) / recording.sfreq
    wish_start, wish_end = options.default_window
    start, end = max(wish_start, first), min(wish_end, last)
    if end - start < (wish_end - wish_start) / 2:
        start = max(first, min(start, 0.0)) if last > 0 else first
        end = min(last, start + wish_end - wish_start)
    if not -np.inf < start < end:
        raise DataError("Its trials hold no signal after their cues. Give a --window.")
    if (start, end) != (wish_start, wish_end) and events:
        recording.notes.append(
            f"The window is {start:g} to {end:.3g} s from the cue, which is what the trials hold."
        )
    return start, end


def _last_start(event: Event, offset: int, length: int) -> int:
    """Every event has a first window; further ones must end within its duration."""
    return event.onset + max(offset, event.duration - length)


def _rest_cuts(recording: Recording, events: list[Event], offset: int, length: int) -> list[_Cut]:
    """Return the window just before each trial, where the trial before it has ended by then."""
    cuts = []
    for earlier, event in pairwise(events):
        start = event.onset + min(offset, 0) - length
        if start >= earlier.onset + max(earlier.duration, offset + length):
            cuts.append(_Cut(start, replace(event, onset=start, label=REST, duration=length)))
    if not cuts:
        raise DataError(
            f"It has no pause of {length / recording.sfreq:g} s between trials to use for --rest. "
            "Give a shorter --window, or name the event that marks rest: --classes EVENT=rest,..."
        )
    return cuts


def _edges(recording: Recording) -> NDArray[np.int64]:
    """Return the samples that no window may span: the two ends and every jump in time."""
    return np.unique([0, *recording.breaks, recording.samples]).astype(np.int64)


def _usable(
    cuts: list[_Cut], recording: Recording, edges: NDArray[np.int64], length: int, drop_marked: bool
) -> list[_Cut]:
    """Return the cuts that make sound trials, and note why the others were left out."""
    kept, reasons, marked = [], Counter[str](), 0
    for cut in cuts:
        start, stop, event = cut.start, cut.start + length, cut.event
        marks = () if event.is_mark else recording.artefacts
        artefact = event.artefact or any(a < stop and start < b for a, b in marks)
        if start < 0 or stop > recording.samples:
            reasons["running past an end of the recording"] += 1
        elif edges[np.searchsorted(edges, start, side="right")] < stop:
            reasons["spanning a break in the recording"] += 1
        elif (recording.stretches or event.is_stretch) and stop > event.onset + event.duration:
            reasons["whose label ends before the window does"] += 1
        elif np.isnan(recording.signal[:, start:stop]).mean(axis=1).max() > MAX_MISSING:
            reasons[f"missing over {MAX_MISSING:.0%} of a channel's samples"] += 1
        elif artefact and drop_marked:
            reasons["marked as artefacts"] += 1
        else:
            kept.append(cut)
            marked += artefact
    recording.notes += [f"Left out {counted(n, 'trial')} {why}." for why, n in reasons.items()]
    if marked:
        recording.notes.append(
            f"Kept {counted(marked, 'trial')} marked as artefacts (--drop-artefacts drops them)."
        )
    return kept


def _extract_windows(
    signal: NDArray[np.float32], cuts: list[_Cut], edges: NDArray[np.int64], lead: int, length: int
) -> NDArray[np.float32]:
    """Copy each window with its lead.

    Where the lead would reach past a break or into a gap between runs, the first sample after it
    is held instead: a step from zero to a large offset would make the filters ring.
    """
    signals = np.empty((len(cuts), len(signal), lead + length), dtype=np.float32)
    for trial, cut in zip(signals, cuts, strict=True):
        edge = int(edges[np.searchsorted(edges, cut.start, side="right") - 1])
        first = max(cut.start - lead, edge)
        gap = np.flatnonzero(np.isnan(signal[:, first : cut.start]).all(axis=0))
        first += int(gap[-1]) + 1 if len(gap) else 0
        held = first - (cut.start - lead)
        trial[:, :held] = signal[:, first : first + 1]
        trial[:, held:] = signal[:, first : cut.start + length]
    return signals


def _groups(cuts: list[_Cut], length: int) -> NDArray[np.int64]:
    """Number the cuts so that those of one event, and those that overlap, share a number."""
    ends = {id(cut.event): cut.start + length for cut in cuts}
    groups, number, reach = np.zeros(len(cuts), dtype=np.int64), -1, -1
    for index in np.argsort([cut.start for cut in cuts], kind="stable"):
        number += cuts[index].start >= reach
        reach = max(reach, ends[id(cuts[index].event)])
        groups[index] = number
    return groups
