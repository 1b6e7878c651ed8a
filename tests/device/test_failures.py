"""Hangs, faults and stray writes are reported with their place, and QEMU is never left behind."""

import os
import signal
import subprocess
import sys
import time
from dataclasses import replace

import pytest

from muforge.device import DeviceError, load_board, run_on_device
from support.toy_model import word_inputs, write_toy

HELPERS = """
    __attribute__((noipa)) void stuck(void) { for (;;) {} }
    __attribute__((noipa)) void undefined(void) { __asm__ volatile("udf 0"); }
    __attribute__((noipa)) void stray(void) { *(volatile uint32_t *)0xF0000000 = 1; }
    __attribute__((noipa)) int bottomless(int depth) {
        volatile int frame[30];
        frame[0] = depth;
        return depth < 0 ? 0 : bottomless(depth + 1) + frame[0];
    }
    __attribute__((noipa)) void huge_frame(void) { volatile char frame[60000]; frame[0] = 1; }
"""


def fail_in_second_layer_of_third_trial(folder, board, statement):
    body = f"""
        MUFORGE_AFTER_LAYER(0, in, 4);
        if (in[0] == 2) {{ {statement}; }}
        out[0] = out[1] = 0;
        MUFORGE_AFTER_LAYER(1, out, 8);
    """
    toy = write_toy(folder, body, HELPERS)
    with pytest.raises(DeviceError, match="Stopped after 2 of 4 trials") as caught:
        run_on_device(toy, "toy", load_board(board), word_inputs(0, 1, 2, 3), layers=2)
    assert caught.value.partial.outputs == [bytes(8)] * 2
    return str(caught.value)


@pytest.mark.parametrize(
    ("board", "statement", "message"),
    [
        ("qemu-m4", "stuck()", "instructions it was still running in layer 1 at stuck+0x0"),
        ("qemu-m0", "stuck()", "instructions it was still running in layer 1 at stuck+0x0"),
        ("qemu-m0", "undefined()", "Hard fault in layer 1 at undefined+0x0"),
        ("qemu-stm32f4", "undefined()", "an undefined instruction"),
        ("qemu-m55", "stray()", "a bus error at address 0xf0000000"),
        ("qemu-m4", "bottomless(0)", "Stack overflow in layer 1"),
        ("qemu-m0", "bottomless(0)", "Stack overflow in layer 1"),
        ("qemu-m33", "bottomless(0)", "Stack overflow in layer 1"),
        ("qemu-m7", "huge_frame()", "Stack overflow in layer 1"),
        ("qemu-m55", "huge_frame()", "Stack overflow in layer 1"),
        ("qemu-m4", "((char *)arena)[TOY_ARENA_BYTES] = 0", "wrote outside its arena"),
        ("qemu-m4", "((char *)output)[-1] = 0", "wrote outside its output"),
        ("qemu-m4", "((char *)input)[9] = 1", "changed its input"),
        ("qemu-m4", '__asm__("cpsid f\\n udf 0")', "QEMU stopped: qemu: fatal: Lockup"),
    ],
)
def test_a_failure_is_named(board, statement, message, tmp_path):
    assert message in fail_in_second_layer_of_third_trial(tmp_path, board, statement)


def test_a_hang_in_the_first_trial_ends_at_the_limit(tmp_path):
    toy = write_toy(tmp_path, "stuck();", HELPERS)
    with pytest.raises(DeviceError, match=r"hung: after 10,000,000 instr.*Stopped after 0 of 1"):
        run_on_device(toy, "toy", load_board("qemu-m4"), word_inputs(0), limit=10_000_000)


def test_an_emulator_that_cannot_start_is_quoted(tmp_path):
    board = replace(load_board("qemu-m4"), qemu=("-M", "no-such-machine"))
    with pytest.raises(DeviceError, match="unsupported machine type"):
        run_on_device(write_toy(tmp_path, ""), "toy", board, word_inputs(0))


HOST = """
import sys
from pathlib import Path
from muforge.device import load_board, run_on_device
inputs = [bytes(300), b"\\1" * 300]
announce = lambda *_: print(flush=True)
run_on_device(Path(sys.argv[1]), "toy", load_board("qemu-m4"), inputs, on_trial=announce)
"""


def living_processes():
    """Map each process's ID to its parent's."""
    table = subprocess.check_output(["ps", "-A", "-o", "pid=,ppid=,stat="], text=True)
    rows = map(str.split, table.splitlines())
    return {int(pid): int(parent) for pid, parent, state in rows if not state.startswith("Z")}


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_no_emulator_outlives_the_host(ending, tmp_path):
    # With interrupts off, the second trial never ends and never looks at the link.
    toy = write_toy(tmp_path / "c", 'if (in[0]) { __asm__("cpsid i"); stuck(); }', HELPERS)
    with subprocess.Popen(
        [sys.executable, "-c", HOST, toy],
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env={**os.environ, "TMPDIR": str(tmp_path)},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as host:
        host.stdout.readline()
        children = {pid for pid, parent in living_processes().items() if parent == host.pid}
        host.send_signal(ending)
    assert len(children) == 2  # QEMU and its guard
    deadline = time.monotonic() + 20
    while children & living_processes().keys():
        assert time.monotonic() < deadline
        time.sleep(0.05)
