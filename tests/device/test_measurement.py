"""Outputs, counts and memory on the emulated boards, against programs whose cost is known."""

import random
import zlib

import pytest

from muforge.device import all_boards, load_board, open_device, run_on_device
from muforge.errors import InputError
from support.toy_model import (
    ARENA_BYTES,
    INPUT_BYTES,
    OUTPUT_BYTES,
    checksummer_outputs,
    word_inputs,
    write_checksummer,
    write_toy,
)

M4 = load_board("qemu-m4")
EMULATED = [board for board in all_boards() if board.emulated]


@pytest.mark.parametrize("board", EMULATED, ids=lambda board: board.name)
def test_counts_are_exact(board, tmp_path):
    # At -O2 this is a load, the loop and a return. The longest outlasts SysTick's 24 bits.
    turns = [1, 2, 1001, 9_000_001]
    toy = write_toy(tmp_path, "spin(in[0]);")
    result = run_on_device(toy, "toy", board, word_inputs(*turns))
    assert result.counts == [2 * count + 2 for count in turns]
    assert (result.stack_bytes, result.cycles, result.milliseconds) == (0, None, None)


@pytest.mark.parametrize(
    ("name", "size"), [("qemu-m4", 40_001), ("qemu-stm32f4", 777), ("qemu-nrf51", 777)]
)
def test_every_byte_value_arrives(name, size, tmp_path):
    inputs = [random.Random(0).randbytes(size), (bytes(range(256)) * size)[:size], b"\xc0" * size]
    toy, seen = write_checksummer(tmp_path, input_bytes=size), []
    result = run_on_device(
        toy, "toy", load_board(name), inputs, on_trial=lambda *trial: seen.append(trial)
    )
    assert result.outputs == checksummer_outputs(inputs)
    assert seen == list(enumerate(result.outputs))


def test_memory_is_the_models_alone(tmp_path):
    helpers = """
        static const uint8_t table[10000] = {1, 2, 3};
        static volatile uint32_t zeroed[100], initialised[10] = {7};
    """
    body = """
        volatile uint8_t local[1000];
        local[0] = table[in[0]];
        out[0] = local[0];
        out[1] = zeroed[in[0]] + initialised[0];
    """
    result = run_on_device(write_toy(tmp_path, body, helpers), "toy", M4, word_inputs(2))
    assert result.outputs == [bytes([3, 0, 0, 0, 7, 0, 0, 0])]
    assert 1000 <= result.stack_bytes <= 1016
    assert result.ram_bytes == INPUT_BYTES + OUTPUT_BYTES + ARENA_BYTES + 440 + result.stack_bytes
    assert 10_040 < result.flash_bytes < 10_140


def test_library_routines_count_as_flash(tmp_path):
    toy = write_toy(tmp_path, "*(uint64_t *)out = *(const uint64_t *)in / (in[2] + 3);")
    result = run_on_device(toy, "toy", M4, word_inputs(21))
    assert result.outputs == [(7).to_bytes(8, "little")]
    assert result.flash_bytes > 500


def test_layers_of_the_first_wrong_trial_are_traced(tmp_path):
    body = """
        spin(in[0]);
        MUFORGE_AFTER_LAYER(0, in, TOY_INPUT_BYTES);
        spin(4000000);
        MUFORGE_AFTER_LAYER(1, in, 4);
        out[0] = out[1] = in[0];
        MUFORGE_AFTER_LAYER(2, out, 8);
    """
    inputs = word_inputs(10, 500, 30)
    expected = [inputs[0][:4] * 2, b"", b""]
    toy = write_toy(tmp_path, body)
    result = run_on_device(toy, "toy", M4, inputs, layers=3, expected=expected)
    assert result.traced_trial == 1
    assert result.layer_counts == pytest.approx([1000, 8_000_000, 0], abs=20)
    assert sum(result.layer_counts) == result.counts[1]
    layers = [inputs[1], inputs[1][:4], result.outputs[1]]
    assert result.layer_checksums == [zlib.crc32(layer) for layer in layers]


def test_the_arena_holds_other_junk_for_each_trial(tmp_path):
    toy = write_toy(tmp_path, "out[0] = out[1] = state[15];")
    assert len(set(run_on_device(toy, "toy", M4, word_inputs(0, 0, 0)).outputs)) == 3


def test_a_session_keeps_its_arena(tmp_path):
    inputs = word_inputs(5, 6, 7)
    with open_device(write_checksummer(tmp_path, stateful=True), "toy", M4) as session:
        outputs = [session.invoke(data)[0] for data in inputs]
    assert outputs == checksummer_outputs(inputs, stateful=True)


@pytest.mark.parametrize("prefix", ["image", "port"])
def test_a_prefix_may_be_a_word_that_the_harness_uses(prefix, tmp_path):
    for path in write_checksummer(tmp_path / "toy").iterdir():
        text = path.read_text().replace("toy", prefix).replace("TOY", prefix.upper())
        (tmp_path / path.with_stem(prefix).name).write_text(text)
    inputs = word_inputs(1)
    assert run_on_device(tmp_path, prefix, M4, inputs).outputs == checksummer_outputs(inputs)


def test_inputs_of_another_size_are_refused(tmp_path):
    with pytest.raises(InputError, match="takes 300 bytes of input, but a trial has 5"):
        run_on_device(write_toy(tmp_path, ""), "toy", M4, [b"short"])
