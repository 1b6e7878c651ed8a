"""A study's plots: accuracy per subject, the calibration curve and the grid."""

from collections.abc import Mapping, Sequence
from itertools import cycle

import numpy as np
from markupsafe import Markup
from matplotlib.axes import Axes

from muforge.reporting.figures import new_figure, short_label, to_svg
from muforge_train.settings import Value
from muforge_train.studies.design import CALIBRATED_SCHEMES
from muforge_train.studies.records import Entry

_MARKERS = "os^Dv<>"  # seven against ten colours, so that no two series look alike
_MOST_SUBJECT_LABELS = 30
_MOST_NUMBERED_POINTS = 150


def subjects_figure(series: Mapping[str, Entry], chance: float) -> Markup:
    """Draw each named entry's accuracy per subject, and its mean."""
    subjects = sorted({subject for entry in series.values() for subject in entry.subjects})
    figure = new_figure(
        5.2 if len(subjects) * len(series) <= 40 else 10.5, 3.2 + 0.11 * len(series)
    )
    axes = figure.subplots()
    stride = -(-len(subjects) // _MOST_SUBJECT_LABELS)
    places = np.array([*range(len(subjects)), len(subjects) - 1 + 1.3 * stride])
    offsets = np.linspace(-0.35, 0.35, len(series) + 2)[1:-1]
    for (name, entry), offset, marker in zip(series.items(), offsets, cycle(_MARKERS)):
        own = [entry.subjects[s].accuracy if s in entry.subjects else np.nan for s in subjects]
        accuracy = 100 * np.array([*own, entry.accuracy])
        axes.plot(places + offset, accuracy, marker, markersize=5.5, label=name)
    for place in places[::2]:
        axes.axvspan(place - 0.5, place + 0.5, color="0.95", linewidth=0, zorder=0)
    labels = [*map(short_label, subjects[::stride]), "mean"]
    axes.set_xticks([*places[:-1:stride], places[-1]], labels, rotation=45, ha="right")
    axes.set_xlim(-0.5, places[-1] + 0.5 * stride)
    axes.axhline(100 * chance, color="grey", linestyle=":", linewidth=1, label="chance")
    return _finish(axes)


def calibration_figure(entries: Sequence[Entry]) -> Markup:
    """Draw one model's accuracy against the share of calibration data, from `cross` at none."""
    figure = new_figure(5.2, 3.4)
    axes = figure.subplots()
    accuracy = {(entry.scheme, entry.share): 100 * entry.accuracy for entry in entries}
    origin = [(0.0, accuracy["cross", None])] if ("cross", None) in accuracy else []
    for scheme, marker in zip(CALIBRATED_SCHEMES, _MARKERS, strict=False):
        curve = sorted(
            (100 * e.share, 100 * e.accuracy) for e in entries if e.scheme == scheme and e.share
        )
        if curve:
            axes.plot(*np.array(origin + curve).T, marker=marker, label=scheme)
    if ("within", None) in accuracy:
        axes.axhline(accuracy["within", None], color="C2", linestyle="--", label="within")
    axes.set(xlabel="share of the subject's training trials, %", xlim=(-3, 103))
    return _finish(axes)


def _finish(axes: Axes) -> Markup:
    axes.set_ylabel("test accuracy, %")
    axes.grid(axis="y", alpha=0.3)
    figure = axes.get_figure(root=True)
    assert figure is not None
    names = [str(line.get_label()) for line in axes.lines]
    columns = max(1, int(9 * figure.get_figwidth() / (max(map(len, names)) + 5)))
    figure.legend(axes.lines, names, loc="outside upper center", ncols=columns, frameon=False)
    return to_svg(figure)


def grid_figure(grid: Mapping[str, Sequence[Value]], accuracy: Sequence[float | None]) -> Markup:
    """Draw accuracy over the last two keys of a grid, averaged over any before them."""
    keys = list(grid)[-2:]
    rows = grid[keys[0]] if len(keys) == 2 else [""]
    columns = grid[keys[-1]]
    points = np.ma.masked_invalid(np.array(accuracy, dtype=float))
    table = 100 * points.reshape(-1, len(rows), len(columns)).mean(axis=0)
    figure = new_figure(min(9.5, 2.9 + 0.5 * len(columns)), min(8, 1.6 + 0.4 * len(rows)))
    axes = figure.subplots()
    figure.colorbar(
        axes.pcolormesh(table, cmap="Blues", vmax=table.max() + 0.1), label="accuracy, %"
    )
    dark = 0.4 * table.min() + 0.6 * table.max()
    for (row, column), value in np.ndenumerate(table.filled(np.nan)):
        if table.size <= _MOST_NUMBERED_POINTS:
            colour = "white" if value > dark else "black"
            text = "failed" if np.isnan(value) else f"{value:.1f}"
            axes.text(column + 0.5, row + 0.5, text, ha="center", va="center", color=colour, size=9)
    axes.set_xticks(np.arange(len(columns)) + 0.5, [short_label(str(value)) for value in columns])
    axes.set_yticks(np.arange(len(rows)) + 0.5, [short_label(str(value)) for value in rows])
    axes.set(xlabel=keys[-1], ylabel=keys[0] if len(keys) == 2 else "")
    return to_svg(figure)
