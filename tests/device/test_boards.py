"""Every board's image, the boards that users describe, and `muforge boards`."""

import json
import re
import struct

import pytest
from elftools.elf.elffile import ELFFile
from intelhex import IntelHex
from typer.testing import CliRunner

from muforge.cli.app import app
from muforge.device import all_boards, build_images, load_board, run_on_device
from muforge.device.chips import CORES
from muforge.device.image import read_image
from muforge.errors import InputError
from support.toy_model import checksummer_outputs, word_inputs, write_checksummer, write_toy

MEMORY = "flash = { origin = 0, kib = 64 }\nram = { origin = 0x20000000, kib = 8 }\n"


def board_from(folder, text):
    (folder / "mine.toml").write_text(text)
    return load_board(folder / "mine.toml")


def check_images(board, folder):
    toy = write_toy(folder / "c", "static uint32_t calls = 5; out[0] = calls++;")
    elf, hex_file, bin_file = build_images(toy, "toy", board, folder / "firmware")
    flash = range(board.flash_origin, board.flash_origin + board.flash_bytes + 1)
    ram = range(board.ram_origin, board.ram_origin + board.ram_bytes + 1)
    symbols, binary = read_image(elf, 0).symbols, bin_file.read_bytes()

    stack, reset, nmi, hard_fault, *_, systick = struct.unpack_from("<16I", binary)
    assert stack in ram and stack % 8 == 0
    handlers = ("reset_handler", "fault_handler", "fault_handler", "meter_interrupt")
    for vector, name in zip((reset, nmi, hard_fault, systick), handlers, strict=True):
        assert vector == symbols[name].address and vector in flash and vector % 2 == 1
    assert symbols["model_stack_start"].address == board.ram_origin
    assert symbols["model_stack_end"].address % 8 == 0
    assert binary[0x2FC:0x300] + binary[0x400:0x410] == b"\xff" * 16 + b"\xfe\xff\xff\xff"

    with elf.open("rb") as file:
        for segment in ELFFile(file).iter_segments("PT_LOAD"):
            start, stored = segment["p_vaddr"], segment["p_paddr"]
            ends = (start, start + segment["p_memsz"])
            assert all(end in flash for end in ends) or all(end in ram for end in ends)
            if size := segment["p_filesz"]:
                assert stored in flash and stored + size in flash
    records = IntelHex(str(hex_file))
    records.padding = 0
    assert (records.minaddr(), records.tobinstr()) == (board.flash_origin, binary)


@pytest.mark.parametrize("board", all_boards(), ids=lambda board: board.name)
def test_vector_table_and_memory_map(board, tmp_path):
    check_images(board, tmp_path)


@pytest.mark.parametrize("core", sorted(CORES.keys() - {board.core for board in all_boards()}))
def test_the_other_cores_build_with_the_probe_link(core, tmp_path):
    board = board_from(tmp_path, f'core = "{core}"\n{MEMORY}')
    assert (board.link, board.tested) == ("probe", "not tested")
    check_images(board, tmp_path)


def test_a_users_board_changes_only_what_it_names(tmp_path):
    board = board_from(
        tmp_path, 'base = "qemu-stm32f4"\nram.kib = 4\nuart = { baud = 57600, tx = "PD5" }'
    )
    assert (board.name, board.ram_origin, board.ram_bytes) == ("mine", 0x2000_0000, 4096)
    assert board.uart == (2, 57600, 3, 5, 0, 3)
    assert load_board(board.source) == board
    inputs = word_inputs(1)
    result = run_on_device(write_checksummer(tmp_path / "c"), "toy", board, inputs)
    assert result.outputs == checksummer_outputs(inputs)


def test_pyocd_supplies_the_memory_map():
    board = load_board("pyocd:nrf52832:cortex-m4f")
    assert (board.flash_bytes, board.ram_origin, board.ram_bytes) == (512 << 10, 1 << 29, 64 << 10)
    assert load_board("pyocd:lpc1768:cortex-m3").flash_bytes == 512 << 10  # in two regions


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "`core` is missing; it must be one of cortex-m0"),
        ("core = ", "Invalid value"),
        ('core = "cortex-m4"', "`flash` must be like"),
        ('base = "nucleo"', "`base` is 'nucleo'"),
        ('base = "qemu-m4"\nqemu = ["-S"]', "`qemu` is not a field"),
        ('base = "qemu-m4"\nram = 128', "`ram` must be a table"),
        ('base = "qemu-m4"\nram.kib = -1', "`ram` must be like"),
        ('base = "qemu-m4"\nram.origin = 0', "overlap"),
        ('base = "qemu-m4"\nuart.tx = "PA2"', "no UART driver"),
        ('base = "qemu-m4"\nchip_id = 1', "`chip_id` needs a `family`"),
        ('base = "nucleo-f401re"\nclock_mhz = 400', "it must be from 48 to 180"),
        ('base = "nucleo-f401re"\nclock_mhz = true', "must be a whole number"),
        ('base = "nucleo-f401re"\nuart.number = 6', "one of 1, 2, 3"),
        ('base = "nucleo-f401re"\nuart.rx = "PA16"', 'such as "PA2"'),
        ('base = "microbit-v2"\nuart.speed = 1', "`uart.speed` is not a field"),
    ],
)
def test_a_bad_board_file_is_refused_by_field(text, message, tmp_path):
    with pytest.raises(InputError, match=re.escape(message)):
        board_from(tmp_path, text)


@pytest.mark.parametrize(
    ("name", "message"),
    [("uno", "Choose from qemu-m0"), ("absent.toml", "no such file"), ("pyocd:x:m4", "`core`")],
)
def test_an_unknown_board_is_refused(name, message):
    with pytest.raises(InputError, match=message):
        load_board(name)


def test_a_model_that_is_too_large_is_refused(tmp_path):
    table = "static const uint8_t table[600000] = {1};"
    toy = write_toy(tmp_path, "out[0] = table[in[0]];", table, arena_bytes=100_000)
    with pytest.raises(
        InputError, match=r"more flash and [\d,]+ bytes more RAM than nucleo-f401re"
    ):
        build_images(toy, "toy", load_board("nucleo-f401re"), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_broken_c_is_refused_with_the_compilers_words(tmp_path):
    with pytest.raises(InputError, match=r"(?s)does not build.*toy\.c.*undeclared"):
        build_images(write_toy(tmp_path, "oops;"), "toy", load_board("qemu-m4"), tmp_path)


def test_the_list_says_how_far_each_board_was_tested():
    listed = json.loads(CliRunner().invoke(app, ["boards", "--json"]).stdout)
    assert {(entry["name"][:4], entry["tested"]) for entry in listed} == {
        ("qemu", "emulated"),
        ("ardu", "stand-in core"),
        *((maker, "emulated on Renode") for maker in ("nucl", "nrf5", "micr")),
    }
    table = CliRunner().invoke(app, ["boards"]).stdout
    assert re.search(r"nucleo-f446re +cortex-m4f +180 +128 +512 +emulated on Renode", table)


def test_nothing_is_loaded_below_an_origin_behind_a_boot_loader(tmp_path):
    check_images(
        board_from(tmp_path, 'base = "nucleo-l476rg"\nflash.origin = 0x08000800'), tmp_path
    )


@pytest.mark.parametrize("target", ["rp2040", "rp2350", "mimxrt1060", "MIMXRT1042xjm5b"])
def test_a_chip_with_a_boot_header_is_pointed_to_the_sketch(target, tmp_path):
    with pytest.raises(InputError, match="Use --board arduino"):
        load_board(f"pyocd:{target}:cortex-m0plus")
    with pytest.raises(InputError, match="Use --board arduino"):
        board_from(tmp_path, f'core = "cortex-m7"\npyocd_target = "{target}"\n{MEMORY}')


def test_any_nrf52_keeps_its_debug_port_open(tmp_path):
    board = load_board("pyocd:nrf52832:cortex-m4f")
    assert (board.family, board.clock_hz, board.link) == ("nrf5", 64_000_000, "probe")
    check_images(board, tmp_path)
