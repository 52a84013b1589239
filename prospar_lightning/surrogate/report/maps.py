"""The report's maps, for a model of two or three inputs. `page.py` embeds them.

They show the prediction and its standard deviation over two inputs. A further map has ellipses for the local
metrics, which show in which direction the model expects the target to change slowly at each place.
"""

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

# The number of pixels in a map, across and up.
PIXELS = (280, 180)
# The number of ellipses in the map of local metrics, across and up.
ELLIPSES = (24, 14)
# Inputs whose ranges differ by less than this factor are taken to share a unit, and drawn to one scale.
LIKE_RANGES = 3
# An input with one of these names is drawn upward. A map with it running across would look mirrored.
UPWARD = {"lat", "latitude", "north", "northing", "y"}


class Plane(NamedTuple):
    """The plane through the inputs that a map shows."""

    across: int  # the position of the input on the horizontal axis
    up: int  # the position of the input on the vertical axis
    centre: np.ndarray  # (d,), a row that gives the fixed value of any third input

    @classmethod
    def of(cls, model: Surrogate, x: np.ndarray, centre: np.ndarray) -> "Plane | None":
        """Choose the two inputs over which the report draws its maps, or return None if no map suits.

        No map suits a model with over three inputs, or with under two numeric ones that vary. Of three
        inputs, one is held at its value in the row `centre` (d,). That is a categorical one, or else a date,
        or else the one with the fewest distinct values in the rows x (n, d).
        """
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
        """Return the limits (2, 2) of the map: the training range of its horizontal, then vertical, input."""
        return np.array([model.description.input_min, model.description.input_max]).T[[self.across, self.up]]

    def cells(self, model: Surrogate, counts: tuple[int, int]) -> np.ndarray:
        """Return the inputs (cells, d) at the centres of a grid's cells, line by line from the bottom.

        `counts` is the number of cells across and up.
        """
        middles = [
            low + (high - low) * (np.arange(count) + 0.5) / count
            for (low, high), count in zip(self.edges(model), counts, strict=True)
        ]
        rows = np.tile(self.centre, (counts[0] * counts[1], 1))
        rows[:, self.across], rows[:, self.up] = (part.ravel() for part in np.meshgrid(*middles))
        return rows


def _draw(axes: Axes, model: Surrogate, plane: Plane, values: np.ndarray, **style: Any) -> AxesImage:
    """Draw a map of `values` over the two inputs of `plane`, as an image with labelled axes.

    `values` has a number for each pixel, line by line from the bottom. `style` goes to `imshow`.
    """
    edges = plane.edges(model)
    width, height = np.ptp(edges, axis=1)
    image = axes.imshow(values.reshape(PIXELS[::-1]), origin="lower", extent=tuple(edges.ravel()), **style)
    axes.set_aspect("equal" if height / LIKE_RANGES < width < height * LIKE_RANGES else "auto")
    label_axis(axes, model, plane.across)
    label_axis(axes, model, plane.up, vertical=True)
    return image


def _colour_bar(axes: Axes, image: AxesImage, label: str) -> Colorbar:
    return axes.figure.colorbar(image, cax=axes.inset_axes((1.02, 0, 0.025, 1)), label=label)


def prediction_maps(model: Surrogate, plane: Plane) -> tuple[Figure, Figure | None]:
    """Draw maps of the predicted mean and standard deviation over two inputs, and return two figures.

    The first holds those two maps. The second shows the model's local metrics as ellipses, which are long in
    the direction in which the target changes slowly. It is None unless some GP in the model's blend has such
    metrics.
    """
    rows = plane.cells(model, PIXELS)
    mean = model.predict(rows)
    # The error bar dips at each training row, so rows on a grid would form a moiré pattern with the pixels'
    # centres. Each pixel is therefore evaluated at a random place within it.
    jitter = np.random.default_rng(0).uniform(-0.5, 0.5, (len(rows), 2))
    rows[:, [plane.across, plane.up]] += jitter * np.ptp(plane.edges(model), axis=1) / PIXELS
    _, std = model.predict(rows, return_std=True)
    figure = new_figure(9, 8.6)
    above, below = figure.subplots(2)
    mean_image = _draw(above, model, plane, mean, cmap="viridis")
    _colour_bar(above, mean_image, f"predicted {plain(model.target, 22)}")
    low, high = np.quantile(std, [0.01, 0.99]) * [0.9, 1.1]
    std_image = _draw(below, model, plane, std, cmap="magma", norm=LogNorm(low, high))
    bar = _colour_bar(below, std_image, "standard deviation")
    label_log_scale(bar.ax.yaxis, low, high)
    outlines = _ellipses(model, plane)
    if outlines is None:
        return figure, None
    metrics = new_figure(9, 4.6)
    axes = metrics.subplots()
    _draw(axes, model, plane, mean, cmap="viridis", alpha=0.55)
    axes.add_collection(LineCollection(list(outlines), color="black", linewidth=0.8), autolim=False)
    return figure, metrics


def _ellipses(model: Surrogate, plane: Plane) -> np.ndarray | None:
    """Return the outlines (n, points, 2) of ellipses that show the model's local anisotropy on a map.

    The ellipses lie on a grid over the `plane`, and each is scaled to fit its cell. The target is expected to
    change equally much from an ellipse's centre to any point of its outline. Returns None if no GP in the
    model's blend has a metric that varies from place to place.
    """
    rows = plane.cells(model, ELLIPSES)
    shown = [plane.across, plane.up]
    members = (member for blend in model.posterior.blends[:1] for member in blend.members.values())
    features = model.description.transforms.inputs
    cell = np.ptp(plane.edges(model), axis=1) / ELLIPSES
    found = (member.local_metrics(features(torch.tensor(rows))) for member in members)
    metrics = next((each for each in found if each is not None), None)
    if metrics is None:
        return None
    # A metric Q is in terms of the features. With their Jacobian J, which is taken by finite differences, it
    # is Jᵀ Q J in terms of the map's two inputs.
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
