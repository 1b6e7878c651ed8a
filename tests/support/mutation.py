"""Damaging a valid file a little."""

import numpy as np


def mutated(content, seed):
    """Return `content` with up to five bytes changed, at places that are not padding."""
    rng, content = np.random.default_rng(seed), bytearray(content)
    filled = np.flatnonzero(np.convolve(content, np.ones(4), "same"))
    for position in rng.choice(filled, rng.integers(1, 6)):
        content[position] = rng.choice([0, 1, 255, content[position] ^ 1, rng.integers(256)])
    return bytes(content)
