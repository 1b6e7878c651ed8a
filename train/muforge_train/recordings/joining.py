"""Joining the trials of several files: one rate, one channel order, one list of classes."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from muforge_train.errors import DataError
from muforge_train.recordings.words import key, listing
from muforge_train.trials import Trials


def join_trials(pieces: list[Trials], sfreq: float | None = None) -> Trials:
    """Return all trials in order, at `sfreq` or else at the commonest rate, and empty `pieces`.

    Channels and classes are matched by name, and every trial is cut to the shortest window.
    """
    first = pieces[0]
    sfreq = sfreq or commonest_rate(pieces)
    lead = min(round(piece.lead_samples * sfreq / piece.sfreq) for piece in pieces)
    lengths = [round(piece.window_samples * sfreq / piece.sfreq) for piece in pieces]
    length, notes = min(lengths), _gather_notes(pieces, sfreq)
    if max(lengths) > length + 1:
        shortest = _name(pieces[lengths.index(length)])
        notes.append(f"All trials are cut to {length / sfreq:.3g} s, the length in {shortest}.")
    classes, labels = _join_classes(pieces)
    firsts = np.cumsum([0, *map(len, pieces)])
    groups = [np.unique(piece.groups, return_inverse=True)[1] for piece in pieces]
    joined = replace(
        first,
        signals=np.empty((firsts[-1], len(first.channels), lead + length), dtype=np.float32),
        labels=labels,
        groups=np.concatenate([row + own for row, own in zip(firsts, groups, strict=False)]),
        subjects=np.concatenate([piece.subjects for piece in pieces]),
        sessions=np.concatenate([piece.sessions for piece in pieces]),
        files=np.concatenate([piece.files for piece in pieces]),
        parts=np.concatenate([piece.parts for piece in pieces]),
        cues_s=np.concatenate([piece.cues_s for piece in pieces]),
        classes=classes,
        sfreq=sfreq,
        lead_samples=lead,
        dataset=first.dataset if all(p.dataset == first.dataset for p in pieces) else "",
        simulated=any(piece.simulated for piece in pieces),
        sources=tuple(dict.fromkeys(source for piece in pieces for source in piece.sources)),
        notes=tuple(notes),
        starts_s=_join_if_all([piece.starts_s for piece in pieces]),
        landmarks=_join_if_all([piece.landmarks for piece in pieces]),
    )
    # Each piece is freed as it is copied, the newest first, so that memory need not hold both.
    for row in firsts[-2::-1]:
        piece = resample(pieces.pop(), sfreq)
        _check_same_start(piece, first)
        span = slice(piece.lead_samples - lead, piece.lead_samples + length)
        joined.signals[row : row + len(piece)] = piece.signals[:, _channel_rows(piece, first), span]
    return joined


def commonest_rate(pieces: Sequence[Trials]) -> float:
    """Return the rate of most of the pieces."""
    return Counter(piece.sfreq for piece in pieces).most_common(1)[0][0]


def resample(trials: Trials, sfreq: float) -> Trials:
    """Return the trials at another rate."""
    if sfreq == trials.sfreq:
        return trials
    from scipy.signal import resample_poly

    ratio = Fraction(sfreq / trials.sfreq).limit_denominator(1000)
    if not Fraction(1, 1000) <= ratio <= 16:
        raise DataError(f"Cannot resample from {trials.sfreq:g} to {sfreq:g} Hz. Check --resample.")
    lead = round(trials.lead_samples * sfreq / trials.sfreq)
    total = lead + round(trials.window_samples * sfreq / trials.sfreq)
    signals = np.empty((*trials.signals.shape[:2], total), dtype=np.float32)
    for new, old in zip(signals, trials.signals, strict=True):
        # The filter's phases differ slightly in gain, which would turn an offset into a tone.
        offset = np.nanmean(old, axis=1, keepdims=True)
        padded = np.pad(
            old - offset, ((0, 0), (0, ratio.denominator)), "reflect", reflect_type="odd"
        )
        fine = resample_poly(padded, ratio.numerator, ratio.denominator, axis=1, padtype="edge")
        new[:] = fine[:, :total] + offset
    return replace(trials, signals=signals, sfreq=sfreq, lead_samples=lead)


def _join_classes(pieces: Sequence[Trials]) -> tuple[tuple[str, ...], NDArray[np.int64]]:
    """Return the classes in order of appearance, each as first spelled, and all the labels."""
    spellings: dict[str, str] = {}
    labels = []
    for piece in pieces:
        spellings |= {key(name): name for name in piece.classes if key(name) not in spellings}
        numbers = [list(spellings).index(key(name)) for name in piece.classes]
        labels.append(np.array(numbers, dtype=np.int64)[piece.labels])
    return tuple(spellings.values()), np.concatenate(labels)


def _join_if_all(arrays: list[NDArray[Any] | None]) -> NDArray[Any] | None:
    present = [array for array in arrays if array is not None]
    return np.concatenate(present) if len(present) == len(arrays) else None


def _name(piece: Trials) -> str:
    return listing((source.name for source in piece.sources), 3)


def _check_same_start(piece: Trials, first: Trials) -> None:
    if abs(piece.start_s - first.start_s) > 1 / first.sfreq:
        raise DataError(
            f"Trials start {first.start_s:g} s from the cue in {_name(first)}, and "
            f"{piece.start_s:g} s in {_name(piece)}. Give a --window that both hold."
        )


def _channel_rows(piece: Trials, first: Trials) -> NDArray[np.int64]:
    """Return the rows of `piece` that hold the channels of `first`."""
    rows = {key(name): row for row, name in enumerate(piece.channels)}
    for having, lacking in ((first, piece), (piece, first)):
        present = {key(name) for name in lacking.channels}
        if missing := [name for name in having.channels if key(name) not in present]:
            shared = [name for name in first.channels if key(name) in rows]
            cure = f"Use those that both have: --channels {','.join(shared)}"
            raise DataError(
                f"{_name(lacking)} lacks channel {listing(missing)}, which {_name(having)} has. "
                + (cure if shared else "Read these files apart, or name their --channels alike.")
            )
    return np.array([rows[key(name)] for name in first.channels])


def _gather_notes(pieces: Sequence[Trials], sfreq: float) -> list[str]:
    """Give each note once, with the files that it concerns unless it concerns them all."""
    files = defaultdict(list)
    for piece in pieces:
        resampled = [f"Resampled from {piece.sfreq:g} to {sfreq:g} Hz."] * (piece.sfreq != sfreq)
        for note in dict.fromkeys([*piece.notes, *resampled]):
            files[note].append(_name(piece))
    return [_with_files(note, names, len(pieces)) for note, names in files.items()]


def _with_files(note: str, names: list[str], total: int) -> str:
    if total == 1:
        return note
    where = f"Each of {total} files" if len(names) == total else listing(names, 3)
    return f"{where}: {note}"
