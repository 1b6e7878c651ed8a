"""Raw samples to decisions: `python -m benchmarks.streaming cost|recordings|hour [MODEL...]`.

cost        every device recipe on 22 simulated channels at 250 Hz, on qemu-m4 or --board
recordings  device recipes on whole eegmmidb recordings, on qemu-m4, against float
hour        an hour of eegmmidb through the C on this computer, under sanitizers
"""

import argparse
import json
import shutil
import sys
import tempfile
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import muforge
from benchmarks.runs import OUT, data_options, trained_run
from muforge.device import load_board
from muforge.run_folder import RunFolder
from muforge.streaming.episodes import Episode, judge
from muforge.streaming.feed import Feed
from muforge.streaming.on_host import run_on_host
from muforge.streaming.sources import match_channels
from muforge.streaming.verify import run_episodes
from muforge_export.onnx_import import load_onnx, run_float
from muforge_train.frontend.apply import apply_front_end
from muforge_train.recipes import MODELS
from muforge_train.recordings import ReadOptions, read_continuous
from muforge_train.recordings.events import choose_events
from muforge_train.recordings.recording import Recording

LEAN_MODELS = ("eegnet", "eeg-tcnet")
BRIEF_EPOCHS = 1
LEAD_S = 2
Result = dict[str, Any]


def cost(model: str, board: str = "qemu-m4", adapt: bool = False) -> Result:
    """Instructions, cycles and RAM. They hardly depend on weights, so training is brief."""
    with tempfile.TemporaryDirectory() as folder:
        run = muforge.train(model=model, out=Path(folder, "run"), epochs=BRIEF_EPOCHS, adapt=adapt)
        result: Result = muforge.verify(muforge.export(run, board=board), trials=2)["stream"]
    lean = model in LEAN_MODELS and load_board(board).isa != "portable" and not adapt
    instructions, ram, rate = (1e6, 12_000, 3.5) if lean else (64e6, 128_000, 1)
    result["passed"] = (
        result["instructions_per_second"] <= instructions
        and result["ram_bytes"] <= ram
        and result["decisions_per_second"] >= rate
        and not result["failure"]
    )
    return {key: result[key] for key in result if key not in ("trials", "accuracy", "agreement")}


def recordings(model: str) -> Result:
    """Stream each test recording without a reset, and take the decision nearest each trial's end.

    Float sees the same window as training would: cut from the recording with a short lead.
    """
    run = _eegmmidb_run(model)
    feed = Feed.of_run(run)
    hop, window = feed.schedule.hop_samples, feed.front_end.window_samples
    start = round(run.trained.window_s[0] * feed.front_end.sfreq)
    episodes, labels = [], []
    for recording in _test_recordings(feed):
        events, _ = choose_events(recording, ReadOptions(classes=run.manifest.classes))
        events = [e for e in events if e.onset + start + window <= recording.samples]
        hops = [round((events[-1].onset - event.onset) / hop) for event in events]
        episodes.append(
            Episode(feed, recording.signal[:, : events[-1].onset + start + window], hops)
        )
        labels += [run.manifest.classes.index(event.label) for event in events]
    comparisons, _, _ = run_episodes(feed, episodes, load_board("qemu-m4"))
    chip = np.concatenate([each.classes for each in comparisons])
    floats = np.concatenate([_float_classes(run, episode) for episode in episodes])
    checks = judge(feed, comparisons)._asdict()
    agreement = float(np.mean(chip == floats))
    return {
        "float_accuracy": float(np.mean(floats == labels)),
        "accuracy": float(np.mean(chip == labels)),
        "agreement": agreement,
        **checks,
        "passed": agreement >= 0.98 and _exact(checks),
    }


def hour(model: str) -> Result:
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
    first, final = agrees.reshape(2, -1).mean(1).tolist()
    checks = judge(feed, [comparison])._asdict()
    passed = final >= first - 0.005 and _exact(checks)
    return {"agreement_at_start": first, "agreement_at_end": final, **checks, "passed": passed}


def _eegmmidb_run(model: str) -> RunFolder:
    out = OUT / "streaming" / f"{model}-eegmmidb"
    shutil.rmtree(out, ignore_errors=True)  # it may hold an earlier training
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


def _exact(checks: dict[str, int]) -> bool:
    return not checks["mismatched_decisions"] and checks["input_error_steps"] <= 1


def main() -> None:
    """Print a line of JSON for each model, and exit with 1 if any misses its limits."""
    jobs: dict[str, Callable[[str], Result]] = {f.__name__: f for f in (cost, recordings, hour)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("job", choices=jobs)
    parser.add_argument("models", nargs="*")
    parser.add_argument("--board", default="qemu-m4", help="for cost")
    parser.add_argument("--adapt", action="store_true", help="for cost")
    arguments = parser.parse_args()
    jobs["cost"] = partial(cost, board=arguments.board, adapt=arguments.adapt)
    passed = True
    for model in arguments.models or (LEAN_MODELS[:1] if arguments.job == "hour" else MODELS):
        with redirect_stdout(sys.stderr):
            result = jobs[arguments.job](model)
        print(json.dumps({"model": model, **result}), flush=True)
        passed &= result["passed"]
    sys.exit(0 if passed else 1)


if __name__ == "__main__":
    main()
