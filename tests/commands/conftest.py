import shutil
import signal
import sys

import numpy as np
import pytest

import muforge
from muforge.cli.app import main

# Names that would be markup in a page, a terminal, a plot or a C file.
CLASSES = ["<script>alert(1)</script>", '[red]$x^$ "*/']


@pytest.fixture(scope="session")
def recording(tmp_path_factory):
    """Simulated trials in which one class has a weaker 10 Hz rhythm on the first channel."""
    rng = np.random.default_rng(0)
    labels = np.arange(96) % 2
    time = np.arange(256) / 128
    signals = 5 * rng.standard_normal((96, 3, 256))
    rhythm = np.sin(2 * np.pi * (10 * time + rng.random((96, 1))))
    signals[:, 0] += (20 - 18 * labels[:, None]) * rhythm
    path = tmp_path_factory.mktemp("data") / "a<b>&trials.npz"
    np.savez(path, X=signals, y=np.array(CLASSES)[labels], sfreq=128)
    return path


@pytest.fixture(scope="session")
def finished(recording, tmp_path_factory):
    """A run that has been through every stage. Tests that change it take `run` instead."""
    out = tmp_path_factory.mktemp("finished") / "run"
    muforge.run([recording], out=out, epochs=30)
    return out


@pytest.fixture
def run(finished, tmp_path):
    """A copy of the finished run, as if moved to another machine."""
    return shutil.copytree(finished, tmp_path / "moved run")


@pytest.fixture
def command(monkeypatch, capsys):
    """Run the command line in this process, and return its exit status and all that it said."""

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["muforge", *map(str, arguments)])
        monkeypatch.setattr(signal, "signal", lambda *_: None)
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, " ".join("".join(capsys.readouterr()).split())

    return call
