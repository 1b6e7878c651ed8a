"""`muforge simulate`: the simulated subject as files, to try muforge with no amplifier."""

from pathlib import Path

import mne

from muforge.console import say
from muforge.errors import InputError
from muforge.options import PathName, SimulateOptions
from muforge_train.recordings import simulated
from muforge_train.recordings.recording import SIMULATED, Recording

# For each folder, the session that it is cut from and its number of runs.
_DAYS = {"day1": ("train", 4), "day2": ("test", 2)}


def simulate(folder: PathName, options: SimulateOptions) -> list[Path]:
    if taken := [Path(folder, day) for day in _DAYS if Path(folder, day).exists()]:
        raise InputError(f"{taken[0]} is already there. Remove it, or name another folder.")
    seconds, written = options.tasks * simulated.TRIAL_S, []
    for day, (session, runs) in _DAYS.items():
        Path(folder, day).mkdir(parents=True)
        with mne.use_log_level("error"):
            raw = _to_raw(simulated.simulate(session))
            for run in range(runs):
                written.append(Path(folder, day, f"run{run + 1}_raw.fif"))
                last = (run + 1) * seconds - 1 / simulated.SFREQ
                raw.save(written[-1], tmin=run * seconds, tmax=last)
        say(f"Wrote {runs} simulated runs of {options.tasks} tasks into {Path(folder, day)}")
    return written


def _to_raw(recording: Recording) -> mne.io.RawArray:
    info = mne.create_info(recording.channels, recording.sfreq, "eeg")
    info["description"] = SIMULATED
    raw = mne.io.RawArray(recording.signal * 1e-6, info)
    onsets, lengths, labels = zip(
        *(
            (e.onset / recording.sfreq, e.duration / recording.sfreq, e.label)
            for e in recording.events
        ),
        strict=True,
    )
    return raw.set_annotations(mne.Annotations(onsets, lengths, labels))
