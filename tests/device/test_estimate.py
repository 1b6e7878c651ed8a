"""The estimate of a Cortex-M4's cycles, on code whose cycles can be counted from the manual."""

import pytest

from muforge.device import load_board, run
from muforge.device.timing import Instruction, cycles_after, parse_listing, refill_cycles
from support.toy_model import word_inputs, write_toy

# LDR 2, LDR 1 behind it, SMLAD 1, STR 1, LDM of two 3, SUBS 1, and 2 for the branch back.
LOOP = r"""
    uint32_t turns = in[0];
    __asm__ volatile(".balign 4 \n 1: ldr r2, [%1] \n ldr r3, [%1, #4] \n smlad r2, r2, r3, r2 \n"
                     "str r2, [%1] \n ldm %1, {r2, r3} \n subs %0, #1 \n bne 1b"
                     : "+l"(turns) : "l"(state) : "r2", "r3", "cc", "memory");
"""


@pytest.mark.parametrize("board", ["qemu-m4", "qemu-stm32f4"])
def test_each_turn_of_a_loop_adds_its_cycles(board, tmp_path):
    inputs = word_inputs(1, 1001, 5)
    result = run.run_on_device(
        write_toy(tmp_path, LOOP), "toy", load_board(board), inputs, estimate=2
    )
    once, often = result.call_estimates
    assert 10 < once < 30
    assert often - once == 1000 * 11


def test_an_address_that_looks_like_a_register_is_none():
    jumps = [
        Instruction(0, 2, *words) for words in (("bne", "d08"), ("bx", "lr"), ("mov", "pc, r1"))
    ]
    assert [refill_cycles(jump, None) for jump in jumps] == [1, 2, 2]


# Each turn loads a word from flash, at the offset that the input's low bits give.
LOADS = r"""
    static const uint32_t table[2] = {1, 2};
    uint32_t turns = 100;
    __asm__ volatile(".balign 4 \n 1: ldr r2, [%1] \n subs %0, #1 \n bne 1b"
                     : "+l"(turns) : "l"((const char *)table + in[0]) : "r2", "cc", "memory");
"""


def test_misaligned_loads_take_longer_and_reads_of_flash_are_counted(tmp_path):
    toy, board = write_toy(tmp_path, LOADS), load_board("qemu-m4")
    result = run.run_on_device(toy, "toy", board, word_inputs(0, 1, 2), estimate=3)
    aligned, odd, even = result.call_estimates
    assert (odd - aligned, even - aligned) == (200, 100)
    assert 400 <= result.flash_bytes_read <= 416  # with the addresses of constants


def test_an_estimate_needs_no_plugin(tmp_path, monkeypatch):
    monkeypatch.setattr("muforge.device.accesses._INTERFACE_VERSIONS", (999,))
    toy, board = write_toy(tmp_path, LOADS), load_board("qemu-m4")
    result = run.run_on_device(toy, "toy", board, word_inputs(0, 1), estimate=2)
    assert result.call_estimates[0] == result.call_estimates[1] > 500
    assert result.flash_bytes_read is None


def test_other_cores_get_no_estimate(tmp_path):
    toy, board = write_toy(tmp_path, LOOP), load_board("qemu-m7")
    assert run.run_on_device(toy, "toy", board, word_inputs(1), estimate=1).estimated_cycles is None


def test_a_run_stands_without_its_estimate(tmp_path, monkeypatch):
    monkeypatch.setattr("muforge.device.estimate._OBJDUMP", "no-such-objdump")
    toy, board = write_toy(tmp_path, LOOP), load_board("qemu-m4")
    result = run.run_on_device(toy, "toy", board, word_inputs(1), estimate=1)
    assert result.instructions and result.estimated_cycles is None


@pytest.mark.parametrize(
    ("first", "second", "cycles"),
    [
        ("ldr\tr0, [r1]", "ldr\tr2, [r1, #4]", 1),
        ("ldr\tr0, [r1]", "ldrsb.w\tr2, [r0]", 2),
        ("adds\tr0, #4", "ldr\tr2, [r0]", 3),
        ("nop", "ldrd\tr2, r3, [r0]", 3),
        ("nop", "strb\tr2, [r0, r1]", 2),
        ("nop", "vpush\t{d8-d9}", 5),
        ("nop", "vfma.f32\ts0, s1, s2", 3),
        ("vmul.f32\ts0, s1, s2", "vadd.f32\ts3, s0, s1", 2),
        ("vmul.f32\ts0, s1, s2", "vadd.f32\ts3, s2, s1", 1),
        ("cmp\tr0, #0", "ite\teq", 0),
    ],
)
def test_an_instruction_is_priced_after_the_one_before(first, second, cycles):
    listing = parse_listing(f"  0:\t0000\t{first}\n  2:\t0000 0000\t{second}\n")
    assert cycles_after(*listing.values()) == cycles
