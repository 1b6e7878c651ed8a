"""A run folder of each released format must open in every later release.

Each archive is the output of `muforge run` on 24 simulated trials. Add one for a new format, and
never make an old one again.
"""

import json
import tarfile
from pathlib import Path

import numpy as np
import pytest
import torch

import muforge
from muforge.run_folder import FORMAT
from muforge_train.fitting import load_trained


@pytest.fixture(params=range(1, FORMAT + 1))
def stored(request, tmp_path):
    with tarfile.open(Path(__file__).with_name(f"format-{request.param}.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / "run"


def test_a_stored_run_reports_verifies_and_exports_as_it_did(stored):
    before = json.loads((stored / "report.json").read_text())
    assert muforge.report(stored)["cost"] == before["cost"]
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
