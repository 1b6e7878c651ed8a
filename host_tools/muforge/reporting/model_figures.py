"""Figures of what one model has learned, for its run's report and for a study's page."""

from collections.abc import Sequence
from itertools import cycle

import numpy as np
from markupsafe import Markup

from muforge.reporting.figures import new_figure, short_label, to_svg
from muforge_train.records import Embedding, FilterGains, GateWeights, Insights

Captioned = tuple[str, str, Markup]

_SIZE_IN = (3.4, 3.4)  # three to a row


def model_figures(insights: Insights) -> list[Captioned]:
    """Return (title, caption, SVG) for each part that a decoder has."""
    figures = []
    if insights.filters:
        figures.append(_filters_figure(insights.filters))
    if insights.gates:
        figures.append(_gates_figure(insights.gates))
    if insights.embedding:
        figures.append(_embedding_figure(insights.embedding, insights.classes))
    return figures


def _filters_figure(filters: FilterGains) -> Captioned:
    hz, gains = np.array(filters.hz), np.array(filters.gains)
    figure = new_figure(*_SIZE_IN)
    axes = figure.subplots()
    for row, gain in enumerate(gains[np.argsort(gains.argmax(axis=1), kind="stable")], start=1):
        axes.fill_between(hz, row, row + 0.95 * gain, color="C0", alpha=0.7, linewidth=0)
    axes.set(xlabel="frequency, Hz", ylabel="filter", xlim=(0, hz[-1]), ylim=(1, len(gains) + 1))
    axes.set_yticks([1, len(gains)])
    axes.grid(axis="x", alpha=0.3)
    caption = (
        f"Gain of the {len(gains)} temporal filters, each scaled to its own peak and sorted by it. "
        "Outside the front end's band no signal shapes them."
    )
    return "Learned filters", caption, to_svg(figure)


def _gates_figure(gates: GateWeights) -> Captioned:
    weights = np.array(gates.weights).T
    n_bands, n_windows = weights.shape
    figure = new_figure(*_SIZE_IN)
    axes = figure.subplots()
    figure.colorbar(axes.pcolormesh(weights, cmap="viridis"), label="mean gate weight")
    bands = [f"{low:.0f}–{high:.0f}" for low, high in gates.bands_hz or ()]
    axes.set_yticks(np.arange(n_bands) + 0.5, bands or map(str, range(1, n_bands + 1)), size=8)
    axes.set_xticks(np.arange(n_windows) + 0.5, map(str, range(1, n_windows + 1)))
    axes.set(xlabel="window, earliest first", ylabel="band, Hz" if bands else "filter")
    caption = "How much of each band the gates let through in each window, averaged over trials."
    return "Gate weights", caption, to_svg(figure)


def _embedding_figure(embedding: Embedding, classes: Sequence[str]) -> Captioned:
    (x, y), labels = np.array(embedding.points).T, np.array(embedding.labels)
    figure = new_figure(*_SIZE_IN)
    axes = figure.subplots()
    dots = [
        axes.scatter(
            x[labels == label], y[labels == label], s=20, marker=marker, alpha=0.7, linewidths=0
        )
        for label, marker in zip(range(len(classes)), cycle("o^s"))
    ]
    axes.set(xticks=[], yticks=[], xlabel="t-SNE 1", ylabel="t-SNE 2")
    names = [short_label(name) for name in classes]
    figure.legend(dots, names, loc="outside upper center", ncols=2, frameon=False)
    caption = (
        f"t-SNE of what the last layer sees in {len(labels)} trials, by true class. "
        "Neighbours are alike; distances between clusters mean little."
    )
    return "Features", caption, to_svg(figure)
