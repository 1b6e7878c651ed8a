"""The plot of `inspect --plot`: each class's power spectrum."""

from collections import defaultdict
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.signal import welch

from muforge.errors import InputError
from muforge.reporting.figures import new_figure, short_label
from muforge_train.recordings.recording import Recording
from muforge_train.trials import Trials

_HZ = np.arange(1.0, 65.0, 0.5)
_RANGE_DB = 50  # a filter's stop band would otherwise take up the whole plot
_SUFFIXES = (".png", ".svg", ".pdf")
_MOTOR_CHANNELS = ("C3", "Cz", "C4")
_MEAN = "mean of all channels"


class Spectra:
    """Sums the spectra of one recording after another, and then draws their means."""

    def __init__(self, path: Path) -> None:
        if path.suffix.lower() not in _SUFFIXES or not path.parent.is_dir():
            raise InputError(
                f"Cannot draw into {path}. Give --plot a .png, .svg or .pdf in an existing folder."
            )
        self.path, self.simulated = path, False
        # {panel: {class: the spectrum of each window, in dB}}
        self.panels: dict[str, dict[str, list[NDArray[np.float64]]]] = {}

    def add(self, recording: Recording, trials: Trials) -> None:
        """Add the trials, or the whole signal if it has none."""
        self.simulated |= recording.simulated
        names = [trials.classes[label] for label in trials.labels] or ["no class"]
        windows = trials.signals[..., trials.lead_samples :] if len(trials) else [recording.signal]
        for name, window in zip(names, windows, strict=True):
            power = np.array([_decibels(row, recording.sfreq) for row in window])
            live = np.flatnonzero(~np.isnan(power).all(axis=1))
            curves = {recording.channels[row]: power[row] for row in live}
            curves |= {_MEAN: power[live].mean(axis=0)} if len(live) else {}
            for title in curves.keys() & {_MEAN, *_MOTOR_CHANNELS}:
                self.panels.setdefault(title, defaultdict(list))[name].append(curves[title])

    def draw(self) -> None:
        """Write the image: a panel for all channels, and one each for C3, Cz and C4 if present."""
        if not self.panels:
            raise InputError("Every channel is flat, so there is no spectrum. Leave --plot out.")
        titles = [title for title in (_MEAN, *_MOTOR_CHANNELS) if title in self.panels]
        classes = sorted(self.panels[_MEAN])
        figure = new_figure(2.5 + 3 * len(titles), 3.6)
        panels = figure.subplots(1, len(titles), sharey=True, squeeze=False)[0]
        for axes, title in zip(panels, titles, strict=True):
            for name, curves in sorted(self.panels[title].items()):
                axes.plot(_HZ, np.ma.masked_invalid(curves).mean(axis=0), f"C{classes.index(name)}")
            axes.set(title=title, xlabel="frequency, Hz")
            axes.spines[["top", "right"]].set_visible(False)
        low, high = panels[0].get_ylim()
        panels[0].set_ylim(max(low, high - _RANGE_DB), high)
        panels[0].set_ylabel("power, dB of 1 µV²/Hz")
        labels = [f"{short_label(name)} ({len(self.panels[_MEAN][name])})" for name in classes]
        legend = figure.legend(
            panels[0].lines,
            labels,
            loc="outside right upper",
            title="simulated data" if self.simulated else None,
            frameon=False,
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
        figure.savefig(self.path, dpi=110)


def _decibels(row: NDArray[np.float32], sfreq: float) -> NDArray[np.float64]:
    """Return a channel's power at `_HZ`: NaN above half the rate, and for a flat channel."""
    present = row[~np.isnan(row)].astype(np.float64)
    if len(present) < 4 or not np.ptp(present):
        return np.full(len(_HZ), np.nan)
    hz, power = welch(
        present, sfreq, nperseg=min(len(present), max(round(sfreq), 4)), detrend="linear"
    )
    decibels = 10 * np.log10(power[:-1] + 1e-12)
    return np.asarray(np.interp(_HZ, hz[:-1], decibels, right=np.nan))
