"""Each port's start-up, run on simulated registers and read back through the vendor's SVD file.

QEMU has no PLL, so only here does the way to the fast clock run.
"""

import re
import subprocess
from collections import Counter
from functools import cache
from importlib.resources import files
from pathlib import Path
from xml.etree import ElementTree
from zipfile import ZipFile

import pytest

from muforge.device import load_board
from muforge.device.build import board_macros
from muforge.device.chips import FAMILIES
from muforge_export.firmware_files import firmware_dir

MHZ = 1_000_000


def build_start_up(name, folder):
    """Return a function from the failing wait to the clock, the waits and the registers."""
    board, ports = load_board(name), firmware_dir() / "boards"
    simulator = Path(__file__).with_name("simulated_port")
    (folder / "image_config.h").touch()
    macros = [f"-D{key}={value}" for key, value in board_macros(board).items()]
    macros += ["-D__ARM_ARCH=7", f"-I{folder}", f"-I{simulator}", f"-I{ports / board.family}"]
    sources = [ports / board.family / "board.c", ports / FAMILIES[board.family].uart.source]
    subprocess.run(["cc", *macros, simulator / "main.c", *sources], cwd=folder, check=True)

    def start(failing_wait=0):
        lines = subprocess.check_output([folder / "a.out", str(failing_wait)], text=True)
        (clock_hz, waits), *registers = (map(int, line.split()) for line in lines.splitlines())
        return clock_hz, waits, dict(registers)

    return start


@cache
def vendor_fields(svd_name, *peripherals):
    """Map each register's address to its fields, from a file that pyOCD ships."""
    with ZipFile(files("pyocd") / "debug/svd/svd_data.zip") as archive:
        root = ElementTree.fromstring(archive.read(svd_name))
    by_name = {element.findtext("name"): element for element in root.iter("peripheral")}
    fields = {}
    for name in peripherals:
        base = int(by_name[name].findtext("baseAddress"), 0)
        for register in by_name[by_name[name].get("derivedFrom", name)].iter("register"):
            fields[base + int(register.findtext("addressOffset"), 0)] = [
                (
                    f"{name}.{f.findtext('name')}",
                    int(f.findtext("bitOffset")),
                    f.findtext("bitWidth"),
                )
                for f in register.iter("field")
            ]
    return fields


def decode(registers, svd_name):
    """Name every field that was set. Bits listed singly, as PLLN0 to PLLN8, are joined."""
    fields, values = vendor_fields(svd_name, "RCC", "FLASH", "PWR", "GPIOA", "USART2"), Counter()
    for address, word in registers.items():
        for name, offset, width in fields[address]:
            value = word >> offset & (1 << int(width)) - 1
            word -= value << offset
            bit = re.fullmatch(r"(RCC\.(?:PLL[MNP]|SWS?))(\d)", name)
            values[bit[1] if bit else name] += value << int(bit[2]) if bit else value
        assert word == 0, f"reserved bits of {address:#x} are set"
    return values


def check_usart2(field, bus_hz):
    divider = field["USART2.DIV_Mantissa"] * 16 + field["USART2.DIV_Fraction"]
    assert bus_hz / divider == pytest.approx(115_200, rel=0.01)
    on = ["RCC.USART2EN", "RCC.GPIOAEN", "USART2.UE", "USART2.TE", "USART2.RE"]
    assert [field[name] for name in on] == [1] * len(on)
    assert [field[f"GPIOA.{name}{pin}"] for name in ("MODER", "AFRL") for pin in (2, 3)] == [
        2,
        2,
        7,
        7,
    ]


@pytest.mark.parametrize(
    ("name", "mhz", "wait_states"),
    [("nucleo-f401re", 84, 2), ("nucleo-f411re", 100, 3), ("nucleo-f446re", 180, 5)],
)
def test_stm32f4(name, mhz, wait_states, tmp_path):
    clock_hz, _, registers = build_start_up(name, tmp_path)()
    field = decode(registers, "STM32F429x.svd")
    vco_mhz = 16 / field["RCC.PLLM"] * field["RCC.PLLN"]
    assert 192 <= vco_mhz <= 432 and field["RCC.PLLSRC"] == 0
    assert vco_mhz / (2 * field["RCC.PLLP"] + 2) == mhz == clock_hz / MHZ
    assert (field["RCC.SW"], field["RCC.SWS"], field["RCC.PWREN"]) == (2, 2, 1)
    assert field["FLASH.LATENCY"] == wait_states
    assert field["FLASH.ICEN"] == field["FLASH.DCEN"] == field["FLASH.PRFTEN"] == 1
    assert (field["PWR.VOS"] == 3) == (mhz > 84)
    assert field["PWR.ODEN"] == field["PWR.ODSWEN"] == field["PWR.ODSWRDY"] == (mhz > 168)
    assert field["RCC.PPRE1"] == field["RCC.PPRE2"] == 0b101  # a quarter
    check_usart2(field, clock_hz / 4)


def test_stm32l4(tmp_path):
    clock_hz, _, registers = build_start_up("nucleo-l476rg", tmp_path)()
    field = decode(registers, "STM32L4x5.svd")
    vco_mhz = 16 / (field["RCC.PLLM"] + 1) * field["RCC.PLLN"]
    assert 64 <= vco_mhz <= 344 and field["RCC.PLLSRC"] == 2
    assert vco_mhz / (2 * field["RCC.PLLR"] + 2) == 80 == clock_hz / MHZ
    assert (field["RCC.SW"], field["RCC.PLLREN"], field["RCC.HSIRDY"]) == (3, 1, 1)
    assert (field["FLASH.LATENCY"], field["FLASH.ICEN"], field["USART2.OVRDIS"]) == (4, 1, 1)
    check_usart2(field, clock_hz)


def test_stm32h7(tmp_path):
    """pyOCD ships no SVD file for this chip."""
    clock_hz, _, registers = build_start_up("nucleo-h743zi", tmp_path)()
    selection, dividers = registers[0x5802_4428], registers[0x5802_4430]
    vco_mhz = 64 / (selection >> 4 & 63) * ((dividers & 511) + 1)
    assert 192 <= vco_mhz <= 836
    assert vco_mhz / ((dividers >> 9 & 127) + 1) == 400 == clock_hz / MHZ
    assert clock_hz / 4 / registers[0x4000_480C] == pytest.approx(115_200, rel=0.01)
    assert (registers[0x5802_44E0], registers[0x5802_44E8]) == (1 << 3, 1 << 18)
    assert (registers[0x5802_0C00], registers[0x5802_0C24]) == (0b1010 << 16, 0x77)
    assert registers[0xE000_ED14] == 3 << 16  # both caches


@pytest.mark.parametrize(("name", "rx"), [("nrf52840-dk", 8), ("microbit-v2", 32 + 8)])
def test_nrf52(name, rx, tmp_path):
    clock_hz, _, registers = build_start_up(name, tmp_path)()
    uart = [registers[0x4000_2000 + offset] for offset in (0x500, 0x50C, 0x514, 0x524)]
    assert (clock_hz, uart) == (64 * MHZ, [4, 6, rx, 0x01D7_E000])
    assert 0x4000_0558 not in registers  # a debug port that UICR does not open is left as it is


@pytest.mark.parametrize(
    ("name", "fall_back_mhz", "switch", "baud_divider", "bus_divider"),
    [
        ("nucleo-f446re", 16, 0x4002_3808, 0x4000_4408, 4),
        ("nucleo-l476rg", 4, 0x4002_1008, 0x4000_440C, 1),
        ("nucleo-h743zi", 64, 0x5802_4410, 0x4000_480C, 4),
    ],
)
def test_any_time_out_falls_back(name, fall_back_mhz, switch, baud_divider, bus_divider, tmp_path):
    start = build_start_up(name, tmp_path)
    waits = start()[1]
    assert waits >= 4
    for failing_wait in range(1, waits + 1):
        clock_hz, _, registers = start(failing_wait)
        assert (clock_hz, registers.get(switch, 0) & 3) == (fall_back_mhz * MHZ, 0)
        assert clock_hz / bus_divider / registers[baud_divider] == pytest.approx(115_200, rel=0.01)
