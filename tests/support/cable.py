"""A bad serial cable to an emulated board or a sketch: a relay between two pseudo-terminals."""

import os
import random
import select
import tempfile
import threading
import time
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from muforge.device.processes import raw_pty


@dataclass(frozen=True)
class Faults:
    """Chances are per byte, but `repeat` is per burst. Events count the bytes sent by the host."""

    seed: int = 0
    drop: float = 0
    double: float = 0
    corrupt: float = 0
    repeat: float = 0
    boot_noise_bytes: int = 0
    own_usb: bool = False  # whether the port goes away for a moment at each reset
    resets_at: tuple[int, ...] = ()
    silent_at: float = float("inf")
    pulled_at: float = float("inf")


@contextmanager
def bad_cable(start, faults):
    """Yield the name of a serial port. At its first byte, `start` gets a pseudo-terminal's end."""
    stop = threading.Event()
    with tempfile.TemporaryDirectory() as folder, ExitStack() as plug:
        relay = _Relay(start, faults, Path(folder, "port"), plug)
        thread = threading.Thread(target=relay.run, args=(stop,))
        thread.start()
        try:
            yield str(relay.port)
        finally:
            stop.set()
            thread.join()


class _Relay:
    def __init__(self, start, faults, port, plug):
        self.start, self.faults, self.port, self.plug = start, faults, port, plug
        self._plug_in()
        self.to_device = random.Random(f"{faults.seed} to the device")
        self.to_host = random.Random(f"{faults.seed} to the host")
        self.power = ExitStack()
        self.device = None

    def run(self, stop):
        faults, sent = self.faults, 0
        boots_at = [0, *sorted(faults.resets_at)]
        with self.power:
            while not stop.is_set() and sent < min(faults.silent_at, faults.pulled_at):
                ends = [self.host] if self.device is None else [self.host, self.device]
                ready = select.select(ends, [], [], 0.02)[0]
                if self.device in ready:
                    os.write(self.host, self._damage(os.read(self.device, 4096), self.to_host))
                if self.host in ready:
                    data = os.read(self.host, 4096)
                    sent += len(data)
                    if boots_at and sent >= boots_at[0]:
                        del boots_at[0]
                        self._boot()
                    os.write(self.device, self._damage(data, self.to_device))
        if sent >= faults.pulled_at:
            self.plug.close()

    def _plug_in(self):
        self.host, name = self.plug.enter_context(raw_pty())
        self.port.symlink_to(name)
        self.plug.callback(self.port.unlink)

    def _boot(self):
        self.power.close()
        if self.faults.own_usb and self.device is not None:
            self.plug.close()
            time.sleep(0.2)
            self._plug_in()
        far_end, name = self.power.enter_context(raw_pty())
        self.device = os.open(name, os.O_RDWR | os.O_NOCTTY)
        self.power.callback(os.close, self.device)
        self.power.enter_context(self.start(far_end))
        os.write(self.host, self.to_host.randbytes(self.faults.boot_noise_bytes))

    def _damage(self, data, rng):
        faults, damaged = self.faults, bytearray()
        for byte in data:
            if rng.random() < faults.corrupt:
                byte ^= rng.randrange(1, 256)
            copies = (rng.random() >= faults.drop) + (rng.random() < faults.double)
            damaged += bytes([byte]) * copies
        return bytes(damaged) * (1 + (rng.random() < faults.repeat))
