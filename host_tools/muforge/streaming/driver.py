"""Feed chunks of any length to a stream on a device, and collect its decisions."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from muforge.console import say
from muforge.streaming.feed import Feed, Reset
from muforge.streaming.sources import Chunk
from muforge_export.stream import CAUSE_SPAN, SIGNAL_CAUSES
from muforge_train.continuous import LONGEST_BRIDGE_S

MOST_GAPS_TOLD = 50


@dataclass(frozen=True)
class Decision:
    """`time_s` is the end of its window. `label` and `command` index the classes, or are -1.

    `signal` is "ok", or else what is wrong with `channel`.
    """

    time_s: float
    label: int
    probabilities: list[float]
    cue: str | None
    command: int
    signal: str
    channel: str | None


class Driver:
    """Sends blocks that end where decisions fall, so that each is seen as soon as it can be."""

    def __init__(self, feed: Feed, invoke: Callable[[bytes], bytes]) -> None:
        self.feed, self._invoke = feed, invoke
        self.gaps = 0
        self._missing, self._gap_start_s = 0, 0.0  # of the gap that is still open
        self._reset = Reset.ALL
        self._restart()

    def take(self, chunk: Chunk) -> Iterator[Decision]:
        """Yield the decisions that the chunk completes. A long gap starts the stream afresh."""
        sfreq = self.feed.front_end.sfreq
        if chunk.restart:
            self._restart()
        for index, sample in enumerate(chunk.samples):
            time_s = chunk.time_s + index / sfreq
            if np.isnan(sample).all():
                if not self._missing:
                    self.gaps, self._gap_start_s = self.gaps + 1, time_s
                self._missing += 1
            elif self._missing:
                self._close_gap(time_s)
            if self._gap_is_long:
                self._restart()
            elif (reply := self._send(sample)) is not None:
                yield self._decision(reply, time_s + 1 / sfreq, chunk.cue)

    def _decision(self, reply: np.void, time_s: float, cue: str | None) -> Decision:
        row, cause = divmod(int(reply["signal"]), CAUSE_SPAN)
        return Decision(
            time_s=time_s,
            label=int(reply["label"]),
            probabilities=reply["probabilities"].tolist(),
            cue=cue,
            command=int(reply["command"]),
            signal=SIGNAL_CAUSES[cause],
            channel=self.feed.front_end.channels[row] if cause else None,
        )

    @property
    def _gap_is_long(self) -> bool:
        return self._missing > LONGEST_BRIDGE_S * self.feed.front_end.sfreq

    def _close_gap(self, time_s: float) -> None:
        outcome = "the stream starts afresh" if self._gap_is_long else "the last values were held"
        length_s = time_s - self._gap_start_s
        if self.gaps <= MOST_GAPS_TOLD:
            more = " Further gaps are only counted." if self.gaps == MOST_GAPS_TOLD else ""
            say(f"Gap of {length_s:.3f} s at {self._gap_start_s:.2f} s: {outcome}.{more}", "yellow")
        self._missing = 0

    def _restart(self) -> None:
        self._block: list[NDArray[np.float32]] = []
        self._wait, self._reset = self.feed.schedule.window_samples, self._reset or Reset.KEEPING

    def _send(self, sample: NDArray[np.float32]) -> np.void | None:
        """Queue a sample, send the block if it is due, and return the reply if it decides."""
        self._block.append(sample)
        self._wait -= 1
        if self._wait and len(self._block) < self.feed.block_samples:
            return None
        request = self.feed.request(np.array(self._block), reset=self._reset)
        reply: np.void = self.feed.replies([self._invoke(request)])[0]
        self._block, self._reset = [], Reset.NO
        self._wait = self._wait or self.feed.schedule.hop_samples
        return reply if reply["decisions"] else None
