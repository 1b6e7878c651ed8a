"""Figures of what a decoder reads: bands, scalp regions and single electrodes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from markupsafe import Markup

from muforge.reporting.figures import new_figure, to_svg
from muforge_train.records import Electrode, Reliance

_FEWEST_ELECTRODES, _FEWEST_FOR_A_HULL, _MOST_NAMED = 3, 10, 24


def ablation_figure(reliance: Reliance) -> Markup:
    parts = [*reliance.bands, *reliance.regions]
    figure = new_figure(5.0, 1.3 + 0.24 * len(parts))
    axes = figure.subplots()
    names = ["nothing", *(part.name for part in parts)]
    accuracies = 100 * np.array([reliance.accuracy, *(part.accuracy for part in parts)])
    colours = ["C7", *["C0"] * len(reliance.bands), *["C2"] * len(reliance.regions)]
    axes.bar_label(axes.barh(names, accuracies, color=colours), fmt="%.0f", padding=3)
    axes.axvline(100 * reliance.chance, color="black", linestyle=":", linewidth=1)
    axes.set(xlabel="accuracy, % (dotted: chance)", ylabel="taken away", xlim=(0, 108))
    axes.invert_yaxis()
    return to_svg(figure)


def scalp_figure(electrodes: Sequence[Electrode]) -> Markup | None:
    """Draw how much each electrode matters."""
    places = {each.name: each.position_m for each in electrodes}
    names = list(places) if len(places) <= _MOST_NAMED else None
    shifts = [100 * each.shift for each in electrodes]
    marks = {"names": names, "sensors": " "} if names else {}  # A dot would turn a C into a G.
    return head_figure(places, shifts, "shift of the probabilities, points", **marks)


def head_figure(
    places: Mapping[str, Sequence[float]], values: list[float], unit: str | None, **marks: Any
) -> Markup | None:
    """Draw the head from above, with the nose at the top. `marks` go to MNE's `plot_topomap`."""
    if len(places) < _FEWEST_ELECTRODES:
        return None
    import mne

    info = mne.create_info(list(places), 1.0, "eeg")
    info.set_montage(mne.channels.make_dig_montage(dict(places), coord_frame="head"))
    figure = new_figure(4.0, 3.4)
    image, _ = mne.viz.plot_topomap(
        values,
        info,
        axes=figure.subplots(),
        show=False,
        cmap="Oranges",
        vlim=(0, 1.25 * max(*values, 1)),
        contours=0,
        image_interp="linear",
        extrapolate="local" if len(places) >= _FEWEST_FOR_A_HULL else "head",
        **marks,
    )
    image.set_visible(bool(unit))
    if unit:
        figure.colorbar(image, label=unit, shrink=0.8)
    return to_svg(figure)
