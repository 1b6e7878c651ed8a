"""`verify` on people's own boards and computers: Renode, a sketch, and no POSIX modules."""

import json
import os
import shutil
import subprocess
import sys

import pytest

import muforge
from muforge import checkup, system_tools
from muforge.device import harness, processes, renode
from muforge.device.processes import raw_pty
from support.arduino import build_sketch, running

WITHOUT_POSIX = """
import sys
import muforge
run = sys.argv[1]
sys.modules.update(dict.fromkeys(["termios", "tty", "pty", "grp"]))
muforge.boards(muforge.export(run, board="qemu-m4"))
assert muforge.verify(run, trials=1, stream=False)["verdict"] == "passed"
assert muforge.stream(run, fast=True, seconds=3)["decisions"]
try:
    muforge.verify(run, board="qemu-stm32f4")
except muforge.InputError as error:
    print(error)
"""


def report_of(run):
    return json.loads((run / "report.json").read_text())


@pytest.mark.skipif(not shutil.which("renode"), reason="needs Renode: see `muforge doctor`")
def test_emulate_runs_the_exported_image_and_gives_no_cycles(run, command, monkeypatch):
    muforge.export(run, board="nucleo-f446re")
    start, loaded = renode.uart_on_pty, []

    def note_the_image(board, image):
        binary = image.elf.with_suffix(".bin")
        subprocess.run(["arm-none-eabi-objcopy", "-O", "binary", image.elf, binary], check=True)
        loaded.append(binary.read_bytes())
        return start(board, image)

    monkeypatch.setattr(renode, "uart_on_pty", note_the_image)
    status, said = command("verify", run, "--emulate", "--trials", 2, "--no-stream")
    assert status == 0 and "on nucleo-f446re (emulated): passed" in said
    assert loaded == [(run / "firmware" / "nucleo-f446re.bin").read_bytes()]
    report = report_of(run)
    assert report["device"]["emulated"] and report["mismatched_trials"] == 0
    assert {report["cost"][key] for key in ("cycles", "instructions", "milliseconds")} == {None}
    assert "this emulator does not count cycles" in (run / "report.html").read_text()


def test_a_sketch_is_uploaded_and_gives_the_full_report(run, command, tmp_path, monkeypatch):
    assert command("export", run, "--board", "arduino")[0] == 0
    sketch = run / "firmware" / "muforge_harness"
    program = build_sketch(sketch, tmp_path, "-Ofast")  # as Adafruit's nRF52 core compiles
    cli = tmp_path / "arduino-cli"
    cli.write_text(f'#!/bin/sh\nprintf "%s\\n" "$@" > "{tmp_path}/asked"\necho Version: 1.3.1\n')
    cli.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    with raw_pty() as (far_end, port), running(program, far_end):
        status, said = command("verify", run, "--no-flash", "--port", port)
        assert status == 0 and "ms per inference" in said and not (tmp_path / "asked").exists()
        live = muforge.stream(run, port=port, fqbn="a:b:c; rm", fast=True, seconds=3)
    report = report_of(run)
    assert (report["trials"], report["mismatched_trials"]) == (24, 0)
    assert report["cost"]["milliseconds"] > 0 and report["cost"]["cycles"] is None
    assert report["cost"]["flash_bytes"] > 0 and report["device"]["ram_bytes"] is None
    assert None not in [layer["count"] for layer in report["layers"]]
    assert report["stream"]["mismatched_decisions"] == 0 < report["stream"]["decisions"]
    assert "microseconds per second of signal" in (run / "report.html").read_text()
    assert live["decisions"] > 0
    asked = ["compile", "--fqbn=a:b:c; rm", "--upload", f"--port={port}", str(sketch)]
    assert (tmp_path / "asked").read_text().splitlines() == asked

    cli.write_text('#!/bin/sh\necho "Version: 1; Platform a:b not found"\n[ "$1" = version ]\n')
    status, said = command("verify", run, "--fqbn", "a:b:c", "--port", "COM3")
    assert status == 2 and "could not compile or upload" in said and "a:b not found" in said


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--board", "arduino", "--port", "a"], "has no sketch. Run `muforge export"),
        (["--fqbn", "a:b:c"], "Give --board arduino"),
        (["--board", "nucleo-f446re", "--emulate", "--port", "a"], "reaches no real board"),
    ],
)
def test_a_way_that_a_board_lacks_is_refused(arguments, message, finished, command):
    status, said = command("verify", finished, *arguments)
    assert status == 2 and message in said


def test_run_asks_for_an_upload_before_it_trains(command, tmp_path):
    status, said = command("run", "--board", "arduino", "--out", tmp_path / "run")
    assert status == 2 and "Give --fqbn" in said and not (tmp_path / "run").exists()


def test_a_chip_with_no_timer_reports_no_count(run, command, monkeypatch):
    ask = harness.Harness._ask

    def with_a_still_timer(self, request, *arguments, **options):
        body = ask(self, request, *arguments, **options)
        return body[:16] + bytes(8) if request == harness.Request.HELLO else body

    monkeypatch.setattr(harness.Harness, "_ask", with_a_still_timer)
    assert command("verify", run, "--trials", 1)[0] == 0
    report = report_of(run)
    assert {report["cost"][key] for key in ("cycles", "instructions", "milliseconds")} == {None}
    assert {layer["count"] for layer in report["layers"]} == {None}
    assert (report["stream"]["worst_push"], report["stream"]["clock_share"]) == (None, None)


def test_the_commands_work_without_the_posix_modules(run):
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_POSIX, run], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "Run this command in WSL" in done.stdout


def test_windows_is_pointed_to_wsl_for_the_emulator_alone(run, command, monkeypatch):
    for module in (checkup, processes):
        monkeypatch.setattr(module, "runs_emulators", lambda: False)
    status, said = command("verify", run)
    assert status == 2 and "in WSL" in said
    assert command("doctor")[0] == command("export", run)[0] == 0
    monkeypatch.setattr(system_tools, "sys", type("Windows", (), {"platform": "win32"}))
    assert system_tools.install_command(system_tools.COMPILER).startswith("winget install Arm.")


def test_help_says_that_stream_uses_the_exported_board(command):
    assert "after that the board exported for" in command("stream", "--help")[1]
