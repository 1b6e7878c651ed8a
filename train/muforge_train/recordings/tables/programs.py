"""Programs whose tables have no usable header. Each rule puts its own program's tables in order."""

import re

from muforge_train.recordings.tables.table import Table

_BRAINFLOW_CHANNELS = {15: 4, 24: 8, 32: 16}  # by width: OpenBCI's Ganglion, Cyton and Daisy


def _emotiv_testbench(table: Table) -> None:
    if listed := re.search(r"labels:\s*(COUNTER[^,;\t\n]*)", table.title):
        table.set_header(listed[1].split())


def _openbci_gui(table: Table) -> None:
    if not table.has_header and "openbci" in table.title.lower():
        width = len(table.columns)
        stated = re.search(r"number of channels\s*=\s*(\d+)", table.title, re.IGNORECASE)
        count = int(stated[1]) if stated else 16 if width > 16 else 8 if width > 10 else 4
        table.set_header(_openbci_names(count, width - 1, ["timestamp"]))


def _brainflow(table: Table) -> None:
    width = len(table.columns)
    if not table.has_header and width in _BRAINFLOW_CHANNELS:
        stamps, channels = table.columns[-2].numbers, _BRAINFLOW_CHANNELS[width]
        if ((stamps > 1e9) & (stamps < 4e9)).all():  # Unix time
            table.set_header(_openbci_names(channels, width - 2, ["timestamp", "marker"]))


PROGRAMS = (_emotiv_testbench, _openbci_gui, _brainflow)


def _openbci_names(channels: int, before_last: int, last: list[str]) -> list[str]:
    names = ["index", *(f"ch{number + 1}" for number in range(min(channels, before_last)))]
    return names + [f"aux {number + 1}" for number in range(before_last - len(names))] + last
