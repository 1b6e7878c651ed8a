"""Lab Streaming Layer: EEG from an inlet, and decisions to an outlet."""

import re
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from muforge.console import say
from muforge.errors import InputError
from muforge.streaming.sources import Chunk, check_rate, match_channels
from muforge.streaming.time_stamps import Pull, chunks_by_time_stamp
from muforge_train.frontend.description import FrontEnd
from muforge_train.recordings import ReadOptions
from muforge_train.recordings.amplifiers import UNICORN
from muforge_train.recordings.channels import is_electrode
from muforge_train.recordings.recording import Recording
from muforge_train.recordings.units import convert_to_microvolts, unit_named
from muforge_train.recordings.words import key, listing

SEARCH_S = 10.0
SILENCE_S = 5.0  # without a sample, after which a source counts as lost
POLL_S = 0.02


def from_inlet(name: str, reading: ReadOptions, front_end: FrontEnd) -> Iterator[Chunk]:
    """Find and check the stream of this name or type at once, and return its chunks."""
    pylsl = _library()
    source = f"The LSL stream {name!r}"
    inlet = pylsl.StreamInlet(_resolve(pylsl, name), recover=False)
    try:
        info = inlet.info(SEARCH_S)
    except (pylsl.util.LostError, pylsl.util.TimeoutError):
        raise InputError(f"{source} was found but does not answer. Check the firewall.") from None
    if info.channel_format() == pylsl.cf_string:
        raise InputError(f"{source} carries text, not EEG. Name the amplifier's stream.")
    check_rate(info.nominal_srate(), front_end, source)
    names = _described(info, "label")
    if not any(names):
        names = list(reading.channels) or [f"ch{row + 1}" for row in range(len(names))]
        if len(names) != info.channel_count():
            raise InputError(
                f"{source} has {info.channel_count()} channels, and --channels names {len(names)}. "
                "Name each of them, in order."
            )
    if not reading.channels and _is_unicorn(info):
        names = _unicorn_names(names, front_end)
    rows = match_channels(names, front_end, source)
    unit = unit_named(_described(info, "unit")[rows[0]])
    pulls = _pulls(pylsl, inlet, rows, source)
    return chunks_by_time_stamp(_in_microvolts(pulls, unit, reading, front_end), front_end.sfreq)


def open_outlet(
    name: str, classes: Sequence[str], rate: float, commands: bool = False
) -> Callable[[list[float]], None]:
    """Publish each class's probability, the label and, with `commands`, the command."""
    pylsl = _library()
    labels = [*classes, "label", *["command"] * commands]
    info = pylsl.StreamInfo(name, "Decisions", len(labels), rate, "float32", f"muforge {name}")
    info.set_channel_labels(labels)
    push: Callable[[list[float]], None] = pylsl.StreamOutlet(info).push_sample
    return push


def _is_unicorn(info: Any) -> bool:
    """g.tec's program names the stream by serial number, and puts other sensors after the EEG."""
    is_named = re.match(r"un-\d|.*unicorn", info.name().lower()) or info.type() == "Data"
    return bool(is_named) and info.channel_count() in (8, 16, 17)


def _unicorn_names(names: list[str], front_end: FrontEnd) -> list[str]:
    """Name its EEG as the model does: recordings have the electrodes, or one of two numberings."""
    numbers = range(1, UNICORN.channels + 1)
    numbered = ([f"{prefix}{n}" for n in numbers] for prefix in ("EEG ", "ch"))
    ways = (names[: UNICORN.channels], UNICORN.electrodes.split(), *numbered)
    is_placed = any(map(is_electrode, names))  # then the stream knows better
    wanted = set(map(key, front_end.channels))
    fitting = (way for way in ways if not is_placed and wanted <= set(map(key, way)))
    return next(fitting, ways[0]) + names[UNICORN.channels :]


def _library() -> Any:
    try:
        import pylsl
    except (ImportError, RuntimeError) as error:
        raise InputError(
            "Lab Streaming Layer needs pylsl. Install it with `pip install 'muforge[lsl]'`."
        ) from error
    return pylsl


def _resolve(pylsl: Any, name: str) -> Any:
    deadline, seen = time.monotonic() + SEARCH_S, []
    while time.monotonic() < deadline:
        seen = pylsl.resolve_streams(1.0)
        named = [info for info in seen if info.name() == name]
        matches = named or [info for info in seen if info.type().lower() == name.lower()]
        if len(matches) == 1:
            return matches[0]
        if matches:
            found = listing(f"{info.name()} on {info.hostname()}" for info in matches)
            raise InputError(
                f"Several LSL streams match {name!r}: {found}. Name one, or stop the rest."
            )
    raise InputError(
        f"No LSL stream has the name or type {name!r}; found: {listing(i.name() for i in seen)}. "
        "Start the amplifier's LSL program first."
    )


def _described(info: Any, field: str) -> list[str]:
    """Return a field of every channel's description, with "" where there is none."""
    values, channel = [], info.desc().child("channels").child("channel")
    for _ in range(info.channel_count()):
        values.append(channel.child_value(field))
        channel = channel.next_sibling("channel")
    return values


def _pulls(pylsl: Any, inlet: Any, rows: list[int], source: str) -> Iterator[Pull]:
    heard = time.monotonic()
    while True:
        try:
            samples, stamps = inlet.pull_chunk(POLL_S)
        except pylsl.util.LostError:
            cause = "it closed the connection"
            break
        if stamps:
            yield np.array(samples, np.float32)[:, rows], np.array(stamps)
            heard = time.monotonic()
        elif time.monotonic() - heard > SILENCE_S:
            cause = f"it has sent nothing for {SILENCE_S:g} s"
            break
    raise InputError(f"{source} was lost: {cause}. Check the amplifier and start again.")


def _in_microvolts(
    pulls: Iterator[Pull], unit: str | None, reading: ReadOptions, front_end: FrontEnd
) -> Iterator[Pull]:
    """Settle the unit on the first second of signal, as for a file. No decision is due so soon."""
    first: list[Pull] = []
    while sum(len(stamps) for _, stamps in first) < front_end.sfreq:
        first.append(next(pulls))
    samples, stamps = (np.concatenate(arrays) for arrays in zip(*first, strict=True))
    beginning = Recording(samples.T.copy(), front_end.sfreq, unit=unit)
    factor = np.float32(convert_to_microvolts(beginning, reading))
    for note in beginning.notes:
        say(note, "yellow")
    yield samples * factor, stamps
    for samples, stamps in pulls:
        yield samples * factor, stamps
