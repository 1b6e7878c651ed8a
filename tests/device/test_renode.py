"""The real boards' own images on Renode: one board of each family."""

import os
import shutil
from pathlib import Path

import pytest

from muforge.device import load_board, on_renode, run_on_device
from muforge.errors import InputError
from support.toy_model import checksummer_outputs, word_inputs, write_checksummer


def sockets_of_renode():
    """Return, for each Renode that this process started, the sockets that it holds."""
    tasks = Path("/proc/self/task").iterdir()
    children = [Path("/proc", n) for t in tasks for n in (t / "children").read_text().split()]
    return [
        [file for file in (child / "fd").iterdir() if "socket" in os.path.realpath(file)]
        for child in children
        if b"board.resc" in (child / "cmdline").read_bytes()
    ]


# tests/commands/test_boards.py takes the STM32F4 through `verify`.
@pytest.mark.skipif(not shutil.which("renode"), reason="needs Renode: see `muforge doctor`")
@pytest.mark.parametrize("name", ["nucleo-l476rg", "nucleo-h743zi", "nrf52840-dk"])
def test_the_image_runs_and_claims_no_count(name, tmp_path):
    inputs, sockets = [*word_inputs(1), b"\xc0\xdb" * 150], []

    def look_for_sockets(*_):
        sockets.extend(sockets_of_renode() if Path("/proc/self/task").is_dir() else [[]])

    board = on_renode(load_board(name))
    toy = write_checksummer(tmp_path)
    result = run_on_device(toy, "toy", board, inputs, on_trial=look_for_sockets)
    assert result.outputs == checksummer_outputs(inputs) and sockets == [[], []]
    assert result.emulated
    assert {result.cycles, result.instructions, result.milliseconds, result.clock_hz} == {None}


@pytest.mark.parametrize("name", ["arduino", "pyocd:lpc1768:cortex-m3"])
def test_a_board_with_no_model_is_refused(name):
    with pytest.raises(InputError, match="--emulate cannot run"):
        on_renode(load_board(name))
