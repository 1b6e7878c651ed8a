"""Whole eegmmidb recordings through the C, against float: `python -m benchmarks.streaming`.

Each decoder follows them on qemu-m4. The first also follows them for an hour on this computer,
under sanitizers. Exits with 1 if a decision or an input is not the host's.
"""

import shutil
import sys
from collections.abc import Iterator
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import muforge
from benchmarks.results import OUT, Column, Row, Table, new_parser
from benchmarks.runs import data_options, trained_run
from muforge.device import load_board
from muforge.run_folder import RunFolder
from muforge.streaming.episodes import Comparison, Episode, judge
from muforge.streaming.feed import Feed
from muforge.streaming.on_host import run_on_host
from muforge.streaming.sources import match_channels
from muforge.streaming.verify import run_episodes
from muforge_export.onnx_import import load_onnx, run_float
from muforge_train.frontend.apply import apply_front_end
from muforge_train.recordings import ReadOptions, read_continuous
from muforge_train.recordings.events import choose_events
from muforge_train.recordings.recording import Recording

LEAD_S = 2
TABLE = Table(
    "streaming",
    "decoder",
    [Column("decisions compared", "d"), Column("same class as float, %", ".2f", may_fall=1.2)],
)


def recordings(model: str) -> Row:
    """Stream each test recording without a reset, and take the decision nearest each trial's end.

    Float sees the same window as training would: cut from the recording with a short lead.
    """
    run = _eegmmidb_run(model)
    feed = Feed.of_run(run)
    hop, window = feed.schedule.hop_samples, feed.front_end.window_samples
    start = round(run.trained.window_s[0] * feed.front_end.sfreq)
    episodes = []
    for recording in _test_recordings(feed):
        events, _ = choose_events(recording, ReadOptions(classes=run.manifest.classes))
        events = [e for e in events if e.onset + start + window <= recording.samples]
        hops = [round((events[-1].onset - event.onset) / hop) for event in events]
        episodes.append(
            Episode(feed, recording.signal[:, : events[-1].onset + start + window], hops)
        )
    comparisons, _, _ = run_episodes(feed, episodes, load_board("qemu-m4"))
    chip = np.concatenate([each.classes for each in comparisons])
    floats = np.concatenate([_float_classes(run, episode) for episode in episodes])
    _check(feed, comparisons)
    return f"`{model}`", [len(chip), 100 * float(np.mean(chip == floats))]


def hour(model: str) -> Iterator[Row]:
    """Loop the test recordings on an offset that drifts from 30 to 90 mV; end as they began."""
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from support.host_c import SANITIZED

    run = _eegmmidb_run(model)
    feed = Feed.of_run(run)
    hop = feed.schedule.hop_samples
    hops, compared = round(3600 * feed.front_end.sfreq / hop), 400
    signal = np.concatenate([recording.signal for recording in _test_recordings(feed)], axis=1)
    beginning = signal[:, : (compared + 50) * hop]
    signal = np.concatenate([signal] * 3, axis=1)[:, : hops * hop]
    signal[:, -beginning.shape[1] :] = beginning
    signal += np.linspace(30_000, 90_000, signal.shape[1], dtype=np.float32)
    last = np.arange(compared)[::-1]
    episode = Episode(feed, signal, [*(last + hops - compared - 50), *last])
    replies = run_on_host(feed, episode.requests(), [*SANITIZED, "-O1"])
    comparison = episode.compare(replies)
    agrees = comparison.classes == _float_classes(run, episode)
    _check(feed, [comparison])
    first, final = agrees.reshape(2, -1).mean(1)
    if final < first - 0.005:
        raise SystemExit(f"Agreement fell from {first:.2%} to {final:.2%} within the hour.")
    for part, share in (("start", first), ("end", final)):
        yield f"`{model}`, {part} of an hour", [compared, 100 * share]


def _eegmmidb_run(model: str) -> RunFolder:
    out = OUT / "streaming" / f"{model}-eegmmidb"
    shutil.rmtree(out, ignore_errors=True)  # it may hold an earlier training
    with redirect_stdout(sys.stderr):
        return RunFolder(muforge.export(trained_run(model, "eegmmidb"), out=out))


def _test_recordings(feed: Feed) -> list[Recording]:
    """The left / right runs of the subjects that the model has not seen."""
    folders = data_options("eegmmidb")["test"]
    files = [path for folder in folders for path in sorted(folder.glob("*.edf"))]
    found = [read_continuous(path) for path in files if path.stem[-2:] in ("04", "08", "12")]
    for recording in found:
        recording.signal = recording.signal[match_channels(recording.channels, feed.front_end, "")]
    return found


def _float_classes(run: RunFolder, episode: Episode) -> NDArray[np.int64]:
    front_end, hop = episode.feed.front_end, episode.feed.schedule.hop_samples
    lead = round(LEAD_S * front_end.sfreq)
    ends = episode.signal.shape[1] - hop * np.array(episode.hops_before_end)
    positions = ends[:, None] + np.arange(-lead - front_end.window_samples, 0)
    trials = episode.signal[:, positions.clip(0)].swapaxes(0, 1)
    outputs = run_float(
        load_onnx(run.path / "model.onnx"), apply_front_end(front_end, trials, lead)
    )
    return np.asarray(outputs.reshape(len(trials), -1).argmax(1))


def _check(feed: Feed, comparisons: list[Comparison]) -> None:
    checks = judge(feed, comparisons)
    if checks.mismatched_decisions or checks.input_error_steps > 1:
        raise SystemExit(f"The C differs from the host: {checks}")


def rows(models: list[str]) -> Iterator[Row]:
    yield from map(recordings, models)
    yield from hour(models[0])


if __name__ == "__main__":
    parser = new_parser(__doc__)
    parser.add_argument("models", nargs="*", default=["eegnet", "stft-cnn"])
    options = parser.parse_args()
    sys.exit(TABLE.report(rows(options.models), options.record))
