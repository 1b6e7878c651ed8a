"""The cores that firmware can be built for, and the chip families that have a port."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple


class Core(NamedTuple):
    """The kernels that suit a core, and the compiler's flags for it."""

    isa: str
    flags: str


# A final "f" means that the core has a floating-point unit.
CORES = {
    "cortex-m0": Core("portable", "-mcpu=cortex-m0"),
    "cortex-m0plus": Core("portable", "-mcpu=cortex-m0plus"),
    "cortex-m3": Core("portable", "-mcpu=cortex-m3"),
    "cortex-m4": Core("dsp", "-mcpu=cortex-m4"),
    "cortex-m4f": Core("dsp", "-mcpu=cortex-m4 -mfloat-abi=hard"),
    "cortex-m7": Core("dsp", "-mcpu=cortex-m7"),
    "cortex-m7f": Core("dsp", "-mcpu=cortex-m7 -mfloat-abi=hard -mfpu=fpv5-sp-d16"),
    "cortex-m23": Core("portable", "-mcpu=cortex-m23"),
    "cortex-m33": Core("dsp", "-mcpu=cortex-m33"),
    "cortex-m33f": Core("dsp", "-mcpu=cortex-m33 -mfloat-abi=hard"),
    "cortex-m55": Core("helium", "-mcpu=cortex-m55 -mfloat-abi=hard"),
}


@dataclass(frozen=True)
class UartDriver:
    """A driver's file under firmware/boards, and the pins that it can use."""

    source: str
    pin_pattern: str  # captures the port and the pin
    pin_example: str


@dataclass(frozen=True)
class Family:
    """A port. firmware/boards/<family>/ has its start-up code, and its peripherals for Renode."""

    clocks_mhz: range
    uart: UartDriver | None = None
    uart_addresses: Mapping[int, int] = field(default_factory=dict)  # by the UART's number
    id_address: int = 0  # of the register that names the chip
    id_mask: int = 0


_STM32_UART = UartDriver("stm32_uart.c", r"P([A-K])(\d|1[0-5])", "PA2")
_NRF_UART = UartDriver("nrf5/uart.c", r"P([01])\.([0-2]?\d|3[01])", "P0.06")
_USARTS = {1: 0x4001_1000, 2: 0x4000_4400, 3: 0x4000_4800}

ARDUINO = "arduino"  # The family whose port is an Arduino core, and whose firmware is a sketch.
FAMILIES = {
    "generic": Family(range(1, 2001)),
    "stm32f4": Family(range(48, 181), _STM32_UART, _USARTS, 0xE004_2000, 0xFFF),
    "stm32l4": Family(range(16, 81), _STM32_UART, _USARTS | {1: 0x4001_3800}, 0xE004_2000, 0xFFF),
    "stm32h7": Family(range(96, 401), _STM32_UART, _USARTS, 0x5C00_1000, 0xFFF),
    "nrf5": Family(range(16, 65, 48), _NRF_UART, {0: 0x4000_2000}, 0x1000_0100, 0xFFFF_FFFF),
    ARDUINO: Family(range(1, 2001)),
}

# The starts of pyOCD's names for chips that boot through a header, where an image has its vectors.
NEED_A_BOOT_HEADER = ("rp2", "mimxrt", "imxrt")
