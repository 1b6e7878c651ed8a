"""Small simulated cohorts for the tests of studies."""

import numpy as np

from muforge_train.trials import Trials

SFREQ = 125


def make_trials(subjects=3, per_session=24, effect=1.2, seed=0):
    """Return two sessions a subject. A trial's class puts a 12 Hz rhythm on one of its channels."""
    rng = np.random.default_rng(seed)
    count, samples = subjects * 2 * per_session, 3 * SFREQ
    labels = np.concatenate([rng.permutation(per_session) % 2 for _ in range(subjects * 2)])
    signals = rng.standard_normal((count, 3, samples))
    phases = rng.uniform(0, 2 * np.pi, (count, 1))
    signals[np.arange(count), labels] += effect * np.sin(
        2 * np.pi * 12 * np.arange(samples) / SFREQ + phases
    )
    names = np.repeat([f"sub-{n + 1:02}" for n in range(subjects)], 2 * per_session)
    sessions = np.tile(np.repeat(["ses-1", "ses-2"], per_session), subjects)
    return Trials(
        signals=(10 * signals).astype(np.float32),
        labels=labels,
        subjects=names,
        sessions=sessions,
        files=np.char.add(np.char.add(names, "_"), sessions),
        parts=np.full(count, ""),
        groups=np.arange(count),
        cues_s=np.full(count, np.nan),
        classes=("left", "right"),
        channels=("C3", "C4", "Cz"),
        sfreq=SFREQ,
    )


def write_trials(trials, folder):
    """Write a file a session, named as in BIDS, and return the folder."""
    folder.mkdir(exist_ok=True)
    for name in np.unique(trials.files):
        own = trials.take(trials.files == name)
        np.savez(folder / f"{name}.npz", X=own.signals, y=own.labels, sfreq=own.sfreq)
    return folder
