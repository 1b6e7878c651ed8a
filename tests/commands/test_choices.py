"""`--model auto`, `--max-channels` and `--adapt`, all the way to the emulated chip."""

import json
from dataclasses import replace

import numpy as np

import muforge
from support.cohorts import make_trials, write_trials


def test_a_decoder_and_its_electrodes_are_chosen_and_it_adapts_on_the_chip(tmp_path, monkeypatch):
    monkeypatch.setattr("muforge_train.selection.candidates.MODELS", ("tangent", "csp-lda"))
    monkeypatch.setattr("joblib.cpu_count", lambda **_: 1)
    trials = make_trials(subjects=2, per_session=24)
    gains = np.where(trials.subjects == "sub-02", 3, 1)[:, None, None] ** np.array([[1], [0], [0]])
    folder = write_trials(replace(trials, signals=trials.signals * gains), tmp_path / "data")
    out = tmp_path / "run"
    choices = {"model": "auto", "max_channels": 2, "adapt": True, "window": (0, 2)}
    report = muforge.run(folder, channels="C3,C4,Cz", out=out, **choices)

    manifest, insights = (
        json.loads((out / f"{name}.json").read_text()) for name in ("run", "insights")
    )
    chosen = [each for each in insights["search"]["candidates"] if each["status"] == "chosen"]
    assert report["verdict"] == "passed" and [report["model"]] == [each["model"] for each in chosen]
    assert manifest["channels"] == ["C3", "C4"]
    assert "#define MODEL_CHANNELS 2\n" in (out / "c" / "model.h").read_text()
    assert insights["adaptation"]["adapting"] > 0.9 > insights["adaptation"]["fixed"]
    assert report["stream"]["accuracy"] > 0.9 and not (out / ".search").exists()
    page = (out / "report.html").read_text()
    assert all(text in page for text in ("M cycles a second", "dashed: kept", "<h2>Adaptation"))
