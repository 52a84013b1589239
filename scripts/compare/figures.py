"""Tables and figures from the comparison's results: python -m scripts.compare.figures"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from prospar_lightning.training.figures import new_figure
from scripts.compare.run import RESULTS, read_results
from scripts.compare.trial import METHODS

Results = list[dict[str, Any]]
COLOURS = [
    "#1f5fa8",
    "#6fb0e8",
    "#7b52ab",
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
    for method, colour, marker in zip(METHODS, COLOURS, "ooDss^vPXh", strict=True)
}
# The sets of five or more inputs, where speed against Vecchia is judged.
WIDE_SETS = [
    "michalewicz5",
    "michalewicz10",
    "gfunction5",
    "gfunction10",
    "satdrag",
    "kin40k",
    "protein",
    "pol",
]
FRONT_PAGE_SETS = ["michalewicz5", "gfunction10", "satdrag", "kin40k", "protein", "modis"]


def values(results: Results, method: str, name: str, key: str) -> np.ndarray:
    trials = [
        trial for trial in results if (trial["method"], trial["set"]) == (method, name) and "rmse" in trial
    ]
    return np.array(
        [
            trial["fit_seconds"] + trial["predict_seconds"] if key == "seconds" else trial[key]
            for trial in trials
        ]
    )


def time_to_match_vecchia(results: Results) -> dict[str, float]:
    """By set: the time of our quickest run with a CRPS as good, over Vecchia's. Infinite if none is."""
    shares = {}
    for name in WIDE_SETS:
        crps, seconds = (values(results, "vecchia25", name, key) for key in ("crps", "seconds"))
        ours = [
            trial
            for trial in results
            if trial["set"] == name and trial["method"] in ("prospar", "prospar-quick") and "rmse" in trial
        ]
        if len(crps) and ours:
            times = [
                trial["fit_seconds"] + trial["predict_seconds"]
                for trial in ours
                if trial["crps"] <= crps.mean()
            ]
            shares[name] = min(times, default=np.inf) / seconds.mean()
    return shares


def table(results: Results) -> str:
    lines = [
        "| set | method | seeds | RMSE | CRPS | coverage | fit, s | predict, s | test rows | peak MB |",
        "|---|---|" + "--:|" * 8,
    ]
    for name in sorted({trial["set"] for trial in results}):
        for method, about in METHODS.items():
            rmse, crps, *rest = (
                values(results, method, name, key)
                for key in (
                    "rmse",
                    "crps",
                    "coverage",
                    "fit_seconds",
                    "predict_seconds",
                    "test_rows",
                    "peak_mb",
                )
            )
            if len(rmse):
                scores = [
                    f"{v.mean():.3g}" + (f" ± {v.std(ddof=1):.1g}" if len(v) > 1 else "")
                    for v in (rmse, crps)
                ]
                others = [
                    format(v.mean(), form)
                    for v, form in zip(rest, [".3f", ".0f", ".1f", ",.0f", ",.0f"], strict=True)
                ]
                lines.append(f"| {' | '.join([name, about.label, str(len(rmse)), *scores, *others])} |")
    failed = [f"- {t['method']} on {t['set']} did not run: {t['not_run']}" for t in results if "not_run" in t]
    return (
        "\n".join(
            [
                "# All results",
                "",
                "Written by `python -m scripts.compare.figures`; the method is in "
                "[benchmarks](../benchmarks.md).",
                "",
                *lines,
                "",
                *failed,
            ]
        ).strip()
        + "\n"
    )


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


def accuracy_against_dimension(results: Results, path: Path) -> None:
    figure, dims = new_figure(10, 6.4), [3, 5, 10]
    for row, key in zip(figure.subplots(2, 2), ("rmse", "crps"), strict=True):
        for axes, function in zip(row, ("michalewicz", "gfunction"), strict=True):
            axes.set(title=function, xlabel="inputs", ylabel=key.upper(), yscale="log", xticks=dims)
            for method, about in METHODS.items():
                found = {
                    d: v.mean() for d in dims if len(v := values(results, method, f"{function}{d}", key))
                }
                if found:
                    axes.plot(list(found), list(found.values()), label=about.label, **STYLES[method])
    finish(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", type=Path, default=RESULTS)
    path = parser.parse_args().results
    results = read_results(path)
    path.with_suffix(".md").write_text(table(results))
    accuracy_against_time(results, path.with_name("accuracy_time.png"))
    accuracy_against_dimension(results, path.with_name("accuracy_dimension.png"))
    print(
        "Share of Vecchia's time to reach its CRPS:",
        {name: round(float(share), 2) for name, share in time_to_match_vecchia(results).items()},
    )


if __name__ == "__main__":
    main()
