"""Score the generated C over whole test recordings, as it would decide with no cue.

A build for this computer does the bulk. The device repeats the beginning, and must match it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from msgspec.structs import asdict
from numpy.typing import NDArray

from muforge.device import DeviceError, load_board, run_on_device
from muforge.errors import InputError
from muforge.measurements import Continuous, Live, Trace
from muforge.options import DEFAULT_BOARD
from muforge.run_folder import RunFolder
from muforge.streaming.feed import PREFIX, Feed, Reset, session_resets
from muforge.streaming.on_host import HostError, run_on_host
from muforge_train.command_rule import CommandRule, class_probabilities, commands
from muforge_train.continuous import (
    NO_COMMAND,
    STRETCHES_FILE,
    CommandScores,
    Decisions,
    Stretch,
    idle_class,
    idle_seconds,
    load_stretches,
    score_commands,
    task_accuracy,
    task_picks,
)

Replies = NDArray[np.void]

# The device follows the first recording past its second command, within these times.
SHORTEST_EXCERPT_S, LONGEST_EXCERPT_S = 10.0, 60.0
# A core with fused multiply-adds rounds a few of the network's inputs the other way.
MOST_MEAN_DIFFERENCE, MOST_OTHER_SIGNALS = 0.02, 0.1
TRACE_S = 180.0
COURSE_STEP_S = 0.5


@dataclass(frozen=True)
class Replay:
    """The C's decisions on each of a run's continuous test recordings."""

    feed: Feed
    stretches: list[Stretch]
    replies: list[Replies]  # those that hold a decision
    rule: CommandRule | None

    @property
    def hop_s(self) -> float:
        return self.feed.schedule.hop_samples / self.feed.front_end.sfreq

    def excerpt(self) -> list[bytes]:
        """Return the requests that the device gets."""
        fired = np.flatnonzero(self.replies[0]["command"] != NO_COMMAND)
        wanted = fired[:2].max(initial=0) + 2
        hops = np.clip(wanted, SHORTEST_EXCERPT_S / self.hop_s, LONGEST_EXCERPT_S / self.hop_s)
        schedule = self.feed.schedule
        samples = schedule.window_samples + round(hops) * schedule.hop_samples
        return list(requests_for(self.feed, self.stretches[0].signal[:, :samples]))

    def failure(self, on_device: Replies) -> str | None:
        """Hold the device's commands to the rule, and its decisions to those of the bulk."""
        decided = on_device[on_device["decisions"] > 0]
        if wrong := sum(self._against_the_rule(each) for each in (decided, *self.replies)):
            return (
                f"In {wrong} streamed decisions, the C's command is not the one that its rule "
                "gives for the same probabilities. Run `muforge export` again."
            )
        bulk = self.replies[0][: len(decided)]
        difference = abs(decided["probabilities"] - bulk["probabilities"]).mean()
        other_signals = np.mean(decided["signal"] != bulk["signal"])
        if not difference <= MOST_MEAN_DIFFERENCE or other_signals > MOST_OTHER_SIGNALS:
            return (
                "On a continuous recording, the device's probabilities are on average "
                f"{difference:.3f} from those of the same C on this computer, and "
                f"{other_signals:.0%} of its signal checks differ. If the C was edited, run "
                "`muforge export` again."
            )
        return None

    def _against_the_rule(self, replies: Replies) -> int:
        expected = np.full(len(replies), NO_COMMAND)
        if self.rule:
            logits = self.feed.tensors[1].dequantize(replies["output"])
            probabilities = class_probabilities(logits, self.rule.idle)
            expected = commands(self.rule, probabilities, replies["signal"] == 0, self.hop_s)
        return int((expected != replies["command"]).sum())

    def scored(self, classes: Sequence[str]) -> Live:
        first_s = self.feed.schedule.window_samples / self.feed.front_end.sfreq
        followed = [
            Decisions(
                stretch.tasks,
                first_s + self.hop_s * np.arange(len(replies)),
                replies["probabilities"],
                replies["command"],
            )
            for stretch, replies in zip(self.stretches, self.replies, strict=True)
        ]
        idle, every = idle_class(classes), np.concatenate(self.replies)
        labels = [task.label for each in followed for task in each.tasks]
        times_s, accuracies = _course(followed, idle)
        scores = Continuous(
            accuracy=task_accuracy(followed, idle),
            **asdict(score_commands(followed) if self.rule else CommandScores()),
            chance=float(np.bincount(labels).max() / len(labels)) if labels else None,
            tasks=len(labels),
            decisions=len(every),
            minutes=len(every) * self.hop_s / 60,
            idle_minutes=idle_seconds(followed) / 60,
            good_signal=float(np.mean(every["signal"] == 0)),
            times_from_cue_s=times_s,
            accuracy_from_cue=accuracies,
        )
        return Live(scores, self._trace(followed[0]))

    def _trace(self, first: Decisions) -> Trace:
        shown = first.times_s <= TRACE_S
        return Trace(
            file=self.stretches[0].file,
            times_s=first.times_s[shown].round(3).tolist(),
            probabilities=first.probabilities[shown].T.astype(float).round(3).tolist(),
            tasks=[task for task in first.tasks if task.start_s < TRACE_S],
            commands=[(i, int(k)) for i, k in enumerate(first.commands[shown]) if k != NO_COMMAND],
            bad=np.flatnonzero(self.replies[0]["signal"][shown]).tolist(),
        )


def replay(run: RunFolder, feed: Feed) -> Replay | str:
    """Run the C over the test recordings, or else say why not, as a clause."""
    if STRETCHES_FILE not in run.manifest.files["train"]:
        return "the run holds no continuous test recording; train it again to get these figures"
    stretches = load_stretches(run.path / STRETCHES_FILE)
    stretches = [s for s in stretches if s.signal.shape[1] >= feed.schedule.window_samples]
    if not any(stretch.tasks for stretch in stretches):
        return "the test trials came already cut, with no signal between them"
    resets = session_resets([stretch.session for stretch in stretches])
    requests = [
        list(requests_for(feed, s.signal, r)) for s, r in zip(stretches, resets, strict=True)
    ]
    try:
        replies = _run_in_bulk(feed, [request for own in requests for request in own])
    except HostError as error:
        return str(error)
    parts = np.split(replies, np.cumsum([len(own) for own in requests])[:-1])
    decided = [part[part["decisions"] > 0] for part in parts]
    calibration = run.trained.commands
    return Replay(feed, stretches, decided, calibration.rule if calibration else None)


def _run_in_bulk(feed: Feed, requests: list[bytes]) -> Replies:
    """Where the host cannot build the C, the emulator does the bulk, which takes longer."""
    try:
        return run_on_host(feed, requests)
    except HostError as error:
        try:
            with feed.sources() as folder:
                board = load_board(DEFAULT_BOARD)
                return feed.replies(
                    run_on_device(folder, PREFIX, board, requests, stateful=True).outputs
                )
        except (DeviceError, InputError):
            raise error from None


def requests_for(
    feed: Feed, signal: NDArray[np.float32], reset: Reset = Reset.ALL
) -> Iterator[bytes]:
    """Yield blocks from a reset on, which end wherever a decision falls."""
    window, hop = feed.schedule.window_samples, feed.schedule.hop_samples
    for first, end in pairwise([0, *range(window, signal.shape[1] + 1, hop)]):
        for start in range(first, end, feed.block_samples):
            block = signal[:, start : min(start + feed.block_samples, end)]
            yield feed.request(block.T, reset=Reset.NO if start else reset, inspect=True)


def _course(followed: Sequence[Decisions], idle: int) -> tuple[list[float], list[float]]:
    """Return the accuracy against the time from the cue, until 3 s after the usual task's end."""
    lengths_s = [task.end_s - task.start_s for each in followed for task in each.tasks]
    edges = np.arange(-1, min(np.median(lengths_s), 20) + 3.1, COURSE_STEP_S)
    counts, right = np.zeros((2, len(edges) - 1))
    for each in followed:
        picks = task_picks(each.probabilities, idle)
        for task in each.tasks:
            since_s = each.times_s - task.start_s
            counts += np.histogram(since_s, edges)[0]
            right += np.histogram(since_s[picks == task.label], edges)[0]
    centres, seen = edges[:-1] + COURSE_STEP_S / 2, counts > 0
    return centres[seen].tolist(), (right[seen] / counts[seen]).tolist()
