"""Draws the paper's figures of errors on its test functions and on satellite drag, from our own results."""

import numpy as np
from matplotlib.figure import Figure

from prospar_lightning.training.figures import GUIDE, new_figure
from scripts.compare.tables import Results, values
from scripts.compare.trial import METHODS
from scripts.paper.experiments import FUNCTIONS, INPUTS, ROWS, SATELLITE, set_name

# The methods that the figures show, each with its colour and marker.
STYLES = {
    "paper": ("#7b52ab", "D"),
    "default": ("#1f5fa8", "o"),
    "vecchia25": ("#d9631e", "s"),
    "vecchia150": ("#8c3b0c", "+"),
    "lagp": ("#c9a400", "v"),
    "healed": ("#1aa6a6", "X"),
    "svgp": ("#2a9d63", "^"),
    "deepgp": ("#d1468c", "P"),
}
# The satellite's surrogate must have a root mean squared percentage error of at most this.
REQUIRED_PERCENT = 1.0


def errors_against_inputs(results: Results, function: str) -> Figure:
    """Plot each method's RMSE and CRPS on a test function against its inputs, for both numbers of rows."""
    figure = new_figure(10, 6.6)
    figure.suptitle(FUNCTIONS[function])
    panels = figure.subplots(2, len(ROWS), sharex=True, sharey="row")
    for row_of_panels, score in zip(panels, ("rmse", "crps"), strict=True):
        row_of_panels[0].set(ylabel=score.upper(), yscale="log")
        for axes, rows in zip(row_of_panels, ROWS, strict=True):
            axes.set(title=f"{rows:,} rows", xticks=INPUTS)
            axes.grid(alpha=0.25)
            for method, (colour, marker) in STYLES.items():
                by_inputs = {d: values(results, method, set_name(function, d, rows), score) for d in INPUTS}
                means = {d: found.mean() for d, found in by_inputs.items() if len(found)}
                if means:
                    label = METHODS[method].label
                    axes.plot(list(means), list(means.values()), color=colour, marker=marker, label=label)
    for axes in panels[-1]:
        axes.set(xlabel="inputs")
    figure.legend(
        *panels[0, -1].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    return figure


def satellite_errors(results: Results) -> Figure:
    """Plot each method's percentage error and CRPS on the satellite sample as bars."""
    figure = new_figure(10, 3)
    methods = [method for method in STYLES if len(values(results, method, SATELLITE, "crps"))]
    labels = [METHODS[method].label for method in methods]
    colours = [STYLES[method][0] for method in methods]
    percent_axes, crps_axes = figure.subplots(1, 2, sharey=True)
    for axes, score, title in [(percent_axes, "rmspe", "RMS percentage error"), (crps_axes, "crps", "CRPS")]:
        means = [np.mean(values(results, method, SATELLITE, score)) for method in methods]
        axes.bar_label(axes.barh(labels, means, color=colours), fmt="%.3g", padding=3)
        axes.set(xlabel=title, xmargin=0.15)
    percent_axes.axvline(REQUIRED_PERCENT, color=GUIDE, linestyle="--", label="required")
    percent_axes.legend(frameon=False)
    percent_axes.invert_yaxis()
    return figure
