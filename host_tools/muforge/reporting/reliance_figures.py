"""Figures of what a decoder reads: bands, scalp regions and single electrodes."""

from collections.abc import Sequence

import numpy as np
from markupsafe import Markup

from muforge.reporting.figures import new_figure, to_svg
from muforge_train.records import Electrode, Reliance

_FEWEST_ELECTRODES, _MOST_NAMED = 3, 24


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
    """Draw how much each electrode matters, seen from above with the nose at the top."""
    if len(electrodes) < _FEWEST_ELECTRODES:
        return None
    import mne

    names, shifts = [each.name for each in electrodes], [100 * each.shift for each in electrodes]
    info = mne.create_info(names, 1.0, "eeg")
    places = {each.name: each.position_m for each in electrodes}
    info.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))
    figure = new_figure(4.0, 3.4)
    axes = figure.subplots()
    image, _ = mne.viz.plot_topomap(
        shifts,
        info,
        names=names if len(names) <= _MOST_NAMED else None,
        axes=axes,
        show=False,
        cmap="Oranges",
        vlim=(0, max(*shifts, 1)),
        contours=0,
        image_interp="linear",
        extrapolate="local",
    )
    figure.colorbar(image, label="shift of the probabilities, points", shrink=0.8)
    return to_svg(figure)
