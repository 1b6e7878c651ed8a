"""From a continuous recording to commands on the emulated chip, and what the report says of it."""

import json
import re
import shutil

import mne
import numpy as np
import pytest

import muforge

CHANNELS = ["C3", "Cz", "C4", "Pz"]


def session(seed, tasks=16):
    """An 11 Hz rhythm that fades over the opposite hemisphere during tasks of 4 s, 12 s apart."""
    rng = np.random.default_rng(seed)
    time_s = np.arange((12 * tasks + 4) * 128) / 128
    labels, size = rng.permutation(np.arange(tasks) % 2), np.full((4, len(time_s)), 12.0)
    for index, label in enumerate(labels):
        size[2 - 2 * label, (12 * index + 6) * 128 : (12 * index + 10) * 128] = 3
    phase = 2 * np.pi * 11 * time_s + 0.1 * rng.normal(size=size.shape).cumsum(axis=1)
    signal = size * np.sin(phase) + 5 * rng.normal(size=size.shape)
    raw = mne.io.RawArray(signal / 1e6, mne.create_info(CHANNELS, 128, "eeg"), verbose=False)
    names = np.array(["left", "right"])[labels]
    return raw.set_annotations(mne.Annotations(12 * np.arange(tasks) + 6, 4, names))


@pytest.fixture(scope="module")
def self_paced(tmp_path_factory):
    out = tmp_path_factory.mktemp("live") / "run"
    muforge.run(session(0), test=session(1, 8), model="tangent", self_paced=True, out=out)
    return out


def test_the_report_scores_the_commands_that_the_stream_gives(self_paced):
    report = json.loads((self_paced / "report.json").read_text())
    live, decisions = report["continuous"], []
    assert (report["verdict"], report["classes"], report["warnings"]) == (
        "passed",
        ["left", "right"],
        [],
    )
    assert (live["hits"], live["wrong"], live["good_signal"]) == (1, 0, 1)
    assert live["accuracy"] > 0.95 and live["false_per_minute"] == 0

    muforge.stream(self_paced, session(1, 8), fast=True, on_decision=decisions.append)
    fired = [(each["time_s"], each["command"]) for each in decisions if each["command"]]
    assert [name for _, name in fired] == list(session(1, 8).annotations.description)
    delays_s = [time_s - (12 * index + 6) for index, (time_s, _) in enumerate(fired)]
    assert live["latency_s"] == pytest.approx(np.median(delays_s), abs=0.26)
    assert {tuple(each["probabilities"]) for each in decisions} == {("left", "right")}
    page = (self_paced / "report.html").read_text()
    assert "triangles are commands" in page and "shift of the probabilities" in page


def test_the_stream_names_a_railed_channel_and_gives_no_command(self_paced, tmp_path, command):
    raw = session(2, 2)
    raw.apply_function(lambda row: np.where(raw.times > 14, 0.1875, row), picks="Pz")
    raw.save(tmp_path / "railed_raw.fif", verbose=False)
    status, said = command("stream", self_paced, tmp_path / "railed_raw.fif", "--fast", "--json")
    decisions = [json.loads(line) for line in re.findall(r'\{"time_s.*?"channel": .*?\}', said)]
    late = {(each["signal"], each["channel"], each["command"]) for each in decisions[52:]}
    assert status == 0 and late == {("railed", "Pz", None)} and "Pz is railed" in said
    assert {each["signal"] for each in decisions[:48]} == {"ok"}


def test_verify_fails_when_the_chip_follows_another_rule(self_paced, tmp_path, monkeypatch):
    run = shutil.copytree(self_paced, tmp_path / "run")
    header = run / "c" / "model.h"
    header.write_text(
        re.sub(r"(define MODEL_COMMAND_THRESHOLD) \S+", r"\1 0.3f", header.read_text())
    )
    monkeypatch.setattr("muforge.run_folder.RunFolder.edited_c", lambda _: [])
    with pytest.raises(muforge.VerificationError, match="not the one that its rule gives"):
        muforge.verify(run, trials=1)


def test_a_decoder_trained_at_the_cue_is_scored_too_with_no_host_compiler(tmp_path, monkeypatch):
    monkeypatch.setattr("muforge.streaming.on_host.COMPILERS", ())
    report = muforge.run(session(0, 12), model="csp-lda", out=tmp_path / "run", trials=1)
    live = report["continuous"]
    assert live["tasks"] == 3 and live["accuracy"] > 0.8
    assert [live[key] for key in ("hits", "wrong", "false_per_minute", "latency_s")] == [None] * 4


def test_trials_that_came_cut_are_said_to_be_unmeasured(finished, recording, tmp_path):
    report = json.loads((finished / "report.json").read_text())
    assert report["continuous"] is None and "already cut" in report["continuous_skipped"]
    assert "could not be measured" in (finished / "report.html").read_text()
    with pytest.raises(muforge.InputError, match="already cut"):
        muforge.train(recording, self_paced=True, out=tmp_path / "run")


def test_test_signal_that_an_ancestor_trained_on_is_refused(self_paced, tmp_path):
    child = muforge.train(session(3), test=session(4, 4), from_run=self_paced, out=tmp_path / "a")
    assert json.loads((child / "run.json").read_text())["commands"]
    with pytest.raises(muforge.InputError, match="was trained on the signal"):
        muforge.train(session(5), test=session(0).crop(12), from_run=child, out=tmp_path / "b")
