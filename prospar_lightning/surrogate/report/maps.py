"""Maps of a model of two or three inputs: its prediction, its error bar, and its experts' local metrics."""

from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colorbar import Colorbar
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from prospar_lightning.surrogate.loaded import Surrogate
from prospar_lightning.surrogate.report.charts import label_axis, label_log_scale
from prospar_lightning.training.figures import new_figure, plain

PIXELS, ELLIPSES = (280, 180), (24, 14)  # across and up
# Inputs whose ranges differ by less than this factor are taken to share a unit, and drawn to one scale.
LIKE_RANGES = 3
# A map with one of these running across would look mirrored.
UPWARD = {"lat", "latitude", "north", "northing", "y"}


class Plane(NamedTuple):
    """The two inputs of a map, and a row that has the value of any third."""

    across: int
    up: int
    centre: np.ndarray

    @classmethod
    def of(cls, model: Surrogate, x: np.ndarray, centre: np.ndarray) -> "Plane | None":
        """A category is held fixed, or else a date, or else the input with the fewest values in x."""
        about = model.description
        spans = np.subtract(about.input_max, about.input_min)
        free = [i for i, span in enumerate(spans) if span and not about.columns.categories[i]]
        if len(free) < 2 or len(spans) > 3:
            return None
        free.sort(key=lambda i: (model.inputs[i] in about.columns.dates, -len(np.unique(x[:, i]))))
        first, second = sorted(free[:2])
        wider_first = [second, first] if spans[second] > 1.2 * spans[first] else [first, second]
        across, up = sorted(wider_first, key=lambda i: model.inputs[i].lower() in UPWARD)
        return cls(across, up, centre)

    def edges(self, model: Surrogate) -> np.ndarray:
        """(2, 2): each input's least and greatest value."""
        return np.array([model.description.input_min, model.description.input_max]).T[[self.across, self.up]]

    def cells(self, model: Surrogate, counts: tuple[int, int]) -> np.ndarray:
        """The rows at the middles of a grid's cells, line by line from the bottom."""
        middles = [
            low + (high - low) * (np.arange(count) + 0.5) / count
            for (low, high), count in zip(self.edges(model), counts, strict=True)
        ]
        rows = np.tile(self.centre, (counts[0] * counts[1], 1))
        rows[:, self.across], rows[:, self.up] = (part.ravel() for part in np.meshgrid(*middles))
        return rows


def _draw(axes: Axes, model: Surrogate, plane: Plane, values: np.ndarray, **style: Any) -> AxesImage:
    edges = plane.edges(model)
    width, height = np.ptp(edges, axis=1)
    image = axes.imshow(values.reshape(PIXELS[::-1]), origin="lower", extent=tuple(edges.ravel()), **style)
    axes.set_aspect("equal" if height / LIKE_RANGES < width < height * LIKE_RANGES else "auto")
    label_axis(axes, model, plane.across)
    label_axis(axes, model, plane.up, vertical=True)
    return image


def _bar(axes: Axes, image: AxesImage, label: str) -> Colorbar:
    return axes.figure.colorbar(image, cax=axes.inset_axes((1.02, 0, 0.025, 1)), label=label)


def prediction_maps(model: Surrogate, plane: Plane) -> tuple[Figure, Figure | None]:
    """The mean above the standard deviation; and the local metrics, if a member has any."""
    rows = plane.cells(model, PIXELS)
    mean = model.predict(rows)
    # The error bar dips at each row, so gridded rows would beat against the pixels' middles.
    jitter = np.random.default_rng(0).uniform(-0.5, 0.5, (len(rows), 2))
    rows[:, [plane.across, plane.up]] += jitter * np.ptp(plane.edges(model), axis=1) / PIXELS
    _, std = model.predict(rows, return_std=True)
    figure = new_figure(9, 8.6)
    above, below = figure.subplots(2)
    _bar(above, _draw(above, model, plane, mean, cmap="viridis"), f"predicted {plain(model.target, 22)}")
    low, high = np.quantile(std, [0.01, 0.99]) * [0.9, 1.1]
    bar = _bar(
        below, _draw(below, model, plane, std, cmap="magma", norm=LogNorm(low, high)), "standard deviation"
    )
    label_log_scale(bar.ax.yaxis, low, high)
    if (outlines := _ellipses(model, plane)) is None:
        return figure, None
    metrics = new_figure(9, 4.6)
    axes = metrics.subplots()
    _draw(axes, model, plane, mean, cmap="viridis", alpha=0.55)
    axes.add_collection(LineCollection(list(outlines), color="black", linewidth=0.8), autolim=False)
    return figure, metrics


def _ellipses(model: Surrogate, plane: Plane) -> np.ndarray | None:
    """Outlines (n, points, 2) round a grid of places, along which the target changes equally much."""
    rows, shown = plane.cells(model, ELLIPSES), [plane.across, plane.up]
    members = (member for blend in model.posterior.blends[:1] for member in blend.members.values())
    features, cell = model.description.transforms.inputs, np.ptp(plane.edges(model), axis=1) / ELLIPSES
    found = (member.local_metrics(features(torch.tensor(rows))) for member in members)
    if (metrics := next((each for each in found if each is not None), None)) is None:
        return None
    # The metrics are those of the features, whose slopes carry them back to the two inputs.
    steps = np.eye(rows.shape[1])[shown] * cell[:, None] / 100
    slopes = torch.stack(
        [(features(torch.tensor(rows + step)) - features(torch.tensor(rows))) / step.sum() for step in steps],
        dim=2,
    )
    sizes, directions = np.linalg.eigh((slopes.mT @ metrics @ slopes).numpy())
    angles = np.linspace(0, 2 * np.pi, 40)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    offsets = circle / np.sqrt(sizes.clip(min=1e-300))[:, None] @ directions.mT
    return rows[:, None, shown] + 0.45 * offsets / np.abs(offsets / cell).max((1, 2), keepdims=True)
