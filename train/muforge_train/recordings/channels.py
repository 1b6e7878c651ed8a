"""Channel names: their usual spelling, which of them are EEG, and the user's choice."""

import re
from collections import Counter

from muforge_train.errors import DataError
from muforge_train.recordings.limits import MAX_CHANNELS
from muforge_train.recordings.options import ReadOptions
from muforge_train.recordings.recording import Recording
from muforge_train.recordings.words import expand_ranges, key, listing

_ELECTRODE = re.compile(
    r"(?:(?:eeg|raw)[\s._:-]*)?"
    r"(fp|af[fp]?|f[ct]?|ff[ct]|fcc|ftt|c|ccp|cpp?|t|ttp|tpp?|p|ppo|poo?|o|oi|i|n|a|m)"
    r"(z|10|[1-9])(h?)(?:-(?:ref|le|avg))?",
    re.IGNORECASE,
)
_OTHER_SENSOR = re.compile(
    r"eog|ecg|ekg|emg|gsr|ppg|spo2|accel|gyro|magnet|battery|impedance|analog|digital"
    r"|interpolated|time.?stamp|marker|packet|quality|^time$|^sample|^(?:pow|eq|mot)[._]"
    r"|fw(?:buffer|clock)|highbit|saturation|rawcq"
    r"|(?<![a-z])(?:acc[xyz]?|aux|eda|resp\w*|temp|temperature|pulse|pleth|photo\w*|misc|other"
    r"|cq|sync|counter|validation|erg[12]|[xyz]_dir)(?![a-z])|^exg[1-8]$",
    re.IGNORECASE,
)
_MARKER = re.compile(
    r"(?:(?:eeg|event|stim|trial)[\s._-]*)?"
    r"(?:markers?|triggers?|trig|trg|stim|sti|stimulus|stimulation|status|events?|elements)"
    r"(?:[\s._-]*(?:channel|code|id|value|valueint|type|name|\d+))?",
    re.IGNORECASE,
)
_COUNTER = re.compile(
    r"(eeg\.?)?(counter|index|idx|(sample|packet|package|frame)(s|no|nr|num|number|id|index|idx"
    r"|count|counter)?)"
)


def usual_name(name: str) -> str:
    """Spell an electrode as the 10-05 system does: "Fc5." and "EEG FC5-REF" become "FC5"."""
    name = " ".join(name.split()).rstrip(".")
    match = _ELECTRODE.fullmatch(name)
    if not match:
        return name
    return match[1].upper().replace("FP", "Fp") + match[2].lower() + match[3].lower()


def is_electrode(name: str) -> bool:
    """Say whether the name is a position of the 10-05 system."""
    return bool(_ELECTRODE.fullmatch(usual_name(name)))


def is_marker(name: str) -> bool:
    """Say whether a channel or column of this name holds event codes."""
    return bool(_MARKER.fullmatch(name.strip()))


def is_counter(name: str) -> bool:
    """Say whether a channel or column of this name numbers the samples."""
    return bool(_COUNTER.fullmatch(key(name)))


def is_other_sensor(name: str) -> bool:
    """Say whether the name belongs to a signal other than EEG."""
    return bool(_OTHER_SENSOR.search(name))


def choose_channels(recording: Recording, options: ReadOptions) -> None:
    """Keep the channels that the user chose, or else the EEG ones, under unique names."""
    wanted = expand_ranges(options.channels)
    numbered = [f"ch{number + 1}" for number in range(len(recording.signal))]
    if not recording.channels or (wanted and recording.channels == numbered):
        recording.channels, wanted = _name_channels(recording, wanted)
    names = _unique([usual_name(name) for name in recording.channels], recording.notes)
    if wanted:
        rows = _find_rows(wanted, names)
    else:
        rows = [
            row
            for row, name in enumerate(recording.channels)
            if name not in recording.not_eeg and not is_other_sensor(name) and not is_marker(name)
        ]
    if not rows:
        raise DataError(f"None of its channels is EEG: {listing(names)}. Choose with --channels.")
    if len(rows) > MAX_CHANNELS:
        raise DataError(
            f"It has {len(rows):,} channels, and the limit is {MAX_CHANNELS:,}. Choose some with "
            "--channels, or give an array's --axes."
        )
    if rows != list(range(len(names))):
        recording.signal = recording.signal[rows]
    never_read = [
        name for name in dict.fromkeys(recording.not_eeg) if name not in recording.channels
    ]
    recording.channels = [names[row] for row in rows]
    recording.not_eeg = [name for name in names if name not in recording.channels] + never_read


def _name_channels(recording: Recording, wanted: list[str]) -> tuple[list[str], list[str]]:
    """Return names for channels that have none, and the choice that is left to make."""
    count = len(recording.signal)
    numbered = [f"ch{number + 1}" for number in range(count)]
    if all(word.isdecimal() or key(word) in numbered for word in wanted):
        recording.notes.append(
            "The channels have no names, and are numbered (--channels sets them)."
        )
        return numbered, wanted
    if len(wanted) != count:
        raise DataError(
            f"Its {count} channels have no names, and --channels gives {len(wanted)}. Give a name "
            f"for each, or choose by number, such as --channels 1-{count}."
        )
    return wanted, []


def _unique(names: list[str], notes: list[str]) -> list[str]:
    counts = Counter(key(name) for name in names)
    repeated = dict.fromkeys(name for name in names if name and counts[key(name)] > 1)
    if repeated:
        notes.append(f"Several channels are called {listing(repeated)}: numbered by position.")
    return [
        name if name and counts[key(name)] == 1 else f"{name or 'ch'}#{position + 1}"
        for position, name in enumerate(names)
    ]


def _find_rows(wanted: list[str], names: list[str]) -> list[int]:
    rows = {str(row + 1): row for row in range(len(names))}
    rows |= {key(name): row for row, name in enumerate(names)}
    if missing := [word for word in wanted if key(usual_name(word)) not in rows]:
        raise DataError(
            f"It has no channel {listing(missing)}. Choose --channels from {listing(names, 70)}."
        )
    return list(dict.fromkeys(rows[key(usual_name(word))] for word in wanted))
