"""The layouts in which amplifiers' programs give their rows, where they do not name them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Board:
    """The rows of BrainFlow's `get_board_data()` for one board."""

    name: str
    rows: int
    sfreq: float  # by default; some boards can be set to another
    channels: int
    electrodes: str = ""  # only of a headset: on other boards the user places them
    first: int = 1  # the row of the first EEG channel
    counter: int = 0
    time: int = -2
    marker: int = -1


# From `BoardShim.get_board_descr` of BrainFlow 5.24 (MIT licence, Andrey Parfenov), for every board
# with EEG. Boards of the same layout and rate stand once. The package itself is 87 MB of drivers.
BOARDS = (
    Board("CallibriEEG", 4, 250, 1),
    Board("Sync-Trio", 6, 250, 2),
    Board("Enophone", 7, 250, 4, "A2 A1 C4 C3"),
    Board("Muse 2016", 7, 256, 4, "TP9 AF7 AF8 TP10"),
    Board("Explore4Channels", 8, 250, 4),
    Board("BrainBitBLED", 8, 250, 4, "T3 T4 O1 O2"),
    Board("Muse 2 or S", 8, 256, 4, "TP9 AF7 AF8 TP10"),
    Board("Sync-Octo", 11, 250, 7),
    Board("PIEEG", 11, 250, 8),
    Board("MuseAthena", 11, 256, 4, "TP9 AF7 AF8 TP10"),
    Board("BrainBit", 12, 250, 4, "T3 T4 O1 O2"),
    Board("Explore8Channels", 12, 250, 8),
    Board("NotionOSC2", 12, 250, 8, "CP5 F5 C3 CP3 CP6 F6 C4 CP4"),
    Board("NotionOSC1", 12, 250, 8, "CP6 F6 C4 CP4 CP3 F5 C3 CP5"),
    Board("CrownOSC", 12, 256, 8, "CP3 C3 F5 PO3 PO4 F6 C4 CP4"),
    Board("Knight", 13, 125, 8),
    Board("BioListener", 13, 500, 8),
    Board("AntNeuroEE430", 14, 512, 8),
    Board("AntNeuroEE411", 14, 2000, 8),
    Board("Ganglion", 15, 200, 4),
    Board("AAVAA V3", 17, 50, 8),
    Board("BrainAlive", 17, 250, 8, "F7 FT7 T7 CP5 CZ C6 FC6 F4", time=-1, marker=-2),
    Board("Unicorn", 19, 250, 8, "Fz C3 Cz C4 Pz PO7 Oz PO8", first=0, counter=15),
    Board("KnightIMU", 22, 125, 8),
    Board("AntNeuroEE213", 22, 2000, 16),
    Board("AntNeuroEE221", 22, 16000, 16),
    Board("Cyton", 24, 250, 8),
    Board("CytonWifi", 24, 1000, 8),
    Board("NtlWifi", 25, 250, 8),
    Board("GanglionWifi", 25, 1600, 4),
    Board("OB3000", 27, 500, 23),
    Board("Galea", 29, 250, 16, first=9),
    Board("CytonDaisy", 32, 125, 16),
    Board("Synthetic", 32, 250, 16),
    Board("CytonDaisyWifi", 32, 1000, 16),
    Board("AntNeuroEE511", 34, 4096, 24),
    Board("FreeEEG32", 35, 512, 32),
    Board("ExplorePlus32Channels", 36, 250, 32),
    Board("AntNeuroEE212", 38, 2000, 32),
    Board("AntNeuroEE222", 38, 16000, 32),
    Board("AntNeuroEE214", 62, 2000, 32),
    Board("AntNeuroEE223", 62, 16000, 32),
    Board("AntNeuroEE211", 70, 2000, 64),
    Board("AntNeuroEE224", 70, 16000, 64),
    Board("AntNeuroEE215", 94, 2000, 64),
    Board("AntNeuroEE225", 94, 16000, 64),
    Board("FreeEEG128", 131, 256, 128),
)

UNICORN = next(board for board in BOARDS if board.name == "Unicorn")
_UNICORN_OTHERS = [
    *(f"{sensor} {axis}" for sensor in ("Accelerometer", "Gyroscope") for axis in "XYZ"),
    *("Battery Level", "Counter", "Validation Indicator"),
]


def unicorn_names(rows: NDArray[np.floating]) -> list[str] | None:
    """Name (channels, samples) from g.tec's Unicorn programs, known by battery and counter."""
    if len(rows) not in (16, 17) or rows.shape[1] < 10:
        return None
    battery, counter = rows[14], rows[15]
    is_battery = 0 <= np.median(battery) <= 100 and (np.diff(battery) == 0).mean() > 0.9
    if is_battery and (np.diff(counter) == 1).mean() > 0.8:
        return [*UNICORN.electrodes.split(), *_UNICORN_OTHERS][: len(rows)]
    return None
