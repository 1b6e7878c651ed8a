"""Build firmware around a model's C, and run it on an emulator or a board."""

from muforge.device.boards import Board, all_boards, load_board
from muforge.device.build import build_images, macro_values
from muforge.device.connect import check_connection
from muforge.device.layers import first_differing_layer
from muforge.device.renode import on_renode
from muforge.device.run import DeviceError, DeviceResult, run_on_device
from muforge.device.session import open_device

__all__ = [
    "Board",
    "DeviceError",
    "DeviceResult",
    "all_boards",
    "build_images",
    "check_connection",
    "first_differing_layer",
    "load_board",
    "macro_values",
    "on_renode",
    "open_device",
    "run_on_device",
]
