"""Verify the whole chain on a device, from raw test trials to decisions, and measure it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from msgspec.structs import asdict
from numpy.typing import NDArray

from muforge.console import progress
from muforge.device import Board, DeviceResult, run_on_device
from muforge.measurements import Live, StreamCost, StreamOutcome, StreamResult, StreamSkipped
from muforge.run_folder import RunFolder
from muforge.streaming.continuous import Replay, replay
from muforge.streaming.episodes import Comparison, Episode, judge
from muforge.streaming.feed import PREFIX, Feed, Reset, session_resets
from muforge.windows import spread
from muforge_train.frontend.following import Follower

MOST_TRIALS_OVER_A_CABLE = 12  # a raw trial of 22 channels takes 12 s at 115,200 baud
MOST_TRIALS_ON_RENODE = 4  # whose cable is slower still
SUCCESSIVE_DECISIONS = {True: 32, False: 4}  # by whether the stream is incremental
TIMED_HOPS, TIMED_SAMPLES = 4, 33
ESTIMATED_HOPS = {True: 4, False: 1}  # by whether the stream is incremental
# Single precision keeps a 16-bit input within one step too, until mains hum reaches millivolts.
MOST_INPUT_STEPS = {"int8": 1, "int16": 16}
HARNESS_RAM_BYTES = 4096


def verify_stream(
    run: RunFolder,
    board: Board,
    float_outputs: NDArray[Any],
    network_cost: int | None = None,
    *,
    trials: NDArray[np.int64] | None = None,
    port: str | None = None,
    probe: str | None = None,
) -> tuple[StreamOutcome, Live | None]:
    """Return `stream` of report.json, whose `failure` is None unless the chain is wrong, and the
    scores on continuous recordings.

    `float_outputs` has the float model's outputs for the test trials. `network_cost` is that of
    one whole window, which tells the front end's share of a decision. `trials` picks test trials
    by index.
    """
    feed = Feed.of_run(run)
    needed = feed.schedule.state_bytes + feed.request_type.itemsize + feed.reply_type.itemsize
    if needed + HARNESS_RAM_BYTES > board.ram_bytes:
        reason = f"testing it needs {needed:,} bytes of RAM, too many for {board.name}"
        return StreamSkipped(reason), None
    with np.load(run.path / "raw_test.npz") as raw, np.load(run.path / "windows.npz") as windows:
        signals, labels = raw["signals"], windows["labels"]
        sessions = raw.get("sessions", np.zeros(len(labels)))
    chosen = np.arange(len(labels)) if trials is None else trials
    if board.link != "semihosting":
        most = MOST_TRIALS_ON_RENODE if board.renode else MOST_TRIALS_OVER_A_CABLE
        chosen = chosen[spread(len(chosen), most)]
    resets = session_resets(sessions[chosen].tolist())
    episodes = [
        Episode(feed, signals[i], reset=reset) for i, reset in zip(chosen, resets, strict=True)
    ]
    episodes.append(_successive_episode(feed, signals))
    whole = replay(run, feed)
    excerpt = whole.excerpt() if isinstance(whole, Replay) else []
    comparisons, cost, followed = run_episodes(
        feed, episodes, board, network_cost, excerpt, port=port, probe=probe
    )

    classes = np.array([each.classes[0] for each in comparisons[:-1]])
    float_classes = float_outputs.reshape(len(labels), -1).argmax(1)
    checks = judge(feed, comparisons)
    failure = _failure(MOST_INPUT_STEPS[feed.tensors[0].dtype], *checks)
    if isinstance(whole, Replay):
        failure = failure or whole.failure(followed)
        live = Live(skipped="the stream failed") if failure else whole.scored(run.manifest.classes)
    else:
        live = Live(skipped=whole)
    result = StreamResult(
        method="incremental" if feed.schedule.incremental else "whole window",
        trials=len(chosen),
        accuracy=float(np.mean(classes == labels[chosen])),
        agreement=float(np.mean(classes == float_classes[chosen])),
        **asdict(cost),
        **checks._asdict(),
        failure=failure,
    )
    return result, live


def run_episodes(
    feed: Feed,
    episodes: list[Episode],
    board: Board,
    network_cost: int | None = None,
    first: Sequence[bytes] = (),
    **link: Any,
) -> tuple[list[Comparison], StreamCost, NDArray[np.void]]:
    """Send the episodes through the device, and then time it on the last one's signal.

    The requests `first` go ahead of them, and their replies are returned last.
    """
    estimated = _estimated_requests(feed, episodes[-1].signal.T)
    batches = [estimated, list(first), *(episode.requests() for episode in episodes)]
    batches += _timing_requests(feed, episodes[-1].signal.T)
    ends = np.cumsum([len(batch) for batch in batches])
    requests = [request for batch in batches for request in batch]
    with feed.sources() as folder, progress("Streaming", len(requests)) as advance:
        result = run_on_device(
            folder,
            PREFIX,
            board,
            requests,
            stateful=True,
            estimate=len(estimated),
            on_trial=lambda index, _: advance(index + 1),
            **link,
        )
    _, to_first, *replies = np.split(feed.replies(result.outputs), ends)
    follower = Follower(feed.front_end)
    comparisons = [e.compare(own, follower) for e, own in zip(episodes, replies, strict=False)]
    in_blocks, _, singly = np.split(np.array(result.counts), ends[:-1])[-3:]
    return comparisons, _cost(feed, board, result, in_blocks, singly, network_cost), to_first


def _successive_episode(feed: Feed, signals: NDArray[np.float32]) -> Episode:
    """Lay trials end to end, for decisions that follow each other without a reset."""
    decisions = SUCCESSIVE_DECISIONS[bool(feed.schedule.incremental)]
    samples = feed.front_end.window_samples + (decisions - 1) * feed.schedule.hop_samples
    trials = np.arange(-(-samples // signals.shape[-1])) % len(signals)
    return Episode(
        feed, np.concatenate(signals[trials], axis=1)[:, :samples], range(decisions)[::-1]
    )


def _estimated_requests(feed: Feed, samples: NDArray[np.float32]) -> list[bytes]:
    """Return a reset, and then whole hops. Each ends in a decision, though no window is full."""
    hop, block = feed.schedule.hop_samples, feed.block_samples
    count = ESTIMATED_HOPS[bool(feed.schedule.incremental)] * hop
    samples = np.resize(samples, (count, samples.shape[1]))
    blocks = [feed.request(samples[start : start + block]) for start in range(0, count, block)]
    return [feed.request(samples[:0], reset=Reset.ALL, wait=hop), *blocks]


def _timing_requests(feed: Feed, samples: NDArray[np.float32]) -> list[list[bytes]]:
    """Return whole hops in blocks; then most of a hop; then its last samples one at a time."""
    hop, block = feed.schedule.hop_samples, feed.block_samples
    samples = np.resize(samples, ((TIMED_HOPS + 1) * hop, samples.shape[1]))
    singly = min(hop, max(TIMED_SAMPLES, feed.front_end.decimation + 1))  # over a filtered block
    pieces = np.split(samples, [TIMED_HOPS * hop, len(samples) - singly])
    return [
        [feed.request(piece[start : start + size]) for start in range(0, len(piece), size)]
        for piece, size in zip(pieces, (block, block, 1), strict=True)
    ]


def _cost(
    feed: Feed,
    board: Board,
    result: DeviceResult,
    in_blocks: NDArray[Any],
    singly: NDArray[Any],
    network_cost: int | None,
) -> StreamCost:
    sfreq, hop = feed.front_end.sfreq, feed.schedule.hop_samples
    per_hop = float(in_blocks.sum()) / TIMED_HOPS
    sample_push = int(singly[:-1].max(initial=0))
    # A deciding push is the network on top of a block, unless it holds window stages as well.
    network = int(singly[-1]) - sample_push
    if network_cost and not feed.schedule.incremental:
        network = network_cost
    per_second = round(per_hop * sfreq / hop)
    estimate = sum(result.call_estimates[1:]) / ESTIMATED_HOPS[bool(feed.schedule.incremental)]
    rate = result.unit and (result.counts_per_second or board.clock_hz)
    sample_and_decision = 4 * (len(feed.front_end.channels) + 1 + feed.tensors[1].size)
    working_bytes = sample_and_decision + result.static_bytes + result.stack_bytes
    return StreamCost(
        decisions_per_second=sfreq / hop,
        instructions_per_second=per_second if result.unit == "instructions" else None,
        cycles_per_second=per_second if result.unit == "cycles" else None,
        estimated_cycles_per_second=round(estimate * sfreq / hop) or None,
        front_end_per_second=round((per_hop - network) * sfreq / hop) if result.unit else None,
        worst_push=int(singly.max()) if result.unit else None,
        worst_sample_push=sample_push if result.unit else None,
        clock_share=per_second / rate if rate else None,
        ram_bytes=feed.schedule.state_bytes + working_bytes,
        flash_bytes=result.flash_bytes or None,
    )


def _failure(
    allowed_steps: int, decisions: int, mismatched_decisions: int, input_error_steps: int
) -> str | None:
    if mismatched_decisions:
        return (
            f"In {mismatched_decisions} of {decisions} streamed decisions, the device's bytes are "
            "not LiteRT's for the same window. If the C was edited, run `muforge export` again."
        )
    if input_error_steps > allowed_steps:
        return (
            f"The device's front end is up to {input_error_steps} steps of the network's input "
            f"from the host's, and may be {allowed_steps}. If the C was edited, export it again."
        )
    return None
