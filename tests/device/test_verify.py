"""Generated C on the ports: `verify` through a serial port, and the first layer to differ."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import muforge
from muforge.device import first_differing_layer, load_board, run_on_device
from muforge.device.emulator import uart_on_pty
from muforge.device.image import read_image
from muforge_export.codegen import generate_c
from muforge_export.tflite.reference import run_reference
from muforge_export.tflite.write import write_tflite
from support.graphs import GraphBuilder, random_inputs


def dense_chain(changed_layer=None):
    """Three dense layers, of which one may have its first weight changed."""
    builder, rng = GraphBuilder((1, 16)), np.random.default_rng(0)
    values = builder.input
    for layer in range(3):
        weights = rng.integers(-20, 21, (16, 16))
        weights[0, 0] += 100 * (layer == changed_layer)
        constants = [builder.constant(weights, "int8", 0.01), ""]
        values = builder.add("FULLY_CONNECTED", [values, *constants], scale=0.05)
    return builder.graph()


@pytest.mark.parametrize("board", ["qemu-stm32f4", "qemu-nrf51"])
def test_verify_passes_through_the_uart(board, tmp_path):
    (tmp_path / "chain.tflite").write_bytes(write_tflite(dense_chain()))
    muforge.export(tmp_path / "chain.tflite", out=tmp_path / "run", board=board)
    report = muforge.verify(tmp_path / "run", trials=3)
    assert (report["board"], report["trials"], report["mismatched_trials"]) == (board, 3, 0)
    assert (tmp_path / "run" / "firmware" / f"{board}.hex").is_file()
    assert all(entry["fits"] for entry in muforge.boards(tmp_path / "run"))
    (tmp_path / "tiny.toml").write_text('base = "qemu-m0"\nflash.kib = 1')
    assert muforge.boards(tmp_path / "run", board=tmp_path / "tiny.toml")[0]["fits"] is False


def test_an_exported_image_is_verified_without_flashing(tmp_path, busy_machine):
    (tmp_path / "chain.tflite").write_bytes(write_tflite(dense_chain()))
    muforge.export(tmp_path / "chain.tflite", out=tmp_path / "run", board="nucleo-f446re")
    elf = Path(shutil.copy(tmp_path / "run" / "firmware" / "nucleo-f446re.elf", tmp_path))
    with uart_on_pty(load_board("qemu-stm32f4"), read_image(elf, 0)) as port:
        report = muforge.verify(tmp_path / "run", trials=2, port=port, flash=False)
    assert (report["trials"], report["mismatched_trials"]) == (2, 0)
    cost, clock_hz = report["cost"], report["device"]["clock_hz"]
    assert cost["milliseconds"] == pytest.approx(1000 * cost["cycles"] / clock_hz)


@pytest.mark.parametrize("changed_layer", [None, 1])
def test_the_first_differing_layer_is_found(changed_layer, tmp_path):
    tflite, inputs = write_tflite(dense_chain()), random_inputs(dense_chain())
    program = generate_c(dense_chain(changed_layer), "dsp")
    for name, text in program.files.items():
        (tmp_path / name).write_text(text)
    expected = run_reference(tflite, inputs)
    result = run_on_device(
        tmp_path, "model", load_board("qemu-m4"), inputs, layers=3, expected=expected
    )
    names, window = [layer.output for layer in program.layers], inputs[result.traced_trial]
    assert len(result.layer_checksums) == 3
    assert first_differing_layer(tflite, window, names, result.layer_checksums) == changed_layer
