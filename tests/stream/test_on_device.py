"""`verify_stream` and `muforge stream` on an emulated Cortex-M4."""

import json
import os
import re
import shutil
import subprocess
import sys
import time
import uuid
from contextlib import contextmanager
from pathlib import Path

import mne
import numpy as np
import pytest
from msgspec.structs import replace

import muforge
from muforge.device import load_board
from muforge.run_folder import RunFolder
from muforge.streaming.feed import Feed
from muforge.streaming.verify import verify_stream
from muforge_export.codegen import ProgramSummary
from muforge_export.tflite.reference import run_reference
from muforge_train.frontend.apply import apply_front_end
from muforge_train.frontend.design import design_front_end
from support.loopback import loopback_only
from support.manifests import EXPORT, MODEL
from support.signals import noise_trials, stage
from support.streams import Network, export_stream

TRIALS = noise_trials()
SIGNAL = np.concatenate(TRIALS.signals[:2], axis=1)
STAGES = [stage("bandpass", low_hz=1, high_hz=30), stage("resample", sfreq=125), stage("scale")]
PROGRAM_SIZES = ("input_bytes", "output_bytes", "arena_bytes", "constant_bytes")
MUFORGE = [sys.executable, "-c", "from muforge.cli.app import main; main()"]
# Discovery goes to 127.0.0.1 alone, and sees only streams of this session.
LOOPBACK_LSL = """\
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
ListenAddress = 127.0.0.1
AddressesOverride = {{127.0.0.1}}
[lab]
KnownPeers = {{127.0.0.1}}
SessionID = {session}
"""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A run folder with a random network in place of a trained one."""
    folder = RunFolder(tmp_path_factory.mktemp("run"))
    front_end = design_front_end(STAGES, TRIALS)
    network = Network(front_end.input_shape).spatial(6).conv(None, 17).pool(16, 16).classify()
    with folder.stage("train", MODEL) as draft:
        (draft.path / "frontend.json").write_text(front_end.to_json())
        np.savez(draft.path / "raw_test.npz", signals=TRIALS.signals)
        np.savez(draft.path / "windows.npz", labels=TRIALS.labels)
    with folder.stage("export") as draft:
        draft.manifest = replace(draft.manifest, export=EXPORT)
        feed = export_stream(draft.path / "c", network, front_end, isa="dsp")
        (draft.path / "model.tflite").write_bytes(feed.tflite)
        sizes = dict.fromkeys(PROGRAM_SIZES, 16)
        program = ProgramSummary(**sizes, layers=(), schedule=feed.schedule)
        draft.write_json("program.json", program)
    return folder


def logits(run, signals, lead):
    """What LiteRT makes of the host's windows."""
    feed = Feed.of_run(run)
    inputs = feed.tensors[0].quantize(apply_front_end(feed.front_end, signals, lead))
    return feed.tensors[1].dequantize(run_reference(feed.tflite, inputs))[:, 0]


def raw(signal=SIGNAL, names=TRIALS.channels, sfreq=250):
    return mne.io.RawArray(signal * 1e-6, mne.create_info(list(names), sfreq, "eeg"), verbose=False)


def test_verify_reports_the_chain_and_its_cost(run):
    expected = logits(run, TRIALS.signals, 250)
    result, _ = verify_stream(run, load_board("qemu-m4"), expected)
    assert result.accuracy == np.mean(expected.argmax(1) == TRIALS.labels)
    assert (result.agreement, result.mismatched_decisions, result.failure) == (1, 0, None)
    assert (result.method, result.decisions_per_second) == ("incremental", 250 / 64)
    assert 0 < result.front_end_per_second < result.instructions_per_second
    assert 1.1 < result.estimated_cycles_per_second / result.instructions_per_second < 1.7
    assert 0 < result.worst_sample_push < result.worst_push
    assert result.ram_bytes > Feed.of_run(run).schedule.state_bytes


@pytest.mark.parametrize(
    ("file", "pattern", "wrong", "message"),
    [
        ("model_part1.c", r"(int32_t \w+_weights\[.*\n\s+)-?\d+", "99999", "not LiteRT's"),
        (
            "model_stream.c",
            r"(end_quantize_rows\[.*\n\s+)[^,]+",
            "9.0f",
            "steps of the network",
        ),
    ],
)
def test_verify_fails_on_a_wrong_constant(run, tmp_path, file, pattern, wrong, message):
    source = shutil.copytree(run.path, tmp_path / "run") / "c" / file
    text, changes = re.subn(pattern, rf"\g<1>{wrong}", source.read_text(), count=1)
    assert changes == 1
    source.write_text(text)
    result, _ = verify_stream(RunFolder(tmp_path / "run"), load_board("qemu-m4"), np.zeros((12, 2)))
    assert message in result.failure


def test_a_recording_is_matched_by_name_and_paced(run):
    shuffled = raw(SIGNAL[[2, 0, 3, 1, 1]], ["e2", "E0", "E3", "E1", "spare"])
    decisions, times = [], []

    def note(decision):
        decisions.append(decision)
        times.append(time.monotonic())

    began = time.monotonic()
    summary = muforge.stream(run.path, shuffled, seconds=3, on_decision=note)
    assert [d["time_s"] for d in decisions] == [1.92, 2.176, 2.432, 2.688, 2.944]
    assert summary["decisions"] == 5 and times[-1] - began >= 2.944
    end = 736 + Feed.of_run(run).unread_samples
    a, b = logits(run, SIGNAL[None, :, :end], end - 500)[0]
    assert decisions[-1]["probabilities"]["a"] == pytest.approx(1 / (1 + np.exp(b - a)), abs=0.02)


def test_a_short_gap_is_bridged_and_a_long_one_restarts(run, capsys):
    signal = SIGNAL.copy()
    signal[:, 500:505] = signal[:, 700:900] = np.nan
    decisions = []
    summary = muforge.stream(run.path, raw(signal), fast=True, on_decision=decisions.append)
    assert [round(d["time_s"] * 250) for d in decisions] == [480, 544, 608, 672, 736, 1380, 1444]
    assert summary["gaps"] == 2
    assert "Gap of 0.800 s at 2.80 s: the stream starts afresh" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("recording", "message"),
    [
        (raw(sfreq=256), "rate of 256 Hz.*made for 250 Hz"),
        (raw(names=["E0", "E1", "E2", "Cz"]), "lacks the model's channels E3"),
    ],
)
def test_a_recording_that_does_not_suit_is_refused(run, recording, message):
    with pytest.raises(muforge.InputError, match=message):
        muforge.stream(run.path, recording)


@contextmanager
def amplifier(tmp_path, sfreq):
    """Start the LSL peer, and yield it with a way to start its partner. Both have only loopback."""
    pytest.importorskip("pylsl")
    (tmp_path / "lsl.cfg").write_text(LOOPBACK_LSL.format(session=uuid.uuid4().hex))
    np.save(tmp_path / "signal.npy", SIGNAL[::-1].T)
    environment = os.environ | {"LSLAPICFG": str(tmp_path / "lsl.cfg")}
    script = Path(__file__).with_name("lsl_peer.py")
    command = [sys.executable, script, tmp_path / "signal.npy", str(sfreq), "E3,E2,E1,E0"]
    with loopback_only() as inside, started([*inside, *command], environment) as peer:
        yield peer, lambda partner: started([*inside, *partner], environment)


@contextmanager
def started(command, environment):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, env=environment, text=True, **pipes) as process:
        try:
            yield process
        finally:
            process.terminate()


def test_lsl_in_and_out_with_a_gap_and_a_lost_source(run, tmp_path):
    command = [*MUFORGE, "stream", run.path, "--lsl", "eeg", "--json", "--outlet", "decisions"]
    with amplifier(tmp_path, 250) as (peer, start), start(command) as stream:
        lines = [json.loads(stream.stdout.readline()) for _ in range(16)]
        labels, published = json.loads(peer.stdout.readline())
        peer.stdin.close()
        errors = stream.communicate(timeout=120)[1]
    assert stream.returncode == 2
    assert "Gap of 0.080 s at 4.00 s" in errors and "was lost" in errors
    assert [line["time_s"] for line in lines] == [(480 + 64 * k) / 250 for k in range(16)]
    from_file = []
    muforge.stream(run.path, raw(), fast=True, seconds=2.5, on_decision=from_file.append)
    assert labels == ["a", "b", "label"]
    for line, sample, expected in zip(lines, published, from_file, strict=False):
        assert line == expected
        values = [*expected["probabilities"].values(), "ab".index(expected["class"])]
        assert sample == pytest.approx(values, abs=1e-4)


def test_an_lsl_stream_at_another_rate_is_refused(run, tmp_path):
    command = [*MUFORGE, "stream", run.path, "--lsl", "amplifier"]
    with amplifier(tmp_path, 500) as (_, start), start(command) as stream:
        errors = stream.communicate(timeout=120)[1]
    assert stream.returncode == 2
    assert "rate of 500 Hz" in errors
