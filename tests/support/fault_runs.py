"""Seeded runs over a bad cable, shared by the tests and the benchmark."""

import random
from functools import partial

from muforge.device import DeviceError, build_images, load_board, run_on_device
from muforge.device.build import build_image
from muforge.device.emulator import run_qemu
from support.arduino import build_sketch, running
from support.cable import Faults, bad_cable
from support.toy_model import INPUT_BYTES, checksummer_outputs, write_checksummer

TRIALS = 4
_BYTES_SENT_AT_LEAST = TRIALS * (INPUT_BYTES + 100)


def seeded_faults(seed, own_usb=False):
    """Every cable damages bytes. Some boards are also reset, fall silent or are unplugged."""
    rng = random.Random(seed)
    drop, double, corrupt = (rng.choice([0, 3e-4, 1e-3, 2e-3]) for _ in range(3))
    first, second = (rng.randrange(1, _BYTES_SENT_AT_LEAST) for _ in range(2))
    events = [{}, {"resets_at": (first,)}, {"resets_at": (first, second)}]
    events += [{"silent_at": first}, {"pulled_at": first}]
    event = rng.choices(events, weights=[8, 6, 3, 1, 2])[0]
    return Faults(seed, drop, double, corrupt or 3e-4, 0.1, rng.randrange(300), own_usb, **event)


def checksumming_device(folder, board, stateful):
    """Return a model's C, and the function that starts its firmware on a pseudo-terminal."""
    c_dir = write_checksummer(folder / "c", stateful)
    if board.sketch:
        (sketch,) = build_images(c_dir, "toy", board, folder)
        return c_dir, partial(running, build_sketch(sketch, folder))
    image = build_image(c_dir, "toy", board, folder)
    return c_dir, lambda end: run_qemu(board, image, end, end)


def run_with_faults(folder, faults, stateful=False, board_name="qemu-stm32f4", device=None):
    """Return the result, the error if there was one, and the right outputs."""
    board = load_board(board_name)
    c_dir, start = device or checksumming_device(folder, board, stateful)
    rng = random.Random(faults.seed)
    inputs = [rng.randbytes(INPUT_BYTES) for _ in range(TRIALS)]
    expected = checksummer_outputs(inputs, stateful)
    with bad_cable(start, faults) as port:
        try:
            options = {"stateful": stateful, "port": port, "flash": False}
            return run_on_device(c_dir, "toy", board, inputs, **options), None, expected
        except DeviceError as error:
            return error.partial, error, expected
