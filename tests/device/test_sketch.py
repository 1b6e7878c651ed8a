"""The harness as an Arduino sketch, on this computer behind a stand-in core. No more is tested."""

from contextlib import ExitStack
from types import SimpleNamespace

import pytest
from serial.tools import list_ports

from muforge.device import DeviceError, build_images, connect, load_board, run_on_device
from muforge.device.processes import raw_pty
from muforge.errors import InputError
from support.arduino import CORE, WARNINGS, build_sketch, running
from support.fault_runs import checksumming_device, run_with_faults, seeded_faults
from support.host_c import run_checked
from support.toy_model import checksummer_outputs, word_inputs, write_checksummer, write_toy

BOARD = load_board("arduino")
INPUTS = word_inputs(1, 2, 3, 4)


@pytest.fixture(scope="module")
def stateful_device(tmp_path_factory):
    return checksumming_device(tmp_path_factory.mktemp("sketch"), BOARD, stateful=True)


@pytest.mark.parametrize(
    ("flags", "unit", "clock_hz"),
    [
        (["-DUSE_TINYUSB"], "microseconds", None),
        (["-DF_CPU=133000000"], "cycles", 133_000_000),
        (["-DARDUINO_ARCH_ESP32"], "cycles", 240_000_000),  # as measured against micros()
    ],
)
def test_it_is_timed_by_what_the_core_has(flags, unit, clock_hz, tmp_path):
    body = "volatile uint8_t deep[600]; for (int i = 0; i < 3000000; i++) deep[i % 600] = 1;"
    toy = write_toy(tmp_path / "c", f"{body} out[0] = in[0]; out[1] = deep[0];")
    program = build_sketch(*build_images(toy, "toy", BOARD, tmp_path), tmp_path, *flags)
    with raw_pty() as (far_end, port), running(program, far_end):
        result = run_on_device(toy, "toy", BOARD, INPUTS, port=port, flash=False)
    assert [output[0] for output in result.outputs] == [1, 2, 3, 4]
    assert (result.unit, result.instructions) == (unit, None)
    assert result.clock_hz == (clock_hz and pytest.approx(clock_hz, rel=0.02))
    assert 0.5 < result.milliseconds < 200 and (result.cycles is None) == (clock_hz is None)
    assert 450 < result.stack_bytes < 1000 and result.buffer_bytes == 300 + 8 + 64


@pytest.mark.parametrize("core", ["cortex-m0plus", "cortex-m7"])
def test_it_compiles_for_arm(core, tmp_path):
    (sketch,) = build_images(write_checksummer(tmp_path / "c"), "toy", BOARD, tmp_path)
    files = [*sketch.glob("src/harness/*.c"), "-x", "c++", sketch / "muforge_harness.ino"]
    flags = [f"-mcpu={core}", "-mthumb", "-Os", *WARNINGS, f"-I{CORE}", "-c"]
    run_checked(["arm-none-eabi-gcc", *flags, *files], cwd=tmp_path)


@pytest.mark.parametrize("seed", range(6))
def test_seeded_faults_never_give_a_wrong_output(seed, stateful_device, monkeypatch):
    monkeypatch.setattr(connect, "SKETCH_PATIENCE_S", 2)
    faults = seeded_faults(seed + 1, own_usb=True)
    result, error, expected = run_with_faults(None, faults, True, "arduino", stateful_device)
    assert result.outputs == (expected[: len(result.outputs)] if error else expected)


@pytest.mark.parametrize("serial_number", ["mine", "another board's"])
def test_a_port_that_comes_back_under_another_name_is_found(
    serial_number, stateful_device, monkeypatch
):
    monkeypatch.setattr(connect, "SKETCH_PATIENCE_S", 30 if serial_number == "mine" else 1)
    (toy, start), present = stateful_device, []
    monkeypatch.setattr(list_ports, "comports", lambda: present)

    def plug_in(plug, number):
        far_end, name = plug.enter_context(raw_pty())
        plug.enter_context(start(far_end))
        present[:] = [SimpleNamespace(device=name, vid=0x2341, serial_number=number)]
        return name

    def reset_after_two(index, _):
        if index == 1:
            plug_in(second, serial_number)
            first.close()

    with ExitStack() as first, ExitStack() as second:
        port = plug_in(first, "mine")
        options = {"port": port, "stateful": True, "on_trial": reset_after_two}
        if serial_number != "mine":
            with pytest.raises(DeviceError, match=r"gone for over 1 s.*after 2 of 4"):
                run_on_device(toy, "toy", BOARD, INPUTS, **options)
            return
        result = run_on_device(toy, "toy", BOARD, INPUTS, **options)
    assert (result.outputs, result.resets) == (checksummer_outputs(INPUTS, stateful=True), 1)


def test_a_stale_sketch_is_never_verified(stateful_device, tmp_path):
    other = write_checksummer(tmp_path, stateful=False)
    with (
        raw_pty() as (far_end, port),
        stateful_device[1](far_end),
        pytest.raises(DeviceError, match=r"stale firmware.*upload that sketch"),
    ):
        run_on_device(other, "toy", BOARD, INPUTS, port=port)


def test_it_needs_a_port_and_no_probe(stateful_device, monkeypatch):
    monkeypatch.setattr(list_ports, "comports", list)
    for options, message in (({}, "with --port"), ({"port": "a", "probe": "b"}, "Drop --probe")):
        with pytest.raises(InputError, match=message):
            run_on_device(stateful_device[0], "toy", BOARD, INPUTS, **options)
