"""Small synthetic trials for tests of the front end and of streaming."""

import numpy as np

from muforge_train.trials import Trials


def noise_trials(count=12, channels=4, sfreq=250.0, seconds=2.0, lead_s=1.0, classes=2, seed=0):
    """Coloured noise of about 20 uV, in which class k has more power on channel k."""
    rng = np.random.default_rng(seed)
    lead = round(lead_s * sfreq)
    white = rng.normal(size=(count, channels, lead + round(seconds * sfreq)))
    labels = np.arange(count) % classes
    white[np.arange(count), labels % channels] *= 2
    mixing = np.eye(channels) + 0.3 * rng.normal(size=(channels, channels))
    signals = mixing @ (10 * white + white.cumsum(-1))
    same = np.full(count, "a")
    return Trials(
        signals.astype(np.float32),
        labels,
        subjects=same,
        sessions=same,
        files=same,
        parts=np.full(count, ""),
        groups=np.arange(count),
        cues_s=np.full(count, np.nan),
        classes=tuple(f"class {k}" for k in range(classes)),
        channels=tuple(f"E{k}" for k in range(channels)),
        sfreq=sfreq,
        lead_samples=lead,
    )


def stage(name, **keys):
    """One `[[front_end]]` table."""
    return {"stage": name, **keys}
