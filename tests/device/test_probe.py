"""Flashing and the probe link, against a stand-in for pyOCD."""

import logging
import random
import subprocess
from contextlib import nullcontext
from types import SimpleNamespace

import pytest
from pyocd.core import exceptions
from pyocd.core.session import Session
from pyocd.tools.lists import StubProbe
from serial.tools import list_ports

from muforge.device import DeviceError, load_board, probe, run_on_device
from muforge.device.processes import raw_pty
from muforge.device.serial_port import port_of_probe
from muforge.errors import InputError
from support.pyocd_stand_in import SHARED_RAM_ORIGIN, Pyocd, debug_probe
from support.toy_model import checksummer_outputs, word_inputs, write_checksummer

F446 = load_board("nucleo-f446re")
F446_ID, F401_ID = "0777", "0720"


@pytest.fixture
def pyocd(monkeypatch):
    with Pyocd(monkeypatch) as stand_in:
        yield stand_in


def plug_in_ports(monkeypatch, **serial_numbers):
    ports = [SimpleNamespace(device=d, serial_number=n, vid=1) for d, n in serial_numbers.items()]
    monkeypatch.setattr(list_ports, "comports", lambda: ports)


def own_board(folder, target="lpc1768"):
    (folder / "own.toml").write_text(f"""
        core = "cortex-m4f"
        clock_mhz = 25
        pyocd_target = "{target}"
        flash = {{ origin = 0, kib = 256 }}
        ram = {{ origin = {SHARED_RAM_ORIGIN}, kib = 64 }}
    """)
    return load_board(folder / "own.toml")


def test_a_nucleo_is_flashed_and_verified(pyocd, monkeypatch, tmp_path, busy_machine):
    pyocd.probes = [debug_probe("AAA", F401_ID), debug_probe("BBB", F446_ID)]
    pyocd.target.read32.return_value = 0x1000_6421
    inputs = word_inputs(1, 2)
    with raw_pty() as (far_end, port):
        plug_in_ports(monkeypatch, **{"/another": "AAA", port: "BBB"})
        pyocd.boot_on_reset(load_board("qemu-stm32f4"), far_end)
        result = run_on_device(write_checksummer(tmp_path), "toy", F446, inputs)
    assert result.outputs == checksummer_outputs(inputs)
    assert result.clock_hz == 16_000_000  # QEMU's PLL never locks, so this is the fall-back
    assert result.milliseconds == result.cycles / 16_000 and result.instructions is None
    assert pyocd.session_class.call_args.args == (pyocd.probes[1],)
    assert (pyocd.options["target_override"], pyocd.options["auto_unlock"]) == (
        "stm32f446retx",
        False,
    )
    assert pyocd.programmer_class.call_args.kwargs == {"chip_erase": "sector"}
    calls = [call[0] for call in pyocd.target.method_calls]
    assert calls == ["is_locked", "read32", "reset_and_halt", "reset", "resume"]
    pyocd.session.close.assert_called_once()


def test_the_probe_link_runs_resumes_and_breaks_clearly(pyocd, tmp_path, busy_machine):
    pyocd.probes = [debug_probe("AAA")]
    pyocd.share_ram(tmp_path / "ram", subprocess.DEVNULL)
    board, toy = own_board(tmp_path), write_checksummer(tmp_path / "c", input_bytes=3000)
    inputs = [random.Random(0).randbytes(3000), b"\xc0" * 3000]
    result = run_on_device(toy, "toy", board, inputs)
    assert (result.outputs, result.clock_hz) == (checksummer_outputs(inputs), 25_000_000)

    def upset_the_probe(index, _):
        read = pyocd.target.read32.side_effect
        errors = [exceptions.ProbeDisconnected("gone") if index else exceptions.TransferError()]

        def fail_once(address):
            if errors:
                raise errors.pop()
            return read(address)

        pyocd.target.read32.side_effect = fail_once

    with pytest.raises(DeviceError, match=r"broke \(gone\).*after 2 of 4 trials"):
        run_on_device(toy, "toy", board, inputs * 2, flash=False, on_trial=upset_the_probe)
    assert (pyocd.options["connect_mode"], pyocd.program.call_count) == ("attach", 1)
    assert pyocd.session.close.call_count == 2


@pytest.mark.parametrize(
    ("board", "board_id"),
    [
        ("nucleo-f401re", "0720"),
        ("nucleo-f411re", "0740"),
        ("nucleo-f446re", "0777"),
        ("nucleo-l476rg", "0765"),
        ("nucleo-h743zi", "0813"),
        ("nucleo-h743zi", "0836"),
        ("nrf52840-dk", "1102"),
        ("microbit-v2", "9904"),
    ],
)
def test_each_board_knows_its_own_probe(pyocd, board, board_id):
    pyocd.probes = [debug_probe("first micro:bit", "9900"), debug_probe("mine", board_id)]
    assert probe.choose_probe(load_board(board), None).unique_id == "mine"


@pytest.mark.parametrize(
    ("board_ids", "wanted", "message"),
    [
        ([], None, "No debug probe is connected"),
        ([F401_ID], None, r"nothing was flashed. Connected: ID0 \(NUCLEO-F401RE\)"),
        ([F446_ID, None], None, r"--probe ID: ID0 \(NUCLEO-F446RE\), ID1 \(a probe\)"),
        ([F446_ID], "other", "No probe has the ID 'other'"),
    ],
)
def test_no_probe_is_guessed(pyocd, board_ids, wanted, message):
    pyocd.probes = [debug_probe(f"ID{n}", board_id) for n, board_id in enumerate(board_ids)]
    with pytest.raises(InputError, match=message):
        probe.choose_probe(F446, wanted)


def test_a_probe_is_chosen_by_part_of_its_id(pyocd):
    pyocd.probes = [debug_probe("066AFF01", F446_ID), debug_probe("066BFF02", F446_ID)]
    assert probe.choose_probe(F446, "bff") is pyocd.probes[1]


def test_the_missing_udev_rule_is_spelt_out(pyocd):
    def deny(blocking):
        logging.getLogger("pyocd.probe.stlink.usb").warning("(VID=0483 PID=374b) udev rule")
        return []

    pyocd.helper.get_all_connected_probes.side_effect = deny
    with pytest.raises(InputError, match=r'ATTR\{idVendor\}=="0483"'):
        probe.choose_probe(F446, None)


def refusal_to_open(pyocd, board=F446, debugger=None):
    with (
        pytest.raises(InputError) as caught,
        probe.open_session(debugger or debug_probe("AAA"), board, halt=True),
    ):
        pass
    pyocd.target.mass_erase.assert_not_called()
    return str(caught.value)


def test_another_chip_is_refused(pyocd):
    pyocd.target.read32.return_value = 0x1000_6433
    assert "ID is 0x433, and a nucleo-f446re has 0x421" in refusal_to_open(pyocd)
    pyocd.session.close.assert_called_once()


def test_a_locked_chip_is_left_alone(pyocd):
    def fail_to_open():
        logging.getLogger("pyocd.target").warning("APPROTECT enabled: not automatically unlocking")
        raise exceptions.DebugError("No cores were discovered!")

    pyocd.target.is_locked.return_value = True
    assert "`pyocd erase --mass -t stm32f446retx`" in refusal_to_open(pyocd)
    pyocd.session.open.side_effect = fail_to_open
    assert "The chip is locked" in refusal_to_open(pyocd)
    pyocd.session.open.side_effect = exceptions.TransferError("No ACK")
    assert "Cannot connect to nucleo-f446re: No ACK" in refusal_to_open(pyocd)


def test_the_missing_pack_is_named(pyocd, monkeypatch, tmp_path):
    monkeypatch.setattr(probe, "Session", Session)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "pyocd_user.py").write_text("raise SystemExit('scripts must not be run')")
    message = refusal_to_open(pyocd, own_board(tmp_path, "nosuchchip"), StubProbe())
    assert "`pyocd pack install nosuchchip`" in message


def test_failed_flashing_is_one_message(pyocd, tmp_path):
    pyocd.program.side_effect = exceptions.FlashEraseFailure("sector is protected")
    with pytest.raises(InputError, match="Flashing failed: sector is protected"):
        probe.flash_image(pyocd.session, tmp_path / "image.elf")
    log = logging.getLogger("pyocd.flash.file_programmer")
    pyocd.program.side_effect = lambda _: log.warning("Failed to add data chunk: no region")
    with pytest.raises(InputError, match="outside the chip's flash"):
        probe.flash_image(pyocd.session, tmp_path / "image.elf")


def test_the_serial_port_is_the_probes(monkeypatch):
    plug_in_ports(monkeypatch, acm2="000683123456", acm1="000683123456", acm0=None)
    assert port_of_probe("683123456") == "acm1"
    with pytest.raises(InputError, match="--port; USB ports now present: acm0, acm1, acm2"):
        port_of_probe("42")


@pytest.mark.parametrize(
    ("target", "board_id", "fits"),
    [
        ("stm32l432kc", "0770", True),  # the NUCLEO-L432KC's probe says stm32l432kcux
        ("nrf52832", "1101", True),  # the nRF52-DK's says nrf52
        ("stm32f767zi", "0818", True),
        ("stm32f429xi", "0796", True),
        ("stm32f429xg", "0796", False),
        ("nrf52840", "1101", False),
        ("stm32l475xg", "0770", False),
    ],
)
def test_a_probe_may_name_its_part_differently(pyocd, target, board_id, fits):
    board = load_board(f"pyocd:{target}:cortex-m4f")
    pyocd.probes = [debug_probe("mine", board_id)]
    with nullcontext() if fits else pytest.raises(InputError, match="No probe belongs"):
        assert probe.choose_probe(board, None).unique_id == "mine"
    assert probe.choose_probe(board, "mine").unique_id == "mine"


def test_the_core_is_reset_and_halted_before_it_is_programmed(pyocd, tmp_path):
    pyocd.program.side_effect = lambda _: pyocd.target.reset_and_halt.assert_called_once()
    probe.flash_image(pyocd.session, tmp_path / "image.elf")
    pyocd.program.assert_called_once()


@pytest.mark.parametrize(("target", "refused"), [("stm32f429xi", True), ("stm32l475xg", False)])
def test_a_sector_that_starts_below_the_origin_is_never_erased(pyocd, tmp_path, target, refused):
    (tmp_path / "own.toml").write_text(
        f'core = "cortex-m4f"\npyocd_target = "{target}"\n'
        "flash = { origin = 0x08000800, kib = 64 }"
    )
    board, real = load_board(tmp_path / "own.toml"), Session(StubProbe(), target_override=target)
    real.target.create_flash()
    pyocd.target.memory_map = real.target.memory_map
    if refused:
        assert "erased from 0x8000000" in refusal_to_open(pyocd, board)
    else:
        with probe.open_session(debug_probe("AAA"), board, halt=True):
            assert pyocd.options["keep_unwritten"]
