"""The tables of amplifiers' programs. Each rule puts its own program's in order, and says if so."""

import re
from itertools import zip_longest

import numpy as np

from muforge_train.errors import DataError
from muforge_train.recordings.amplifiers import BOARDS, UNICORN, Board, unicorn_names
from muforge_train.recordings.events import label_text
from muforge_train.recordings.labels import Labels
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.tables.table import Column, Table
from muforge_train.recordings.timeline import measure_pace, mend_stamps, read_counter
from muforge_train.recordings.words import key, listing

_OPENBCI_CHANNELS = (4, 8, 16)  # Ganglion, Cyton, and Cyton with Daisy


def put_in_order(table: Table, options: ReadOptions) -> bool:
    """Apply the first rule that knows the table, and say whether one did."""
    rules = (_emotiv_testbench, _openvibe, _brainflow, _openbci_gui, _unicorn)
    return any(rule(table, options) for rule in rules)


def _emotiv_testbench(table: Table, _options: ReadOptions) -> bool:
    if listed := re.search(r"labels:\s*(COUNTER[^,;\t\n]*)", table.title):
        table.set_header(listed[1].split())
    return bool(listed)


def _openvibe(table: Table, _options: ReadOptions) -> bool:
    """A row lists the stimulations of its whole buffer, joined by colons, each with its date."""
    named = {key(column.name): column for column in table.columns}
    if not {"eventid", "eventdate"} <= set(named):
        return False
    codes: list[str] = []
    dates: list[float] = []
    cells = zip(named["eventid"].labels(), named["eventdate"].labels(), strict=True)
    for ids, times in (pair for pair in cells if pair[0]):
        for code, date in zip_longest(ids.split(":"), times.split(":"), fillvalue=""):
            if not code or not re.fullmatch(r"[\d.,]+(e[-+]?\d+)?", date):
                raise DataError(
                    f"Its Event Id {ids[:40]!r} and Event Date {times[:40]!r} do not match. Use "
                    "the file as OpenViBE wrote it: a spreadsheet takes such cells for times."
                )
            codes.append(label_text(code))
            dates.append(float(date.replace(",", ".")))
    table.events = Labels("Event Id", codes, np.array(dates), scale="clock") if codes else None
    own = [named.get(name) for name in ("epoch", "eventid", "eventdate", "eventduration")]
    table.columns = [column for column in table.columns if column not in own]
    return True


def _nameless_columns(table: Table) -> list[Column]:
    """Return the columns if they have no names, or only pandas's numbers, less its index."""
    names = [column.name for column in table.columns]
    if not table.has_header or all(name.isdecimal() for name in names if name):
        indexed = table.has_header and not names[0]
        return table.columns[indexed:]
    return []


def _brainflow(table: Table, options: ReadOptions) -> bool:
    """BrainFlow's files have no header, nor have OpenBCI GUI 5's once it has been deleted."""
    own = _nameless_columns(table)
    while own and not np.isfinite(own[-1].numbers).any():  # the GUI adds the time as text
        own = own[:-1]
    boards = [board for board in BOARDS if _fits(board, own)]
    if not boards and len(own) + 1 in (15, 24, 32):  # OpenBCI's, before BrainFlow had markers
        own = [*own, Column("", "", np.zeros(table.rows))]
        boards = [board for board in BOARDS if _fits(board, own)]
    if not boards:
        return False
    boards = _likeliest(boards, own, options)
    board, electrodes = boards[0], {board.electrodes for board in boards}
    names = [f"aux {number + 1}" for number in range(len(own))]
    eeg = _channel_names(electrodes.pop() if len(electrodes) == 1 else "", board.channels, options)
    names[board.first : board.first + board.channels] = eeg
    names[board.counter], names[board.time], names[board.marker] = "index", "timestamp", "marker"
    table.set_header(["aux"] * len(table.columns))
    for column, name in zip(own, names, strict=True):
        column.name, column.unit = name, "uv" if name in eeg else ""
    table.usual_sfreq = float(board.sfreq) if len({board.sfreq for board in boards}) == 1 else None
    table.notes.append(f"Read as BrainFlow's rows for {listing(b.name for b in boards)}.")
    return True


def _fits(board: Board, own: list[Column]) -> bool:
    if len(own) != board.rows:
        return False
    stamps, marks = own[board.time].numbers, own[board.marker].numbers
    is_unix_time = ((stamps > 1e9) & (stamps < 4e9)).mean() > 0.9
    is_count = (own[board.counter].numbers % 1 == 0).mean() > 0.9
    return bool(is_unix_time and is_count and (np.nan_to_num(marks) == 0).mean() > 0.9)


def _likeliest(boards: list[Board], own: list[Column], options: ReadOptions) -> list[Board]:
    """Tell boards of one width apart: by the rate, and then by which rows carry a signal."""
    rate = options.sfreq
    if not rate and (stamps := mend_stamps(own[boards[0].time].numbers)) is not None:
        counter = read_counter(own[boards[0].counter].numbers)
        rate = measure_pace(stamps, counter, boards[0].sfreq).rate
    for tolerance in (0.012, 0.1):
        if rate and (near := [b for b in boards if abs(rate / b.sfreq - 1) < tolerance]):
            boards = near
            break
    live = [bool((np.diff(column.numbers) != 0).mean() > 0.5) for column in own]
    counts = sorted({board.channels for board in boards})
    count = counts[0]
    for more in counts[1:]:
        count = more if any(live[boards[0].first :][count:more]) else count
    return [board for board in boards if board.channels == count]


def _channel_names(electrodes: str, count: int, options: ReadOptions) -> list[str]:
    """Return a headset's electrodes, unless the user has other names for the channels."""
    known = {key(name) for name in electrodes.split()}
    words = {key(word) for word in options.channels if not word[0].isdecimal()}
    return electrodes.split() if known and words <= known else [f"ch{n + 1}" for n in range(count)]


def _openbci_gui(table: Table, _options: ReadOptions) -> bool:
    """Up to version 4: an index, the channels, three of the accelerometer, and the time."""
    if table.has_header:
        return False
    width = len(table.columns)
    texts = [n for n, column in enumerate(table.columns) if len(column.words) > table.rows / 2]
    count = texts[0] - 4 if texts and texts[0] - 4 in _OPENBCI_CHANNELS else 0
    if "openbci" in table.title.lower():
        if texts and texts[0] in [2 * (each + 3) + 1 for each in _OPENBCI_CHANNELS]:
            raise DataError(
                "Its numbers were split at their decimal commas, as a spreadsheet does. Use the "
                "file as OpenBCI's program wrote it."
            )
        stated = re.search(r"number of channels\s*=\s*(\d+)", table.title, re.IGNORECASE)
        count = (
            int(stated[1]) if stated else count or (16 if width > 16 else 8 if width > 10 else 4)
        )
    elif not (
        count
        and next(iter(table.columns[texts[0]].words.values())).count(":") == 2
        and np.isin(table.columns[0].numbers, range(256)).mean() > 0.9
    ):
        return False
    names = ["index", *(f"ch{number + 1}" for number in range(min(count, width - 1)))]
    names += [f"aux {number + 1}" for number in range(width - 1 - len(names))]
    table.set_header([*names, "timestamp"])
    for column in table.columns[1 : count + 1]:
        column.unit = "uv"
    return True


def _unicorn(table: Table, options: ReadOptions) -> bool:
    """Unicorn Recorder states no rate, and may leave out its header or add a trigger."""
    own = _nameless_columns(table)
    if 16 <= len(own) <= 18 and (names := unicorn_names(np.array([c.numbers for c in own[:17]]))):
        names[:8] = _channel_names(UNICORN.electrodes, UNICORN.channels, options)
        table.set_header(["aux"] * (len(table.columns) - len(own)) + names + ["trigger"])
    elif not {"batterylevel", "counter", "gyroscopex"} <= {key(c.name) for c in table.columns}:
        return False
    table.usual_sfreq = float(UNICORN.sfreq)
    table.notes.append("Read as a Unicorn's recording, whose rate is 250 Hz.")
    return True
