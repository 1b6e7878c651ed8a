"""Where electrodes with standard names lie on the head."""

from collections.abc import Sequence

import mne


def standard_places(channels: Sequence[str]) -> dict[int, tuple[float, ...]]:
    """Return the position of each channel that has one in the 10-05 system, each position once."""
    renamed = "colin27_1005"  # in MNE 1.13
    montage = renamed if renamed in mne.channels.get_builtin_montages() else "standard_1005"
    known = mne.channels.make_standard_montage(montage)
    info = mne.create_info(known.ch_names, 1.0, "eeg").set_montage(known)
    places = {each["ch_name"].upper(): tuple(each["loc"][:3].tolist()) for each in info["chs"]}
    rows = {
        places[name.upper()]: row for row, name in enumerate(channels) if name.upper() in places
    }
    return {row: place for place, row in rows.items()}
