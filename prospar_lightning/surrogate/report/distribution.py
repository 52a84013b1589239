"""The picture of a target's distribution under uncertain inputs, for `prospar propagate`."""

import math

import numpy as np
from matplotlib.axes import Axes

from prospar_lightning.files import atomic_path
from prospar_lightning.surrogate.limits import Limits
from prospar_lightning.surrogate.propagation import Propagation
from prospar_lightning.training.figures import GUIDE, INK, new_figure, plain

# The number of bins in the histogram.
BINS = 60
# The curve of probabilities has this many points.
CURVE_POINTS = 200


def draw_distributions(
    path: str, result: Propagation, targets: list[str], limits: Limits | None, level: float
) -> None:
    """Write a picture of each target's distribution under uncertain inputs to the file `path`.

    Each target gets a histogram and a curve of tail probabilities, on which any `limits` are marked. The
    bands hold the share `level` of the functions that were drawn from the posterior.
    """
    figure = new_figure(10, 3.6 * len(targets))
    rows = figure.subplots(len(targets), 2, squeeze=False)
    tails = [(1 - level) / 2, (1 + level) / 2]
    by_target = np.moveaxis(result.values.reshape(*result.values.shape[:2], -1), 2, 0)
    for (left, right), values, target in zip(rows, by_target, targets, strict=True):
        _histogram(left, values, tails)
        _tail(right, values, tails, upward=not limits or math.isfinite(limits.above))
        for axes in (left, right):
            axes.set_xlabel(plain(target))
            for limit in filter(math.isfinite, limits or []):
                axes.axvline(limit, color=GUIDE, linestyle="--", label="limit")
    handles, labels = rows[0, 0].get_legend_handles_labels()
    labels[1] = f"{100 * level:g}% of the model's draws"
    figure.legend(handles[:3], labels[:3], loc="outside upper right", ncols=3, frameon=False)
    with atomic_path(path) as temporary:
        figure.savefig(temporary, format=path.rpartition(".")[2].lower(), dpi=130)


def _histogram(axes: Axes, values: np.ndarray, tails: list[float]) -> None:
    """Draw the density of `values` (draws, samples), and a band for how it differs between the draws.

    The band lies between the two quantiles `tails`.
    """
    edges = np.histogram_bin_edges(np.quantile(values, [0.0005, 0.9995]), BINS)
    counts = np.array([np.histogram(own, edges)[0] for own in values])
    densities = counts / values.shape[1] / np.diff(edges)
    lower, upper = np.quantile(densities, tails, axis=0)
    axes.stairs(densities.mean(axis=0), edges, color=INK, linewidth=1.5, label="expected")
    axes.stairs(upper, edges, baseline=lower, fill=True, color=INK, alpha=0.25, label="band")
    axes.set_ylabel("probability density")
    axes.set_ylim(bottom=0)


def _tail(axes: Axes, values: np.ndarray, tails: list[float], upward: bool) -> None:
    """Draw the probability that the target lies above each value if `upward`, or else below it.

    `values` is (draws, samples), and the band lies between the draws' two quantiles `tails`. The scale is
    logarithmic, so that rare events show.
    """
    samples = values.shape[1]
    places = np.linspace(values.min(), values.max(), CURVE_POINTS)
    below = np.array([np.searchsorted(np.sort(own), places) for own in values]) / samples
    chances = 1 - below if upward else below
    least = 1 / samples
    axes.plot(places, chances.mean(axis=0).clip(least / 10), color=INK, linewidth=1.5)
    axes.fill_between(
        places, *np.quantile(chances, tails, axis=0).clip(least / 10), color=INK, alpha=0.25, linewidth=0
    )
    axes.set(yscale="log", ylim=(least, 1.5), ylabel=f"probability of lying {'above' if upward else 'below'}")
