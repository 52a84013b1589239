"""Drawing that TensorBoard and the report share. No pyplot, so no window and no global state."""

import warnings

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

INK, GUIDE = "#1f5fa8", "#666666"


def new_figure(width: float, height: float) -> Figure:
    return Figure((width, height), dpi=100, layout="constrained")


def plain(name: str, limit: int = 32) -> str:
    """A column name as a label: not too long, and never read as TeX."""
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    return (name if len(name) <= limit else name[: limit - 1] + "…").replace("$", r"\$")


def pixels(figure: Figure) -> np.ndarray:
    canvas = FigureCanvasAgg(figure)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        canvas.draw()
    return np.asarray(canvas.buffer_rgba())[:, :, :3]


def predicted_against_observed(axes: Axes, observed: np.ndarray, predicted: np.ndarray, target: str) -> None:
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
