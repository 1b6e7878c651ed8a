"""Telling a live source's lost samples from its late ones.

The shortfall is how many samples the time stamps call for beyond those that came. A burst or a
stall raises it, and the samples that follow make it up. Only a loss raises it for good.
"""

from collections import deque
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from muforge.console import say
from muforge.streaming.sources import Chunk

Pull = tuple[NDArray[np.float32], NDArray[np.float64]]  # (samples, channels), and their stamps

HOLD_S = 0.2  # of stamps after a shortfall, in which it may yet be made up
LEARNING_S = 1.0  # at the start, in which a shortfall under `HOLD_S` is taken for jitter
MEMORY_S = 10.0  # for which jitter that was seen raises the limit
RATE_CHECK_S = 10.0
RATE_DRIFT = 0.05


def chunks_by_time_stamp(pulls: Iterator[Pull], sfreq: float) -> Iterator[Chunk]:
    """Put missing samples where some were lost. Only samples after a shortfall are held back."""
    clock = _Clock(sfreq)
    for samples, stamps in pulls:
        clock.add(samples, stamps)
        yield from clock.release(HOLD_S)
    yield from clock.release(0.0)


class _Clock:
    """Follows the shortfall, and warns once if the source's rate is not the one it claims."""

    def __init__(self, sfreq: float) -> None:
        self.sfreq = sfreq
        self.samples = np.empty((0, 0), dtype=np.float32)  # those held back, and their stamps
        self.stamps = np.empty(0)
        self.start = self.newest = 0.0
        self.released = 0
        self.shortfall = 0.0  # as of the last sample released
        self.lost = 0.0
        self.first_jitter = 0.0
        self.burst = 0.0  # the samples by which the first second's stamps ran behind the count
        self.burst_end: float | None = None  # the shortfall at the end of the last burst
        self.jitters: deque[tuple[float, float]] = deque()  # a time stamp, and samples
        self.warned = False

    def add(self, samples: NDArray[np.float32], stamps: NDArray[np.float64]) -> None:
        count = self.released + len(self.stamps)
        if not count:
            self.start, self.newest = stamps[0], stamps[0] - 1 / self.sfreq
            self.samples = samples[:0]
        steps = np.diff(stamps, prepend=self.newest) * self.sfreq
        before = (stamps - self.start) * self.sfreq - steps - (count - 1 + np.arange(len(stamps)))
        self.burst = max(self.burst, -before[stamps - self.start < LEARNING_S].min(initial=0))
        # No loss makes stamps go back, or lowers the shortfall from one burst's end to the next.
        ends = [*([] if self.burst_end is None else [self.burst_end]), *before[steps > 1.5]]
        if (jitter := max(-steps.min(), -np.diff(ends).min(initial=0))) > 0.3:
            self.jitters.append((stamps[-1], min(jitter, HOLD_S * self.sfreq / 3)))
        while self.jitters and abs(stamps[-1] - self.jitters[0][0]) > MEMORY_S:
            self.jitters.popleft()
        self.burst_end, self.newest = ends[-1] if ends else None, stamps[-1]
        self.samples = np.concatenate([self.samples, samples])
        self.stamps = np.concatenate([self.stamps, stamps])

    def release(self, hold_s: float) -> Iterator[Chunk]:
        """Yield the samples up to the first shortfall that is too new to judge."""
        while len(self.stamps):
            counts = self.released + np.arange(len(self.stamps))
            shortfalls = (self.stamps - self.start) * self.sfreq - counts
            lasting = np.minimum.accumulate(shortfalls[::-1])[::-1]
            rises = np.diff(lasting, prepend=self.shortfall)
            is_early = (self.stamps - self.start < LEARNING_S) & (rises < HOLD_S * self.sfreq)
            if self.burst < 2:  # else a rise may be a burst of which only a part has come
                self.first_jitter = max(self.first_jitter, rises[is_early].max(initial=0))
            gaps = np.flatnonzero(rises > self._limit())
            if len(gaps) and not gaps[0]:
                if np.ptp(self.stamps) < hold_s and len(self.stamps) < 5 * self.sfreq:
                    return
                # A second of them stands for any longer gap: the stream restarts after either.
                shape = (round(min(rises[0], self.sfreq)), self.samples.shape[1])
                time_s = self.stamps[0] - self.start - rises[0] / self.sfreq
                yield Chunk(np.full(shape, np.nan, np.float32), time_s)
                self.lost, gaps = self.lost + rises[0], gaps[1:]
            end = int(gaps[0]) if len(gaps) else len(self.stamps)
            yield Chunk(self.samples[:end], self.stamps[0] - self.start)
            self.samples, self.stamps = self.samples[end:], self.stamps[end:]
            self.released, self.shortfall = self.released + end, lasting[end - 1]
            self._check_rate()

    def _limit(self) -> float:
        """Return the greatest lasting rise that is still jitter, in samples."""
        jitter = max((jitter for _, jitter in self.jitters), default=0)
        return max(0.9, self.burst / 4, 3 * jitter, 1.5 * self.first_jitter)

    def _check_rate(self) -> None:
        elapsed_s = (self.released + self.shortfall - self.lost) / self.sfreq
        if self.warned or elapsed_s < RATE_CHECK_S:
            return
        rate = self.released / elapsed_s
        if abs(rate / self.sfreq - 1) > RATE_DRIFT:
            self.warned = True
            claim = f"The source claims {self.sfreq:g} Hz but sends {rate:.0f}"
            say(f"{claim}, so decisions are unreliable.", "yellow")
