"""Tables and figures from the comparison's results: python -m scripts.compare.figures"""

import argparse
import re
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from prospar_lightning.training.figures import new_figure
from scripts.compare.run import RESULTS, read_results
from scripts.compare.trial import METHODS

Results = list[dict[str, Any]]
COLOURS = [
    "#1f5fa8",
    "#6fb0e8",
    "#7b52ab",
    "#c0282d",
    "#7a1014",
    "#f08c8c",
    "#000000",
    "#d9631e",
    "#8c3b0c",
    "#2a9d63",
    "#c9a400",
    "#d1468c",
    "#1aa6a6",
    "#666666",
]
STYLES = {
    method: {"color": colour, "marker": marker}
    for method, colour, marker in zip(METHODS, COLOURS, "ooD***pss^vPXh", strict=True)
}
FRONT_PAGE_SETS = ["satdrag", "kin40k", "pol", "protein", "modis", "airfoil"]
README = Path("README.md")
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
# A poor test score on these prompted a change.
NOT_BLIND = ["pol", "modis", "airfoil", "energy"]
RIVALS = ["prospar-0.1", "network", "exact", "vecchia25"]


def values(results: Results, method: str, name: str, key: str) -> np.ndarray:
    trials = [trial for trial in results if (trial["method"], trial["set"]) == (method, name)]
    if key == "seconds":
        return np.array(
            [trial["fit_seconds"] + trial["predict_seconds"] for trial in trials if "rmse" in trial]
        )
    return np.array([trial[key] for trial in trials if key in trial])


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
    rule = "|" + "---|" * text_columns + "--:|" * (len(header) - text_columns)
    head, *body = (f"| {' | '.join(cells)} |" for cells in [header, *rows])
    return "\n".join([head, rule, *body])


def cell(results: Results, method: str, name: str, key: str) -> str:
    found = values(results, method, name, key)
    if not len(found):
        return ""
    spread = f" ± {found.std(ddof=1):.1g}" if len(found) > 1 and key in ("rmse", "crps") else ""
    return format(found.mean(), COLUMNS[key][1]) + spread


def table(results: Results) -> str:
    rows = [
        [name, about.label, str(seeds), *(cell(results, method, name, key) for key in COLUMNS)]
        for name in sorted({trial["set"] for trial in results})
        for method, about in METHODS.items()
        if (seeds := len(values(results, method, name, "rmse")))
    ]
    failed = [f"- {t['method']} on {t['set']} did not run: {t['not_run']}" for t in results if "not_run" in t]
    parts = [
        "# All results",
        "Written by `python -m scripts.compare.figures`; the method is in [benchmarks](../benchmarks.md).\n"
        "NLPD is the negative log predictive density. 50%, 80% and 95% are the coverage of those intervals.",
        markdown(["set", "method", "seeds", *(title for title, _ in COLUMNS.values())], rows, 2),
        "\n".join(failed),
    ]
    return "\n\n".join(parts).strip() + "\n"


def against_the_best(results: Results, name: str) -> float:
    """Our CRPS over that of the best rival."""
    rivals = [found.mean() for method in RIVALS if len(found := values(results, method, name, "crps"))]
    return values(results, "prospar", name, "crps").mean() / min(rivals)


def headline(results: Results) -> str:
    """The README's table: CRPS on the real tables, with the best of each row in bold."""
    methods, rows = ["prospar", "network", "exact", "vecchia25"], []
    for name, size in REAL_SETS.items():
        crps = {m: found.mean() for m in methods if len(found := values(results, m, name, "crps"))}
        shown = {
            m: f"**{value:.3g}**" if value == min(crps.values()) else f"{value:.3g}"
            for m, value in crps.items()
        }
        ours = [
            f"{values(results, 'prospar', name, key).mean():{form}}"
            for key, form in [("coverage", ".2f"), ("fit_seconds", ".0f")]
        ]
        rows.append([name + "*" * (name in NOT_BLIND), size, *(shown.get(m, "") for m in methods), *ours])
    header = ["table", "rows × inputs", "ProSpar", "plain network", "exact GP", "scaled Vecchia"]
    return markdown([*header, "our 95% coverage", "our seconds"], rows, 1)


def finish(figure: Any, path: Path) -> None:
    handles = {}
    for axes in figure.axes:
        handles |= dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
        low, high = axes.get_ylim()
        axes.yaxis.set_major_locator(
            MaxNLocator(5) if high < 4 * low else LogLocator(subs=(1, 2, 5) if high < 60 * low else (1,))
        )
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.25)
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=5, frameon=False, fontsize=9)
    figure.savefig(path)


def accuracy_against_time(results: Results, path: Path) -> None:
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
        for method, about in METHODS.items():
            if len(crps := values(results, method, name, "crps")):
                axes.plot(
                    values(results, method, name, "seconds").mean(),
                    crps.mean(),
                    ls="",
                    ms=8,
                    label=about.label,
                    **STYLES[method],
                )
    finish(figure, path)


def plot_lines(axes: Axes, results: Results, sets: dict[int, str], key: str, **style: float) -> None:
    """A line for each method, through the sets that it ran on. `sets` gives their places on the x axis."""
    for method, about in METHODS.items():
        found = {x: v.mean() for x, name in sets.items() if len(v := values(results, method, name, key))}
        if found:
            axes.plot(list(found), list(found.values()), label=about.label, **STYLES[method], **style)


def accuracy_against_dimension(results: Results, path: Path) -> None:
    figure, dims = new_figure(10, 6.4), [3, 5, 10]
    for row, key in zip(figure.subplots(2, 2), ("rmse", "crps"), strict=True):
        for axes, function in zip(row, ("michalewicz", "gfunction"), strict=True):
            axes.set(title=function, xlabel="inputs", ylabel=key.upper(), yscale="log", xticks=dims)
            plot_lines(axes, results, {d: f"{function}{d}" for d in dims}, key)
    finish(figure, path)


def accuracy_against_rows(results: Results, path: Path) -> None:
    figure, sizes = new_figure(10, 3.8), [10**power for power in range(4, 8)]
    labels = {"rmse": "RMSE", "fit_seconds": "CPU seconds to fit"}
    for axes, (key, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        axes.set(xlabel="training rows", ylabel=label, xscale="log", yscale="log")
        plot_lines(axes, results, {n: f"gfunction5x{n}" for n in sizes}, key, ms=8)
    finish(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", type=Path, default=RESULTS)
    path = parser.parse_args().results
    results = read_results(path)
    path.with_suffix(".md").write_text(table(results))
    accuracy_against_time(results, path.with_name("accuracy_time.png"))
    accuracy_against_dimension(results, path.with_name("accuracy_dimension.png"))
    accuracy_against_rows(results, path.with_name("accuracy_rows.png"))
    readme = README.read_text()
    README.write_text(
        re.sub(r"(?m)^\| table \| rows(.*\n)+?\n", lambda _: headline(results) + "\n\n", readme)
    )
    ratios = {name: against_the_best(results, name) for name in REAL_SETS}
    print("CRPS over the best rival's:", {name: round(float(ratio), 2) for name, ratio in ratios.items()})
    print(f"Geometric mean: {np.exp(np.log(list(ratios.values())).mean()):.2f}")


if __name__ == "__main__":
    main()
