"""Put the firmware's report of a fault or a hang into words."""

import struct

from muforge.device.image import Image

_SYSTICK = 15
_ADDRESS_VALID = 1 << 7 | 1 << 15
# Bits of the Configurable Fault Status Register.
_CAUSES = {
    0: "a jump to memory that holds no code",
    1: "an access to protected memory",
    8: "a bus error on fetching an instruction",
    9: "a bus error",
    10: "a bus error on an earlier write",
    16: "an undefined instruction",
    17: "a jump through a bad pointer",
    19: "an instruction for a unit that this core lacks",
    24: "an unaligned access",
    25: "a division by zero",
}


def describe_fault(report: bytes, image: Image, limit: str, has_layers: bool) -> str:
    """Say what happened and where, from a `fault_report` of firmware/harness/server.h."""
    exception, overflowed, pc, lr, status, address, layers_done = struct.unpack("<7I", report)
    place = f" in layer {layers_done}" if has_layers else ""
    if pc:
        place += f" at {image.place(pc)}, with return address {image.place(lr)}"
    if overflowed:
        return describe_overflow(image, place)
    if exception == _SYSTICK:
        return f"The model hung: after {limit} it was still running{place}."
    cause = ", ".join(text for bit, text in _CAUSES.items() if status >> bit & 1)
    if status & _ADDRESS_VALID:
        cause += f" at address {address:#010x}"
    return f"Hard fault{place}: {cause or 'the core records no cause'}."


def describe_overflow(image: Image, place: str = "") -> str:
    """Say that the model's stack overflowed."""
    size = image.symbols["model_stack_end"].address - image.symbols["model_stack_start"].address
    return (
        f"Stack overflow{place}: the model needs more than the {size:,} bytes left for its stack."
    )
