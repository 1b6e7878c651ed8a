"""Figures of what training chose: the decoder, and its electrodes."""

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes

from muforge.reporting.figures import new_figure, to_svg
from muforge.reporting.reliance_figures import head_figure
from muforge_train.records import ChannelChoice, Search


def search_figure(search: Search) -> Markup:
    """Draw each candidate's accuracy against its cycles and RAM, numbered as in the table."""
    figure = new_figure(9.5, 3.4)
    panels = figure.subplots(1, 2, sharey=True)
    for number, each in enumerate(search.candidates, start=1):
        if each.accuracy is None or not each.cycles_per_second or not each.ram_bytes:
            continue
        style = {"chosen": "C1*", "finished": "C0o"}.get(each.status, "C7.")
        costs = (each.cycles_per_second / 1e6, each.ram_bytes / 1e3)
        for axes, cost in zip(panels, costs, strict=True):
            place = (cost, 100 * each.accuracy)
            axes.plot(*place, style, markersize=13 if each.status == "chosen" else 6)
            axes.annotate(str(number), place, (5, 2), textcoords="offset points", size=8)
    for axes, label in zip(panels, ("M cycles a second, estimated", "RAM, kB"), strict=True):
        axes.set(xlabel=label, xlim=(0, 1.1 * axes.get_xlim()[1]))
        axes.grid(alpha=0.3)
    _finish_accuracy_axis(panels[0])
    return to_svg(figure)


def channel_count_figure(choice: ChannelChoice) -> Markup:
    figure = new_figure(5.0, 3.2)
    axes = figure.subplots()
    counts = [each.channels for each in choice.accuracies]
    axes.plot(counts, 100 * np.array([each.accuracy for each in choice.accuracies]), "C0o-")
    axes.axvline(len(choice.kept), color="C1", linestyle="--")
    axes.set(xlabel="electrodes (dashed: kept)", xscale="log")
    axes.set_xticks(counts, map(str, counts))
    axes.minorticks_off()
    _finish_accuracy_axis(axes)
    axes.grid(axis="y", alpha=0.3)
    return to_svg(figure)


def _finish_accuracy_axis(axes: Axes) -> None:
    low, high = axes.get_ylim()
    axes.set(ylabel="held-out accuracy, %", ylim=(low, min(high, 101)))


def kept_channels_figure(choice: ChannelChoice) -> Markup | None:
    kept = [name in choice.kept for name in choice.positions_m]
    names = [f"\n\n{name}" * own for name, own in zip(choice.positions_m, kept, strict=True)]
    marks = {"marker": "o", "markerfacecolor": "C1", "markeredgewidth": 0, "markersize": 9}
    return head_figure(
        choice.positions_m,
        [0.0] * len(kept),
        None,
        names=names,
        mask=np.array(kept),
        mask_params=marks,
    )
