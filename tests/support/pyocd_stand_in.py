"""A stand-in for pyOCD with QEMU behind it. Every call is checked against pyOCD's signatures."""

import mmap
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from unittest.mock import create_autospec

from pyocd.board.board_ids import BOARD_ID_TO_INFO
from pyocd.core.helpers import ConnectHelper
from pyocd.core.options import OPTIONS_INFO
from pyocd.core.session import Session
from pyocd.coresight.coresight_target import CoreSightTarget
from pyocd.flash.file_programmer import FileProgrammer
from pyocd.probe.debug_probe import DebugProbe

from muforge.device import load_board
from muforge.device import probe as probe_module
from muforge.device.emulator import run_qemu
from muforge.device.image import read_image

SHARED_RAM_ORIGIN, _SHARED_RAM_BYTES = 0x2100_0000, 16 << 20


def debug_probe(unique_id, board_id=None):
    """A probe by itself, or built into the board that has this ID in pyOCD's table."""
    probe = create_autospec(DebugProbe, instance=True)
    probe.unique_id, probe.description = unique_id, "a probe"
    probe.associated_board_info = BOARD_ID_TO_INFO[board_id] if board_id else None
    return probe


class Pyocd(ExitStack):
    """Replaces pyOCD's classes in muforge.device.probe. Leaving it stops QEMU."""

    def __init__(self, monkeypatch):
        super().__init__()
        self.probes = []
        self.helper = create_autospec(ConnectHelper)
        self.helper.get_all_connected_probes.side_effect = lambda blocking: self.probes
        self.session_class = create_autospec(Session, side_effect=self._new_session)
        self.session = self.session_class.return_value
        self.session.target = self.target = create_autospec(CoreSightTarget, instance=True)
        self.target.is_locked.return_value = False
        self.programmer_class = create_autospec(FileProgrammer)
        self.program = self.programmer_class.return_value.program
        self.options = None
        monkeypatch.setattr(probe_module, "ConnectHelper", self.helper)
        monkeypatch.setattr(probe_module, "Session", self.session_class)
        monkeypatch.setattr(probe_module, "FileProgrammer", self.programmer_class)

    def _new_session(self, probe, options):
        for name, value in options.items():
            assert isinstance(value, OPTIONS_INFO[name].type)
        self.options = options
        return self.session

    def boot_on_reset(self, board, stream):
        """Let a reset start the flashed image on this emulated board, with its UART on `stream`."""

        def boot():
            image = read_image(Path(self.program.call_args.args[0]), 0)
            self.enter_context(run_qemu(board, image, stream, stream))

        self.target.reset.side_effect = boot

    def share_ram(self, path, stream):
        """Give the probe a Cortex-M4 whose RAM is a file, which both it and QEMU map."""
        with path.open("w+b") as file:
            file.truncate(_SHARED_RAM_BYTES)
            ram = self.enter_context(mmap.mmap(file.fileno(), 0))
        ram[: 1 << 17] = b"\x77" * (1 << 17)  # RAM is not zero at power-on
        words = self.enter_context(memoryview(ram).cast("I"))

        def write_block(address, data):
            start = address - SHARED_RAM_ORIGIN
            ram[start : start + len(data)] = bytes(data)

        def read_block(address, size):
            start = address - SHARED_RAM_ORIGIN
            return list(ram[start : start + size])

        def write_word(address, value):
            words[(address - SHARED_RAM_ORIGIN) // 4] = value

        self.target.write_memory_block8.side_effect = write_block
        self.target.read_memory_block8.side_effect = read_block
        self.target.write32.side_effect = write_word
        self.target.read32.side_effect = lambda address: words[(address - SHARED_RAM_ORIGIN) // 4]
        backend = f"memory-backend-file,id=ram,size={_SHARED_RAM_BYTES},mem-path={path},share=on"
        machine = ("-M", "mps2-an386,memory-backend=ram", "-object", backend)
        self.boot_on_reset(replace(load_board("qemu-m4"), qemu=machine), stream)
