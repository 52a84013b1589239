"""Drawing helpers that the figures for TensorBoard and those of the report share.

They do not use pyplot, so they open no window and leave no global state.
"""

import warnings

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

INK = "#1f5fa8"  # This is the colour of the data.
GUIDE = "#666666"  # This is the colour of reference lines.
# The reliability diagram sorts the predicted probabilities into this many bins of equal width.
RELIABILITY_BINS = 10


def new_figure(width: float, height: float) -> Figure:
    """Return an empty figure of this size in inches, at 100 pixels an inch."""
    return Figure((width, height), dpi=100, layout="constrained")


def plain(name: str, limit: int = 32) -> str:
    """Turn a column's name into a label of at most `limit` printable characters.

    Dollar signs are then escaped, so that matplotlib never reads the label as TeX.
    """
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    shortened = name if len(name) <= limit else name[: limit - 1] + "…"
    return shortened.replace("$", r"\$")


def pixels(figure: Figure) -> np.ndarray:
    """Render a figure, and return its RGB pixels as bytes, (height, width, 3).

    Warnings about characters that the font lacks are hidden.
    """
    canvas = FigureCanvasAgg(figure)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        canvas.draw()
    return np.asarray(canvas.buffer_rgba())[:, :, :3]


def predicted_against_observed(axes: Axes, observed: np.ndarray, predicted: np.ndarray, target: str) -> None:
    """Plot predictions (n,) against observations (n,), with the diagonal on which they would agree.

    `target` is the name of the target column, for the labels of the axes.
    """
    axes.plot(
        observed,
        predicted,
        ".",
        color=INK,
        markersize=4,
        alpha=0.9 if len(observed) < 300 else 0.35,
        rasterized=True,
    )
    ends = [min(observed.min(), predicted.min()), max(observed.max(), predicted.max())]
    axes.plot(ends, ends, color=GUIDE, linewidth=0.8)
    axes.set(xlabel=f"observed {plain(target)}", ylabel=f"predicted {plain(target)}")


def reliability(axes: Axes, observed: np.ndarray, predicted: np.ndarray, target: str) -> None:
    """Plot the share of ones among rows with similar predicted probabilities, against that probability.

    This is a reliability diagram. `observed` (n,) holds the labels, 0 or 1, and `predicted` (n,) the
    probabilities of a 1. The bars are Jeffreys' 95% intervals, which show how far each share may be off by
    chance.
    """
    from scipy.special import betaincinv

    bins = np.minimum(predicted * RELIABILITY_BINS, RELIABILITY_BINS - 1).astype(int)
    totals = np.array([np.bincount(bins, each) for each in (np.ones(len(bins)), observed, predicted)])
    rows, ones, expected = totals[:, totals[0] > 0]
    lower = betaincinv(ones + 0.5, rows - ones + 0.5, 0.025)
    upper = betaincinv(ones + 0.5, rows - ones + 0.5, 0.975)
    axes.plot([0, 1], [0, 1], color=GUIDE, linewidth=0.8)
    axes.vlines(expected / rows, lower, upper, color=INK, alpha=0.35, linewidth=3)
    axes.plot(expected / rows, ones / rows, "o", color=INK, markersize=5)
    axes.set(xlabel=f"predicted probability of {plain(target)}", ylabel="share of rows in which it is 1")
