"""A user's script, written for the release of format 1. Never change it to suit a later one.

It runs in a folder that holds that release's stored run as `run`.
"""

import json
from pathlib import Path

import numpy as np

import muforge

labels = np.arange(40) % 2
signals = np.random.default_rng(0).standard_normal((40, 3, 256)) * 5
signals[:, 0] += (20 - 18 * labels[:, None]) * np.sin(2 * np.pi * 10 * np.arange(256) / 128)
data = (signals, labels)
reading = {"sfreq": 128, "unit": "uV", "classes": {0: "rest", 1: "move"}, "channels": "C3,Cz,C4"}

(entry,) = muforge.inspect(data=data, plot=None, **reading)
assert (entry["sfreq"], entry["trials"]) == (128, {"rest": 20, "move": 20})

run = muforge.train(data, model="csp-lda", out="mine", test=(), recipe="device", seed=3, **reading)
assert run == Path("mine")
assert run == muforge.export(
    source=run, name="bci", bundle=["cmake"], decide_every=0.5, smoothing=1, threshold=0.6
)
report = muforge.verify(run=run, board=None, max_drop=5, trials=4, flash=True, stream=False)
assert report == muforge.report(run) == json.loads((run / "report.json").read_text())
assert (report["verdict"], report["trials"], report["accuracy"]["device"]) == ("passed", 4, 1)
assert report["cost"]["instructions"] > 0 and "skipped" in report["stream"]

decisions = []
counts = muforge.stream("run", None, fast=True, seconds=6, on_decision=decisions.append)
assert counts["decisions"] == len(decisions) > 0
assert {"time_s", "class", "probabilities", "cue"} <= decisions[0].keys()

assert muforge.boards(run, board="qemu-m4")[0]["fits"] is True
assert all(check.version or check.optional for check in muforge.doctor())
for wrong, error in (({"trials": 0}, muforge.InputError), ({"max_dorp": 1}, TypeError)):
    try:
        muforge.verify(run, **wrong)
    except error:
        continue
    raise AssertionError(wrong)
assert issubclass(muforge.InputError, ValueError)
assert issubclass(muforge.VerificationError, RuntimeError)
