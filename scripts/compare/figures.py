"""Make tables and figures from the results of `scripts.compare.run`: python -m scripts.compare.figures

They are written beside the results file, and the README's two tables of scores are updated.
"""

import argparse
import re
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import Locator, LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter
from scipy.stats import gmean

from prospar_lightning.training.figures import new_figure
from scripts.compare.run import RESULTS, read_results
from scripts.compare.trial import METHODS

Results = list[dict[str, Any]]
# The methods that the figures show, each with its colour and marker.
STYLES = {
    method: {"color": colour, "marker": marker}
    for method, colour, marker in [
        ("prospar", "#1f5fa8", "o"),
        ("prospar-0.2", "#6fb0e8", "."),
        ("prospar-paper", "#7b52ab", "D"),
        ("network", "#c0282d", "*"),
        ("network-long", "#7a1014", "*"),
        ("realmlp", "#f08c8c", "*"),
        ("exact", "#000000", "p"),
        ("vecchia25", "#d9631e", "s"),
        ("vecchia150", "#8c3b0c", "s"),
        ("svgp", "#2a9d63", "^"),
        ("lagp", "#c9a400", "v"),
        ("deepgp", "#d1468c", "P"),
        ("healed", "#1aa6a6", "X"),
        ("trees", "#666666", "h"),
    ]
}
# The data sets in the figure of accuracy against time.
FRONT_PAGE_SETS = ["satdrag", "kin40k", "pol", "protein", "modis", "airfoil"]
README = Path("README.md")
# The data sets in the README's comparison on real tables, each with its rows × inputs.
REAL_SETS = {
    "satdrag": "8,973 × 8",
    "kin40k": "36,000 × 8",
    "pol": "13,500 × 26",
    "protein": "41,157 × 9",
    "elevators": "14,940 × 18",
    "pumadyn32nm": "7,373 × 32",
    "modis": "105,569 × 2",
    "sml": "3,724 × 26",
    "airfoil": "1,051 × 5",
    "energy": "538 × 8",
    "housing": "354 × 13",
    "yacht": "216 × 6",
}
# The same for its comparison on massive fields.
MASSIVE_SETS = {
    "earth1e5": "100,000 × 2",
    "earth1e6": "1,000,000 × 2",
    "earth9e6": "9,315,520 × 2",
    "winds": "1,367,584 × 3",
    "sea": "698,725 × 3",
}
# A poor test score on these data sets prompted a change to the model, so the README marks them with a star.
NOT_BLIND = ["pol", "modis", "airfoil", "energy", "winds", "sea"]
# The rivals' columns in the README's comparison on real tables. A column shows the best of its methods.
RIVALS = {"plain network": ["network"], "exact GP": ["exact"], "scaled Vecchia": ["vecchia25"]}
# The same for its comparison on massive fields.
MASSIVE_RIVALS = {
    "nearest-row kriging": ["kriging", "kriging-local"],
    "MuyGPs": ["muygps"],
    "Vecchia": ["vecchia-patches"],
    "LightGBM": ["lightgbm"],
}
# For each value of the option `effort`, the method that uses it.
EFFORTS = {0.25: "prospar-quarter", 1: "prospar", 4: "prospar-four"}


def values(results: Results, method: str, name: str, key: str) -> np.ndarray:
    """Return the score `key` of a method on the data set `name`, for each trial that has that score.

    The key "seconds" gives the time of the fit and the predictions together.
    """
    trials = [trial for trial in results if (trial["method"], trial["set"]) == (method, name)]
    if key == "seconds":
        return np.array(
            [trial["fit_seconds"] + trial["predict_seconds"] for trial in trials if "rmse" in trial]
        )
    return np.array([trial[key] for trial in trials if key in trial])


# For each score in the table of all results, its column's title and its number format.
COLUMNS = {
    "rmse": ("RMSE", ".3g"),
    "crps": ("CRPS", ".3g"),
    "nlpd": ("NLPD", ".2f"),
    "coverage50": ("50%", ".3f"),
    "coverage80": ("80%", ".3f"),
    "coverage": ("95%", ".3f"),
    "rmspe": ("RMSPE, %", ".2f"),
    "fit_seconds": ("fit, s", ".0f"),
    "predict_seconds": ("predict, s", ".1f"),
    "test_rows": ("test rows", ",.0f"),
    "peak_mb": ("peak MB", ",.0f"),
}


def markdown(header: list[str], rows: list[list[str]], text_columns: int) -> str:
    """Return a Markdown table. The first `text_columns` columns are aligned left, and the others right."""
    rule = "|" + "---|" * text_columns + "--:|" * (len(header) - text_columns)
    head, *body = (f"| {' | '.join(cells)} |" for cells in [header, *rows])
    return "\n".join([head, rule, *body])


def cell(results: Results, method: str, name: str, key: str) -> str:
    """Format a score's mean over the seeds. RMSE and CRPS also get their standard deviation, if it exists."""
    found = values(results, method, name, key)
    if not len(found):
        return ""
    spread = f" ± {found.std(ddof=1):.1g}" if len(found) > 1 and key in ("rmse", "crps") else ""
    return format(found.mean(), COLUMNS[key][1]) + spread


def table(results: Results) -> str:
    """Return the Markdown page of all results, which ends with a list of the trials that failed."""
    rows = []
    for name in sorted({trial["set"] for trial in results}):
        for method, about in METHODS.items():
            seeds = len(values(results, method, name, "rmse"))
            if seeds:
                cells = [cell(results, method, name, key) for key in COLUMNS]
                rows.append([name, about.label, str(seeds), *cells])
    failed = [f"- {t['method']} on {t['set']} did not run: {t['not_run']}" for t in results if "not_run" in t]
    parts = [
        "# All results",
        "Written by `python -m scripts.compare.figures`; the method is in [benchmarks](../benchmarks.md).\n"
        "NLPD is the negative log predictive density. 50%, 80% and 95% are the coverage of those intervals.",
        markdown(["set", "method", "seeds", *(title for title, _ in COLUMNS.values())], rows, 2),
        "\n".join(failed),
    ]
    return "\n\n".join(parts).strip() + "\n"


def best_crps(results: Results, methods: list[str], name: str) -> float:
    """Return the lowest mean CRPS of these methods on the data set `name`, or infinity if none was run."""
    by_method = [values(results, method, name, "crps") for method in methods]
    return min((crps.mean() for crps in by_method if len(crps)), default=np.inf)


def crps_cell(crps: float, best: float) -> str:
    """Format a CRPS for the README: in bold if it is the best, and empty if the method was not run."""
    if np.isinf(crps):
        return ""
    return f"**{crps:.3g}**" if crps == best else f"{crps:.3g}"


def headline(results: Results, title: str, sets: dict[str, str], rivals: dict[str, list[str]]) -> str:
    """Return a Markdown table for the README, with the CRPS of ProSpar and its rivals on each data set.

    The ratios of our CRPS to the best rival's are also printed.
    """
    columns = {"ProSpar": ["prospar"]} | rivals
    rows = []
    ratios = []
    for name, size in sets.items():
        crps = [best_crps(results, methods, name) for methods in columns.values()]
        shown = [crps_cell(value, min(crps)) for value in crps]
        coverage, seconds = (values(results, "prospar", name, key).mean() for key in ("coverage", "seconds"))
        label = f"{name}*" if name in NOT_BLIND else name
        rows.append([label, size, *shown, f"{coverage:.2f}", f"{seconds:.0f}"])
        ratios.append(crps[0] / min(crps[1:]))
    print(f"{title}: CRPS over the best rival's {np.round(ratios, 2)}, geometric mean {gmean(ratios):.2f}")
    return markdown([title, "rows × inputs", *columns, "our 95% coverage", "our seconds"], rows, 1)


def tick_locator(low: float, high: float) -> Locator:
    """Return a locator that gives a readable number of ticks on a logarithmic axis from `low` to `high`."""
    if high < 4 * low:
        return MaxNLocator(5)
    return LogLocator(subs=(1, 2, 5) if high < 60 * low else (1,))


def finish(figure: Any, path: Path) -> None:
    """Give the figure its ticks, its grids and one legend for all panels, and save it to `path`."""
    handles = {}
    for axes in figure.axes:
        lines, labels = axes.get_legend_handles_labels()
        handles |= dict(zip(labels, lines, strict=True))
        axes.yaxis.set_major_locator(tick_locator(*axes.get_ylim()))
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.25)
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=5, frameon=False, fontsize=9)
    figure.savefig(path)


def accuracy_against_time(results: Results, path: Path) -> None:
    """Plot each method's CRPS against its CPU time, with a panel for each of the `FRONT_PAGE_SETS`."""
    figure = new_figure(10, 6.4)
    for axes, name in zip(figure.subplots(2, 3).flat, FRONT_PAGE_SETS, strict=True):
        axes.set(
            title=name,
            xlabel="CPU seconds, fit and predict",
            ylabel="CRPS",
            xscale="log",
            yscale="log",
            xlim=(1, 3000),
        )
        for method in STYLES:
            crps = values(results, method, name, "crps")
            if len(crps):
                axes.plot(
                    values(results, method, name, "seconds").mean(),
                    crps.mean(),
                    ls="",
                    ms=8,
                    label=METHODS[method].label,
                    **STYLES[method],
                )
    finish(figure, path)


def plot_lines(axes: Axes, results: Results, sets: dict[int, str], key: str, **style: float) -> None:
    """Plot each method's score `key` as a line. `sets` maps positions on the x axis to data sets."""
    for method in STYLES:
        by_position = {x: values(results, method, name, key) for x, name in sets.items()}
        found = {x: scores.mean() for x, scores in by_position.items() if len(scores)}
        if found:
            axes.plot(
                list(found), list(found.values()), label=METHODS[method].label, **STYLES[method], **style
            )


def accuracy_against_dimension(results: Results, path: Path) -> None:
    """Plot each method's RMSE and CRPS against the number of inputs, on the paper's two test functions."""
    figure = new_figure(10, 6.4)
    dims = [3, 5, 10]
    for row, key in zip(figure.subplots(2, 2), ("rmse", "crps"), strict=True):
        for axes, function in zip(row, ("michalewicz", "gfunction"), strict=True):
            axes.set(title=function, xlabel="inputs", ylabel=key.upper(), yscale="log", xticks=dims)
            plot_lines(axes, results, {d: f"{function}{d}" for d in dims}, key)
    finish(figure, path)


def accuracy_against_work(results: Results, path: Path) -> None:
    """Plot our RMSE on the robot arm against the effort and against the rows, with each fit's time."""
    figure = new_figure(10, 3.6)
    curves = {
        "effort, at 10⁶ rows": {effort: (method, "robot-1000000") for effort, method in EFFORTS.items()},
        "rows, at effort 1": {10**power: ("prospar", f"robot-{10**power}") for power in range(4, 8)},
    }
    for axes, (label, trials) in zip(figure.subplots(1, 2, sharey=True), curves.items(), strict=True):
        errors = [values(results, *trial, "rmse").mean() for trial in trials.values()]
        axes.plot(list(trials), errors, label=METHODS["prospar"].label, **STYLES["prospar"])
        for (place, trial), error in zip(trials.items(), errors, strict=True):
            seconds = f"{values(results, *trial, 'fit_seconds').mean():,.0f} s"
            axes.annotate(seconds, (place, error), xytext=(0, 8), textcoords="offset points", ha="left")
        axes.set(xlabel=label, xscale="log", yscale="log", xmargin=0.22, ymargin=0.1)
    figure.axes[0].set(ylabel="RMSE", xticks=list(EFFORTS), xticklabels=map(str, EFFORTS))
    figure.axes[0].xaxis.set_minor_formatter(NullFormatter())
    finish(figure, path)


def main() -> None:
    """Write the page of all results and the three figures, and replace the README's tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", type=Path, default=RESULTS)
    path = parser.parse_args().results
    results = read_results(path)
    path.with_suffix(".md").write_text(table(results))
    accuracy_against_time(results, path.with_name("accuracy_time.png"))
    accuracy_against_dimension(results, path.with_name("accuracy_dimension.png"))
    accuracy_against_work(results, path.with_name("accuracy_work.png"))
    tables = [("field", MASSIVE_SETS, MASSIVE_RIVALS), ("table", REAL_SETS, RIVALS)]
    for title, sets, rivals in tables:
        new = headline(results, title, sets, rivals)
        README.write_text(re.sub(rf"(?m)^\| {title} \| rows(.*\n)+?\n", f"{new}\n\n", README.read_text()))


if __name__ == "__main__":
    main()
