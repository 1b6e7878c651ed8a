"""The serial link over a bad cable, to the STM32F4 and nRF ports on QEMU."""

import os
import time
from dataclasses import replace

import pytest
import serial

from muforge.device import DeviceError, connect, harness, link, load_board, run_on_device
from muforge.device.build import build_image
from muforge.device.emulator import run_qemu, uart_on_pty
from muforge.device.frames import FrameParser
from muforge.device.link import Link
from muforge.device.processes import raw_pty
from muforge.errors import InputError, VerificationError
from support.cable import Faults, bad_cable
from support.fault_runs import run_with_faults, seeded_faults
from support.toy_model import checksummer_outputs, word_inputs, write_checksummer, write_toy

BOARD = load_board("qemu-stm32f4")


@pytest.mark.parametrize(
    ("board", "stateful", "faults"),
    [
        ("qemu-stm32f4", False, Faults(1, drop=1e-3, double=1e-3, corrupt=1e-3)),
        ("qemu-nrf51", False, Faults(2, corrupt=2e-3, boot_noise_bytes=500)),
        ("qemu-stm32f4", True, Faults(3, corrupt=2e-3, repeat=1)),
    ],
)
def test_damaged_bytes_are_sent_again(board, stateful, faults, tmp_path, busy_machine):
    result, error, expected = run_with_faults(tmp_path, faults, stateful, board)
    assert (error, result.outputs) == (None, expected)
    assert result.resends > 0


@pytest.mark.parametrize("stateful", [False, True])
def test_a_run_goes_on_after_a_reset(stateful, tmp_path, busy_machine):
    result, error, expected = run_with_faults(tmp_path, Faults(resets_at=(1200,)), stateful)
    assert (error, result.outputs, result.resets) == (None, expected, 1)


@pytest.mark.parametrize("seed", range(3))
def test_seeded_faults_never_give_a_wrong_output(seed, tmp_path):
    result, error, expected = run_with_faults(tmp_path, seeded_faults(seed), stateful=seed % 2)
    assert result.outputs == (expected[: len(result.outputs)] if error else expected)


def test_a_pulled_cable_keeps_the_trials_done(tmp_path, busy_machine):
    result, error, expected = run_with_faults(tmp_path, Faults(pulled_at=1500))
    assert "broke" in str(error) and "Check the cable" in str(error)
    assert 0 < len(result.outputs) < len(expected)
    assert result.outputs == expected[: len(result.outputs)]


@pytest.mark.parametrize(("chatter", "heard"), [(b"", "nothing"), (b"hello", "no intact reply")])
def test_a_board_without_the_firmware_is_given_up(chatter, heard, tmp_path, monkeypatch):
    monkeypatch.setattr(connect, "BOARD_PATIENCE_S", 0.5)
    image = build_image(write_toy(tmp_path / "c", ""), "toy", BOARD, tmp_path)
    with (
        raw_pty() as (far_end, port),
        connect.connect(BOARD, image, port=port, probe=None, flash=False) as stream,
    ):
        os.write(far_end, chatter)
        started = time.monotonic()
        with pytest.raises(VerificationError, match=heard):
            harness.Harness(Link(stream), image, BOARD).greet()
    assert 0.5 <= time.monotonic() - started < 10


def test_an_nrf_hears_bytes_that_came_before_it_listened(tmp_path, busy_machine):
    board, toy = load_board("qemu-nrf51"), write_toy(tmp_path / "c", "out[0] = out[1] = 0;")
    with uart_on_pty(board, build_image(toy, "toy", board, tmp_path)) as port:
        with serial.Serial(port) as line:
            line.write(bytes(200))
        result = run_on_device(toy, "toy", board, word_inputs(0), port=port, flash=False)
    assert result.outputs == [bytes(8)]


def test_stale_firmware_is_never_verified(tmp_path, monkeypatch, busy_machine):
    toy = write_checksummer(tmp_path / "c")
    image = build_image(toy, "toy", BOARD, tmp_path)
    with bad_cable(lambda end: run_qemu(BOARD, image, end, end), Faults()) as port:
        (toy / "toy.c").write_text((toy / "toy.c").read_text().replace("65521", "65519"))
        with pytest.raises(DeviceError, match="stale firmware"):
            run_on_device(toy, "toy", BOARD, word_inputs(1), port=port, flash=False)
        monkeypatch.setattr(harness, "PROTOCOL_VERSION", 2)
        with pytest.raises(DeviceError, match="speaks protocol 1, not 2"):
            run_on_device(toy, "toy", BOARD, word_inputs(1), port=port, flash=False)


def test_a_faulted_board_restarts_for_the_next_host(tmp_path, busy_machine):
    toy = write_toy(tmp_path / "c", 'if (in[0]) { __asm__("udf 0"); } out[0] = out[1] = 0;')
    with uart_on_pty(BOARD, build_image(toy, "toy", BOARD, tmp_path)) as port:
        with pytest.raises(DeviceError, match="Hard fault"):
            run_on_device(toy, "toy", BOARD, word_inputs(1), port=port, flash=False)
        result = run_on_device(toy, "toy", BOARD, word_inputs(0), port=port, flash=False)
    assert result.outputs == [bytes(8)]


@pytest.mark.parametrize(
    ("board", "port", "flash", "message"),
    [
        ("nucleo-f446re", "missing", False, "No such file or directory. Name the board's"),
        ("nucleo-f446re", "file", False, "it is not a serial port"),
        ("qemu-m4", "file", False, "has no serial port"),
        ("qemu-m4", None, False, "is an emulator"),
        ("qemu-stm32f4", "file", True, "is an emulator"),
    ],
)
def test_a_wrong_port_is_refused(board, port, flash, message, tmp_path):
    (tmp_path / "file").touch()
    options = {"port": port and str(tmp_path / port), "probe": None, "flash": flash}
    with (
        pytest.raises(InputError, match=message),
        connect.connect(load_board(board), None, **options),
    ):
        pass


def test_no_frame_is_too_long_for_the_nrf52840s_bridge(tmp_path, monkeypatch):
    board = replace(load_board("qemu-nrf51"), frame_bytes=load_board("nrf52840-dk").frame_bytes)
    lengths, feed, encode = [], FrameParser.feed, link.encode_frame

    def note_replies(self, data):
        messages = feed(self, data)
        lengths.extend(len(encode(message)) for message in messages)
        return messages

    monkeypatch.setattr(FrameParser, "feed", note_replies)
    write = serial.Serial.write
    monkeypatch.setattr(serial.Serial, "write", lambda s, f: (lengths.append(len(f)), write(s, f)))
    inputs = [b"\xc0\xdb" * 150, bytes(300)]
    result = run_on_device(write_checksummer(tmp_path), "toy", board, inputs, layers=9)
    assert result.outputs == checksummer_outputs(inputs) and max(lengths) == 64


@pytest.mark.parametrize(
    ("cause", "message"),
    [
        (PermissionError(13, "Access is denied.", None, 5), "COM3: it is busy. Close the program"),
        (FileNotFoundError(2, "Das System kann...", None, 2), "COM3: No such file"),
    ],
)
def test_a_com_port_is_refused_for_its_true_cause(cause, message, monkeypatch):
    def open_as_on_windows(port, *_, **__):
        raise serial.SerialException(f"could not open port {port!r}: {cause!r}")

    monkeypatch.setattr(serial, "Serial", open_as_on_windows)
    with (
        pytest.raises(InputError, match=message),
        connect.connect(load_board("nucleo-f446re"), None, port="COM3", probe=None, flash=False),
    ):
        pass
