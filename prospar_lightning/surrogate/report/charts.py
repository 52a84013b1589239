"""The report's figures."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter, StrMethodFormatter

from prospar_lightning.surrogate.loaded import Surrogate
from prospar_lightning.surrogate.report.analysis import LEVELS, Scored, local_lengthscales
from prospar_lightning.training.figures import GUIDE, INK, new_figure, plain, predicted_against_observed

MAX_BARS = 30
MAX_SLICES = 6
MAX_MAPS = 2


def _panels(count: int, columns: int, width: float, height: float) -> tuple[Figure, list[Axes]]:
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = new_figure(max(6.0, width * columns), height * rows)
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def agreement(shown: Scored, target: str) -> Figure:
    figure = new_figure(5.2, 4.6)
    predicted_against_observed(figure.subplots(), shown.y, shown.mean, target)
    return figure


def calibration(shown: Scored) -> Figure:
    figure = new_figure(5.2, 4.6)
    axes = figure.subplots()
    axes.plot([0, 1], [0, 1], color=GUIDE, linewidth=0.8)
    axes.plot(LEVELS, shown.inside.mean(axis=0), color=INK, linewidth=2)
    axes.set(xlabel="stated probability of the interval", ylabel="share of test rows inside it")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    return figure


def importance(model: Surrogate, moves: np.ndarray, ranked: list[int]) -> Figure:
    ranked = ranked[:MAX_BARS]
    figure = new_figure(7, 0.9 + 0.24 * len(ranked))
    axes = figure.subplots()
    axes.barh(range(len(ranked)), moves[ranked], color=INK, height=0.7)
    axes.set_yticks(range(len(ranked)), [plain(model.inputs[i]) for i in ranked])
    axes.set(xlabel=f"typical change in predicted {plain(model.target)}", ylim=(len(ranked) - 0.4, -0.6))
    return figure


def slices(model: Surrogate, shown: Scored, centre: np.ndarray, ranked: list[int]) -> Figure:
    figure, panels = _panels(min(len(ranked), MAX_SLICES), 3, 3.2, 3.0)
    about = model.description
    for axes, column in zip(panels, ranked, strict=False):
        line = np.tile(centre, (300, 1))
        line[:, column] = grid = np.linspace(about.input_min[column], about.input_max[column], 300)
        axes.fill_between(grid, *model.interval(line), color=INK, alpha=0.25, linewidth=0)
        if len(ranked) == 1:
            axes.plot(shown.x[:500, 0], shown.y[:500], ".", color=GUIDE, markersize=3)
        axes.plot(grid, model.predict(line), color=INK)
        axes.set(xlabel=plain(model.inputs[column]), ylabel=plain(model.target, 22))
        axes.locator_params(axis="x", nbins=5)
        if axes is not panels[0]:
            axes.sharey(panels[0])
    panels[0].autoscale(axis="y")
    return figure


def lengthscales(model: Surrogate, x: np.ndarray, ranked: list[int]) -> Figure:
    figure, panels = _panels(min(len(ranked), MAX_MAPS), 2, 4.8, 3.8)
    for axes, column in zip(panels, ranked, strict=False):
        name, values = plain(model.inputs[column], 22), local_lengthscales(model, x, column)
        x = x[: len(values)]
        low, high = np.quantile(values, [0.02, 0.98]) * [0.9, 1.1]
        if len(ranked) == 1:
            axes.semilogy(x[:, column], values, ".", color=INK, markersize=4)
            axes.set(xlabel=name, ylabel="length-scale, as a share of the range")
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
            axes.set(
                xlabel=plain(model.inputs[ranked[0]]),
                ylabel=plain(model.inputs[ranked[1]]),
                title=f"length-scale along {name}",
            )
        scale.set_major_locator(
            LogLocator(subs="all" if high < 4 * low else (1, 2, 5) if high < 300 * low else (1,))
        )
        scale.set_major_formatter(StrMethodFormatter("{x:g}"))
        scale.set_minor_formatter(NullFormatter())
    return figure
