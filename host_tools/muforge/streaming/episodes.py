"""Stretches of raw signal for a stream, and the judgement of what it made of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from muforge.streaming.feed import Feed, Reset
from muforge_export.tflite.reference import run_reference
from muforge_train.frontend.apply import run_in_turn
from muforge_train.frontend.following import Follower


@dataclass(frozen=True)
class Comparison:
    """Decisions beside their references. Every array has an entry per decision."""

    classes: NDArray[np.int64]  # the likeliest by the stream's probabilities
    outputs: NDArray[Any]  # of the stream's network
    inputs: NDArray[Any]  # the whole window that the stream's front end made
    host_windows: NDArray[np.float32]  # the same from the host's front end, not quantized


@dataclass(frozen=True)
class Episode:
    """(channels, samples) from a reset on.

    Decisions are made for the windows that end `hops_before_end`, in falling order down to 0.
    """

    feed: Feed
    signal: NDArray[np.float32]
    hops_before_end: Sequence[int] = (0,)
    reset: Reset = Reset.ALL

    @property
    def samples(self) -> int:
        return int(self.signal.shape[1]) - self.feed.unread_samples

    @property
    def block_ends(self) -> NDArray[np.int64]:
        """Where blocks end: at the end of every hop, and in between if a hop is too long."""
        ahead = np.arange(self.samples)[::-1] % self.feed.schedule.hop_samples
        return np.flatnonzero(ahead % self.feed.block_samples == 0) + 1

    def requests(self) -> list[bytes]:
        due = [self.samples - k * self.feed.schedule.hop_samples for k in self.hops_before_end]
        waits = {start: end - start for start, end in pairwise([0, *due])}
        return [
            self.feed.request(
                self.signal.T[start:end],
                reset=Reset.NO if start else self.reset,
                wait=waits.get(start, 0),
                inspect=True,
            )
            for start, end in pairwise([0, *self.block_ends.tolist()])
        ]

    def compare(self, replies: NDArray[np.void], follower: Follower | None = None) -> Comparison:
        """Put together the network's input at each decision, from the stream and from the host.

        `follower` is the host's front end, if it has been through earlier episodes.
        """
        feed, host = self.feed, self._host_windows(follower or Follower(self.feed.front_end))
        hops = replies[(self.samples - self.block_ends) % feed.schedule.hop_samples == 0]
        due = len(hops) - 1 - np.array(self.hops_before_end)
        inputs = feed.tensors[0].quantize(host)
        steps = feed.schedule.window_samples // feed.front_end.decimation
        for window, hop in zip(inputs, due, strict=True):
            if feed.front_end.window_stages:
                window[:] = hops["input"][hop].reshape(window.shape)
            else:
                recent = hops["input"][: hop + 1][steps // -hops["input"].shape[-1] :]
                window[:, :steps] = np.concatenate(recent, axis=1)[:, -steps:]
        return Comparison(hops["probabilities"][due].argmax(1), hops["output"][due], inputs, host)

    def _host_windows(self, follower: Follower) -> NDArray[np.float32]:
        front_end = self.feed.front_end
        if self.reset is Reset.ALL:
            follower.restart()
        values = follower.run(self.signal[None], self.feed.unread_samples)[0]
        hop = self.feed.schedule.hop_samples // front_end.decimation
        ends = values.shape[1] - hop * np.array(self.hops_before_end)
        windows = np.stack([values[:, end - front_end.output_samples : end] for end in ends])
        return run_in_turn(front_end.window_stages, windows).astype(np.float32)


class Judgement(NamedTuple):
    decisions: int
    mismatched_decisions: int
    input_error_steps: int


def judge(feed: Feed, comparisons: list[Comparison]) -> Judgement:
    """Count the decisions whose bytes are not LiteRT's for their window; find the input's error."""
    mismatched = error = 0
    for each in comparisons:
        expected = run_reference(feed.tflite, each.inputs).reshape(each.outputs.shape)
        mismatched += int((expected != each.outputs).any(axis=1).sum())
        wanted = feed.tensors[0].quantize(each.host_windows)
        error = max(error, int(abs(each.inputs.astype(np.int32) - wanted).max()))
    return Judgement(sum(len(each.outputs) for each in comparisons), mismatched, error)
