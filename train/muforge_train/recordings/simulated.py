"""The built-in simulated recording: four-class motor imagery on 22 channels at 250 Hz.

Three patches of motor cortex carry mu and beta rhythms, which weaken while their limb is imagined.
They are mixed with 1/f background sources, occipital alpha, blinks, mains hum and sensor noise.
The weakening varies from trial to trial and sometimes fails, so no decoder reaches 100 %.
Between tasks of 4 s, the subject is idle for about 6 s.
"""

import numpy as np
from numpy.typing import NDArray

from muforge_train.recordings.recording import Event, Recording
from muforge_train.trials import Source, sha256_of

SFREQ = 250.0
SESSIONS = {"train": 240, "test": 120}  # trials in each
CLASSES = ("left", "right", "feet", "tongue")

# Electrodes as (x to the right, y to the nose), in steps of the 10-10 grid from Cz.
_ELECTRODES = {
    "Fz": (0, 2),
    **{name: (x - 2, 1) for x, name in enumerate(["FC3", "FC1", "FCz", "FC2", "FC4"])},
    **{name: (x - 3, 0) for x, name in enumerate(["C5", "C3", "C1", "Cz", "C2", "C4", "C6"])},
    **{name: (x - 2, -1) for x, name in enumerate(["CP3", "CP1", "CPz", "CP2", "CP4"])},
    **{name: (x - 1, -2) for x, name in enumerate(["P1", "Pz", "P2"])},
    "POz": (0, -3),
}
_MOTOR_PATCHES = [(2.0, -0.2), (-2.0, -0.2), (0.0, 0.0)]  # left hand, right hand, feet
# Change in each patch's amplitude. The areas around the imagined limb's grow a little stronger.
_CHANGE = np.array(
    [(-0.65, -0.1, 0.1), (-0.1, -0.65, 0.1), (0.15, 0.15, -0.65), (0.45, 0.45, 0.35)]
)
TRIAL_S, _IMAGERY_S, _LAPSES = 10.0, 4.0, 0.05
_BACKGROUND_SOURCES = 14

Signal = NDArray[np.float32]


def simulate(session: str) -> Recording:
    """Return session "train" or "test" of the one simulated subject. It is the same every time."""
    rng = np.random.default_rng([1, list(SESSIONS).index(session)])
    count = SESSIONS[session]
    samples = round(count * TRIAL_S * SFREQ)
    labels = np.concatenate([rng.permutation(12) % len(CLASSES) for _ in range(count // 12)])
    onsets = ((np.arange(count) * TRIAL_S + rng.uniform(3.5, 5.0, count)) * SFREQ).astype(int)

    hz = np.fft.rfftfreq(samples, 1 / SFREQ)
    rhythm = _peak(hz, 10.5, 1.0) + 0.4 * _peak(hz, 21.0, 2.5)
    motor = 9 * _noise(rng, rhythm, len(_MOTOR_PATCHES)) * _gains(rng, labels, onsets, samples)
    head = np.random.default_rng(0).uniform(-3.5, 3.5, (_BACKGROUND_SOURCES, 2))
    signal = _spread(_MOTOR_PATCHES, 1.1) @ motor
    signal += _spread(head, 1.8) @ (6 * _noise(rng, (hz + 0.5) ** -0.7, _BACKGROUND_SOURCES))
    signal += _spread([(0, -4)], 2.2) @ (9 * _noise(rng, _peak(hz, 9.7, 0.7), 1))
    signal += _spread([(0, 5)], 2.2) @ _blinks(rng, samples)
    signal += 1.5 * np.sin(2 * np.pi * 50 / SFREQ * np.arange(samples)).astype(np.float32)
    signal += 1.5 * rng.standard_normal(signal.shape, dtype=np.float32)

    duration = round(_IMAGERY_S * SFREQ)
    return Recording(
        signal,
        SFREQ,
        list(_ELECTRODES),
        unit="uV",
        events=[
            Event(int(onset), CLASSES[label], duration, part=session)
            for onset, label in zip(onsets, labels, strict=True)
        ],
        classes=CLASSES,
        subject="simulated",
        session=session,
        dataset="simulated",
        simulated=True,
        source=Source(f"simulated-{session}", sha256_of(signal)),
    )


def _peak(hz: NDArray[np.floating], centre: float, width: float) -> NDArray[np.floating]:
    return np.exp(-0.5 * ((hz - centre) / width) ** 2)


def _noise(rng: np.random.Generator, spectrum: NDArray[np.floating], count: int) -> Signal:
    """Return `count` signals of unit variance with the given amplitude spectrum."""
    white = rng.standard_normal((count, len(spectrum), 2), dtype=np.float32).view(np.complex64)
    noise = np.fft.irfft(white[..., 0] * spectrum.astype(np.float32))
    return np.asarray(noise / noise.std(axis=1, keepdims=True), dtype=np.float32)


def _spread(sources: object, width: float) -> Signal:
    """Return how strongly each electrode picks up each source: (electrodes, sources)."""
    apart = np.array(list(_ELECTRODES.values()))[:, None] - np.array(sources)
    return np.asarray(np.exp(-0.5 * (apart**2).sum(axis=2) / width**2), dtype=np.float32)


def _gains(
    rng: np.random.Generator, labels: NDArray[np.int64], onsets: NDArray[np.int64], samples: int
) -> Signal:
    """Return the amplitude of each motor patch over time, where 1 is rest."""
    seconds = np.arange(round(_IMAGERY_S * SFREQ)) / SFREQ
    course = np.interp(seconds, [0.2, 0.7, _IMAGERY_S - 0.4, _IMAGERY_S], [0, 1, 1, 0])
    efforts = rng.uniform(0.6, 1.2, len(labels)) * (rng.random(len(labels)) > _LAPSES)
    gains = np.ones((len(_MOTOR_PATCHES), samples), dtype=np.float32)
    for label, onset, effort in zip(labels, onsets, efforts, strict=True):
        gains[:, onset : onset + len(course)] += effort * np.outer(_CHANGE[label], course)
    return gains


def _blinks(rng: np.random.Generator, samples: int) -> Signal:
    """Return a blink about every eight seconds."""
    shape = 120 * np.hanning(round(0.3 * SFREQ))
    blinks = np.zeros((1, samples), dtype=np.float32)
    for start in rng.integers(0, samples - len(shape), round(samples / SFREQ / 8)):
        blinks[0, start : start + len(shape)] += shape
    return blinks
