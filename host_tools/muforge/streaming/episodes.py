"""Stretches of raw signal for a stream, and the judgement of what it made of them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from muforge.streaming.feed import Feed
from muforge_export.tflite.reference import run_reference
from muforge_train.frontend.apply import run_stages


@dataclass(frozen=True)
class Comparison:
    """Decisions beside their references. Every array has an entry per decision."""

    outputs: NDArray[Any]  # of the stream's network
    inputs: NDArray[Any]  # the whole window that the stream's front end made
    host_windows: NDArray[np.float32]  # the same from the host's front end, not quantized


@dataclass(frozen=True)
class Episode:
    """(channels, samples) from a reset on, with `decisions` a hop apart and the last at its end."""

    feed: Feed
    signal: NDArray[np.float32]
    decisions: int = 1

    @property
    def samples(self) -> int:
        return int(self.signal.shape[1]) - self.feed.unread_samples

    @property
    def block_ends(self) -> NDArray[np.int64]:
        """Where blocks end: at the end of every hop, and in between if a hop is too long."""
        ends = np.arange(1, self.samples + 1)
        ahead = (self.samples - ends) % self.feed.schedule.hop_samples
        return ends[ahead % self.feed.block_samples == 0]

    def requests(self) -> list[bytes]:
        first_decision = self.samples - (self.decisions - 1) * self.feed.schedule.hop_samples
        blocks = np.split(self.signal.T, self.block_ends)[:-1]
        return [
            self.feed.request(block, 0 if index else first_decision, inspect=True)
            for index, block in enumerate(blocks)
        ]

    def compare(self, replies: NDArray[np.void]) -> Comparison:
        """Put together the network's input at each decision, from the stream and from the host."""
        feed, ends = self.feed, self.block_ends
        at_hop = (self.samples - ends) % feed.schedule.hop_samples == 0
        hops, ends = replies[at_hop], ends[at_hop] + feed.unread_samples
        due = np.arange(len(hops))[-self.decisions :]
        windows = [run_stages(feed.front_end, self.signal[None, :, :end])[0] for end in ends[due]]
        host = np.array(windows, np.float32)
        inputs = feed.tensors[0].quantize(host)
        steps = feed.schedule.window_samples // feed.front_end.decimation
        for window, hop in zip(inputs, due, strict=True):
            if feed.front_end.window_stages:
                window[:] = hops["input"][hop].reshape(window.shape)
            else:
                recent = hops["input"][max(0, hop - steps) : hop + 1]
                window[:, :steps] = np.concatenate(recent, axis=1)[:, -steps:]
        return Comparison(hops["output"][due], inputs, host)


def judge(feed: Feed, comparisons: list[Comparison]) -> dict[str, int]:
    """Count the decisions whose bytes are not LiteRT's for their window; find the input's error."""
    mismatched = error = 0
    for each in comparisons:
        expected = run_reference(feed.tflite, each.inputs).reshape(each.outputs.shape)
        mismatched += int((expected != each.outputs).any(axis=1).sum())
        wanted = feed.tensors[0].quantize(each.host_windows)
        error = max(error, int(abs(each.inputs.astype(np.int32) - wanted).max()))
    return {
        "decisions": sum(len(each.outputs) for each in comparisons),
        "mismatched_decisions": mismatched,
        "input_error_steps": error,
    }
