"""Plots as inline SVG, in one style."""

import hashlib
import io
import re
import warnings
from collections.abc import Sequence

import matplotlib
import numpy as np
from markupsafe import Markup
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from muforge.formats import printable
from muforge_train.records import Epoch

_LONGEST_LABEL = 16
_CURVES = ("loss", "validation_loss", "accuracy", "validation_accuracy")


def new_figure(width_in: float = 5.0, height_in: float = 3.2) -> Figure:
    """Return an empty figure that needs no display and touches no global state."""
    return Figure(figsize=(width_in, height_in), layout="constrained")


def to_svg(figure: Figure) -> Markup:
    """Draw a figure as an `<svg>` element. Text stays text: a `$` in a name starts no formula."""
    for axes in figure.axes:
        if not axes.images:
            axes.spines[["top", "right"]].set_visible(False)
    for text in figure.findobj(Text):
        text.set_parse_math(False)
    drawn = io.StringIO()
    settings = {"svg.fonttype": "none", "svg.hashsalt": "muforge", "text.parse_math": False}
    with matplotlib.rc_context(settings), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph")  # the browser's fonts draw the text
        no_metadata = dict.fromkeys(("Date", "Creator", "Format", "Type"))
        figure.savefig(drawn, format="svg", metadata=no_metadata)
    svg = drawn.getvalue()
    return Markup(_with_unique_ids(svg[svg.index("<svg") :]))


def _with_unique_ids(svg: str) -> str:
    """Figures share a page, and each numbers its elements from one."""
    tag = hashlib.sha256(svg.encode()).hexdigest()[:6]
    return re.sub(
        r"<[^>]*>", lambda m: re.sub(r'( id="|url\(#|href="#)', rf"\1f{tag}-", m.group()), svg
    )


def short_label(name: str) -> str:
    return printable(name if len(name) <= _LONGEST_LABEL else name[: _LONGEST_LABEL - 1] + "…")


def confusion_figure(counts: ArrayLike, classes: Sequence[str], title: str = "") -> Markup:
    """Draw trial counts, with a row per true class and a column per predicted one."""
    matrix = np.asarray(counts)
    shares = matrix / np.maximum(matrix.sum(axis=1, keepdims=True), 1)
    side_in = 2.6 + 0.25 * len(classes)
    figure = new_figure(side_in + 0.3, side_in)
    axes = figure.subplots()
    axes.pcolormesh(shares, cmap="Blues", vmin=0, vmax=1)
    for (row, column), number in np.ndenumerate(matrix):
        colour = "white" if shares[row, column] > 0.6 else "black"
        axes.text(column + 0.5, row + 0.5, str(number), ha="center", va="center", color=colour)
    centres, labels = np.arange(len(classes)) + 0.5, [short_label(name) for name in classes]
    axes.set_xticks(centres, labels, rotation=30, ha="right")
    axes.set_yticks(centres, labels)
    axes.set(xlabel="predicted", ylabel="true", title=title, aspect="equal")
    axes.invert_yaxis()
    return to_svg(figure)


def training_figure(history: Sequence[Epoch]) -> Markup:
    """Draw the epochs of a training: losses on one panel, and accuracies on another."""
    figure = new_figure(7.5, 2.8)
    loss_axes, accuracy_axes = figure.subplots(1, 2)
    for name in _CURVES:
        values = [getattr(epoch, name) for epoch in history]
        if all(value is None for value in values):
            continue
        axes, scale = (accuracy_axes, 100) if name.endswith("accuracy") else (loss_axes, 1)
        colour = "C1" if name.startswith("validation") else "C0"
        points = scale * np.asarray(values, dtype=float)
        axes.plot(np.arange(len(points)) + 1, points, colour, label=name.replace("_", " "))
    for axes, unit in ((loss_axes, "loss"), (accuracy_axes, "accuracy, %")):
        axes.set(xlabel="epoch", ylabel=unit)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        if axes.lines:
            axes.legend(frameon=False, fontsize="small")
    return to_svg(figure)
