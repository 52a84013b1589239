"""The figures of the report, other than its maps and its Pareto front. `page.py` embeds them.

Most take `shown`, a sample of the test rows with their predictions, and a model of one target.
"""

import math
from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, PercentFormatter, StrMethodFormatter

from prospar_lightning.io.tables.dates import as_dates
from prospar_lightning.surrogate.loaded import Surrogate
from prospar_lightning.surrogate.report.analysis import (
    COVERAGES,
    Curve,
    Scored,
    central_row,
    local_lengthscales,
)
from prospar_lightning.surrogate.sensitivity import Sensitivity
from prospar_lightning.training.figures import (
    GUIDE,
    INK,
    new_figure,
    plain,
    predicted_against_observed,
    reliability,
)

# The most inputs whose Sobol indices are drawn.
MAX_BARS = 30
# The most inputs along which a slice of the prediction is drawn.
MAX_SLICES = 6
# The most inputs whose local length-scales are drawn.
MAX_MAPS = 2
# The most categories that are named along an axis.
MAX_CATEGORY_TICKS = 12
# The length of a day, in seconds.
DAY = 86_400


def panels(count: int, columns: int, width: float, height: float) -> tuple[Figure, list[Axes]]:
    """Return a figure and its `count` axes, in rows of up to `columns`.

    `width` and `height` are those of one panel, in inches.
    """
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure = new_figure(max(6.0, width * columns), height * rows)
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def agreement(shown: Scored, target: str) -> Figure:
    """Plot the predicted values of the target against the observed ones."""
    figure = new_figure(5.2, 4.6)
    predicted_against_observed(figure.subplots(), shown.y, shown.mean, target)
    return figure


def reliability_diagram(shown: Scored, target: str) -> Figure:
    """Plot the observed share of ones against the predicted probability, for a model of two classes."""
    figure = new_figure(5.2, 4.6)
    reliability(figure.subplots(), shown.y, shown.mean, target)
    return figure


def probabilities_by_class(shown: Scored, target: str) -> Figure:
    """Draw a histogram of the predicted probabilities for each of the two observed classes."""
    figure = new_figure(5.2, 4.6)
    axes = figure.subplots()
    for label, colour in ((0, GUIDE), (1, INK)):
        axes.hist(
            shown.mean[shown.y == label],
            np.linspace(0, 1, 21).tolist(),
            color=colour,
            alpha=0.6,
            label=f"observed {label}",
        )
    axes.set(xlabel=f"predicted probability of {plain(target)}", ylabel="test rows")
    axes.legend(frameon=False)
    return figure


def calibration(shown: Scored) -> Figure:
    """Plot the share of test rows inside the central intervals against the intervals' stated coverage."""
    figure = new_figure(5.2, 4.6)
    axes = figure.subplots()
    axes.plot([0, 1], [0, 1], color=GUIDE, linewidth=0.8)
    axes.plot(COVERAGES, shown.inside.mean(axis=0), color=INK, linewidth=2)
    axes.set(xlabel="stated probability of the interval", ylabel="share of test rows inside it")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    return figure


def sensitivity(model: Surrogate, indices: Sensitivity, ranked: list[int]) -> Figure:
    """Draw the Sobol `indices` as bars. `ranked` holds the inputs' positions, most important first."""
    ranked = ranked[:MAX_BARS]
    figure = new_figure(7, 1.3 + 0.24 * len(ranked))
    axes = figure.subplots()
    places = range(len(ranked))
    axes.barh(
        places, indices.total[ranked], color=INK, alpha=0.35, height=0.7, label="total, with its interactions"
    )
    axes.barh(places, indices.first_order[ranked], color=INK, height=0.7, label="first-order, alone")
    axes.set_yticks(places, [plain(model.inputs[i]) for i in ranked])
    axes.set(
        xlabel=f"share of the variance of predicted {plain(model.target)}", ylim=(len(ranked) - 0.4, -0.6)
    )
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    return figure


def label_axis(axes: Axes, model: Surrogate, column: int, vertical: bool = False) -> None:
    """Label the horizontal or the `vertical` axis with the input at position `column`, and set its ticks.

    Categories and dates are written out. An input whose logarithm the model uses gets a log scale, except on
    an image.
    """
    about = model.description
    columns = about.columns
    name = model.inputs[column]
    axis = axes.yaxis if vertical else axes.xaxis
    axis.set_label_text(plain(name))
    if name in columns.levels:
        categories = columns.levels[name]
        codes = range(0, len(categories), math.ceil(len(categories) / MAX_CATEGORY_TICKS))
        axis.set_ticks(codes, [plain(categories[i], 12) for i in codes], rotation=0 if vertical else 90)
    elif name in columns.dates:
        low = about.input_min[column]
        high = about.input_max[column]
        ticks = np.linspace(low, high, 3)
        if high - low > 10 * DAY:
            # The ticks move back to midnight. The first moves on by a day, so that it stays in the range.
            ticks = ticks // DAY * DAY + DAY * (ticks == low)
        axis.set_ticks(ticks, as_dates(ticks), rotation=0 if vertical else 20)
    elif column in about.transforms.inputs.logged and not axes.images:
        set_scale = axes.set_yscale if vertical else axes.set_xscale
        set_scale("log")
    else:
        axis.set_major_locator(MaxNLocator(5))


def slices(model: Surrogate, shown: Scored, centre: np.ndarray, ranked: list[int]) -> Figure:
    """Plot the prediction and its 95% interval along each of the most important inputs, one in each panel.

    `ranked` holds the inputs' positions, most important first. The other inputs stay at their values in the
    row `centre` (d,). For a model of one input, the test rows `shown` are plotted too.
    """
    figure, each = panels(min(len(ranked), MAX_SLICES), 3, 3.2, 3.0)
    about = model.description
    for axes, column in zip(each, ranked, strict=False):
        categories = about.columns.categories[column]
        grid = np.linspace(about.input_min[column], about.input_max[column], categories or 300)
        if column in about.transforms.inputs.logged:
            grid = np.geomspace(grid[0], grid[-1], len(grid))
        line = np.tile(centre, (len(grid), 1))
        line[:, column] = grid
        mean, lower, upper = model.by_blocks(line, lambda found: (found.mean, *found.interval(0.95)))
        if categories:
            axes.vlines(grid, lower, upper, color=INK, alpha=0.35, linewidth=3)
        else:
            axes.fill_between(grid, lower, upper, color=INK, alpha=0.25, linewidth=0)
        if len(ranked) == 1:
            axes.plot(shown.x[:500, 0], shown.y[:500], ".", color=GUIDE, markersize=3)
        axes.plot(grid, mean, "." if categories else "-", color=INK)
        axes.set(ylabel=plain(model.target, 22))
        label_axis(axes, model, column)
        if axes is not each[0]:
            axes.sharey(each[0])
    each[0].autoscale(axis="y")
    return figure


def along_targets(model: Surrogate, scores: dict[str, np.ndarray]) -> Figure:
    """Plot the RMSE and the coverage of many targets, in their order. Each of the `scores` is (t,)."""
    figure, (errors, coverage) = panels(2, 2, 4.8, 3.0)
    position = np.arange(1, len(model.targets) + 1)
    label = f"target, from {plain(model.target, 14)} to {plain(model.targets[-1], 14)}"
    errors.plot(position, scores["rmse"], color=INK)
    errors.set(xlabel=label, ylabel="root mean squared error", ylim=(0, None))
    coverage.axhline(0.95, color=GUIDE, linewidth=0.8)
    coverage.plot(position, scores["coverage"], color=INK)
    coverage.set(
        xlabel=label,
        ylabel="share inside the 95% interval",
        ylim=(min(0.7, np.nanmin(scores["coverage"])), 1.01),
    )
    return figure


def curves(shown: list[Curve]) -> Figure:
    """Draw a panel for each of some test rows, with all its targets as a predicted and an observed curve."""
    figure, each = panels(len(shown), 3, 3.2, 2.6)
    for axes, curve in zip(each, shown, strict=True):
        position = np.arange(1, len(curve.y) + 1)
        axes.fill_between(position, curve.lower, curve.upper, color=INK, alpha=0.25, linewidth=0)
        axes.plot(position, curve.mean, color=INK)
        axes.plot(position, curve.y, ".", color="black", markersize=2)
        axes.set(title=f"row {curve.number:,}", xlabel="target")
    return figure


def lengthscales(model: Surrogate, x: np.ndarray, ranked: list[int]) -> Figure:
    """Plot the model's local length-scales at the rows x (n, d), along its one or two most important inputs.

    `ranked` holds the numeric inputs' positions, most important first. With one such input, the length-scales
    are plotted against it. With more, they colour a scatter plot of the first two.
    """
    x = np.where(np.isnan(x), central_row(x), x)
    figure, each = panels(min(len(ranked), MAX_MAPS), 2, 4.8, 3.8)
    for axes, column in zip(each, ranked, strict=False):
        name = plain(model.inputs[column], 22)
        values = local_lengthscales(model, x, column)
        x = x[: len(values)]
        low, high = np.quantile(values, [0.02, 0.98]) * [0.9, 1.1]
        if len(ranked) == 1:
            axes.semilogy(x[:, column], values, ".", color=INK, markersize=4)
            axes.set(ylabel="length-scale, as a share of the range")
            scale = axes.yaxis
        else:
            dots = axes.scatter(
                x[:, ranked[0]],
                x[:, ranked[1]],
                c=values,
                s=12,
                norm=LogNorm(low, high),
                cmap="viridis",
                rasterized=True,
            )
            scale = figure.colorbar(dots, label="share of its range").ax.yaxis
            axes.set(title=f"length-scale along {name}")
            label_axis(axes, model, ranked[1], vertical=True)
        label_axis(axes, model, ranked[0])
        label_log_scale(scale, low, high)
    return figure


def label_log_scale(axis: Axis, low: float, high: float) -> None:
    """Give a logarithmic axis from `low` to `high` plain numbers as ticks, fewer per decade if it is long."""
    multiples: Literal["all"] | tuple[int, ...]
    if high < 4 * low:
        multiples = "all"
    elif high < 300 * low:
        multiples = (1, 2, 5)
    else:
        multiples = (1,)
    axis.set_major_locator(LogLocator(subs=multiples))
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(NullFormatter())
