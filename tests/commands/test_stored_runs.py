"""What worked with a release must work with every later one: run folders, scripts and firmware.

Each archive is the output of `muforge run` on 24 simulated trials. Add one for a new format, and
never make an old one again.
"""

import json
import runpy
import subprocess
import tarfile
from pathlib import Path

import numpy as np
import pytest
import torch

import muforge
from muforge.manifest import FORMAT
from muforge_train.fitting import load_trained

RELEASED = Path(__file__).with_name("released")


@pytest.fixture(params=range(1, FORMAT + 1))
def stored(request, tmp_path):
    with tarfile.open(Path(__file__).with_name(f"format-{request.param}.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / "run"


def assert_holds(new, old, where=""):
    """Every key of the old JSON is in the new, with its value."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert_holds(new[key], value, f"{where}.{key}")
    else:
        assert new == old, where


def test_a_stored_run_reports_verifies_and_exports_as_it_did(stored):
    before = json.loads((stored / "report.json").read_text())
    manifest = json.loads((stored / "run.json").read_text())
    assert_holds(muforge.report(stored), before)
    del manifest["files"]["report"]
    assert_holds(json.loads((stored / "run.json").read_text()), manifest)
    after = muforge.verify(stored)
    assert (after["verdict"], after["accuracy"]) == ("passed", before["accuracy"])
    assert after["stream"]["accuracy"] == before["stream"]["accuracy"]
    assert (
        muforge.report(muforge.export(stored))["accuracy"]["float"] == before["accuracy"]["float"]
    )


def test_its_weights_still_give_its_outputs(stored):
    with np.load(stored / "windows.npz") as windows, np.load(stored / "outputs.npz") as outputs:
        found = load_trained(stored).network(torch.from_numpy(windows["test"]))
        np.testing.assert_allclose(found.detach(), outputs["float"], atol=1e-4)


def test_a_released_script_runs(stored, monkeypatch):
    monkeypatch.chdir(stored.parent)
    assert runpy.run_path(RELEASED / "script.py")["report"]["verdict"] == "passed"


def test_released_firmware_gives_the_same_with_todays_c(stored):
    def printed():
        program, c = stored.parent / "firmware", stored / "c"
        flags = ["-std=c99", "-O1", "-Wall", "-Werror", "-I", c, "-o", program]
        subprocess.run(["cc", *flags, RELEASED / "firmware.c", *c.glob("*.c")], check=True)
        lines = subprocess.check_output([program], text=True).splitlines()
        return zip(*(line.rsplit(": ", 1) for line in lines), strict=True)

    words, numbers = printed()
    muforge.export(stored)
    new_words, new_numbers = printed()
    assert new_words == words and len(words) == 9
    np.testing.assert_allclose(np.float64(new_numbers), np.float64(numbers), atol=0.02)
