"""Make the tables of scores from the results of `scripts.compare.run`: python -m scripts.compare.tables

The command writes the page of all results beside the file of results, and replaces the README's table.
"""

import argparse
import re
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from scripts.compare.plan import BLIND_TABLES, README_SETS
from scripts.compare.run import RESULTS, read_results
from scripts.compare.trial import METHODS

Results = list[dict[str, Any]]
README = Path("README.md")
# The README shows the best of these Gaussian processes on each data set, under the short name given here.
RIVAL_GPS = {
    "kriging": "kriging",
    "kriging-local": "kriging",
    "exact": "exact",
    "vecchia25": "Vecchia",
    "vecchia150": "Vecchia",
    "vecchia-patches": "Vecchia",
    "muygps": "MuyGPs",
    "svgp": "SVGP",
    "lagp": "local GP",
    "deepgp": "deep GP",
    "healed": "healed",
}
# It also shows the best of these other methods.
OTHER_RIVALS = {"lightgbm": "LightGBM", "network": "network"}
# The README's word for each model of a blend, by its recipe. All other recipes are Li and Mak's experts.
MODEL_KINDS = {"nearest": "nearest", "exact": "exact", "deep": "network", "curved": "network"}
# For each score on the page of all results, its column's title and its number format.
COLUMNS = {
    "nlpd": ("NLPD", ".2f"),
    "coverage": ("coverage", ".3f"),
    "fit_seconds": ("fit, s", ".0f"),
    "predict_seconds": ("predict, s", ".1f"),
    "peak_mb": ("peak MB", ",.0f"),
}
INTRODUCTION = """\
`python -m scripts.compare.tables` writes this page, and [benchmarks](../benchmarks.md) gives the method.
Each cell is a mean over the seeds, and ± is their standard deviation. NLPD is the negative log predictive
density, and the coverage is that of the 95% interval. For an automatic fit, the
[recipes](../model.md#how-defaults-are-chosen) in its blend are listed for each seed.
The times were taken on {machines}."""


def trials_of(results: Results, method: str, name: str) -> Results:
    """Return the records of a method on the data set `name`, of which there is one for each seed."""
    return [trial for trial in results if (trial["method"], trial["set"]) == (method, name)]


def values(results: Results, method: str, name: str, key: str) -> np.ndarray:
    """Return the entry `key` of each trial of a method on the data set `name`."""
    return np.array([trial[key] for trial in trials_of(results, method, name)])


def with_spread(found: np.ndarray, digits: int = 3) -> str:
    """Format the mean of one value for each seed. If there are several, add their standard deviation."""
    mean = found.mean()
    decimals = max(0, digits - 1 - int(np.floor(np.log10(mean))))
    spread = f" ± {found.std(ddof=1):.{decimals}f}" if len(found) > 1 else ""
    return f"{mean:.{decimals}f}{spread}"


def markdown(header: list[str], rows: list[list[str]], text_columns: int) -> str:
    """Return a Markdown table. The first `text_columns` columns are aligned left, and the others right."""
    rule = "|" + "---|" * text_columns + "--:|" * (len(header) - text_columns)
    head, *body = (f"| {' | '.join(cells)} |" for cells in [header, *rows])
    return "\n".join([head, rule, *body])


def blends(results: Results, method: str, name: str) -> list[list[str]]:
    """Return the recipes in the blend of each seed's automatic fit. Other methods give an empty list."""
    return [trial["members"].split("+") for trial in trials_of(results, method, name) if "members" in trial]


def all_results(results: Results) -> str:
    """Return the Markdown page of all results, with a table for each data set."""
    count = len({trial["machine"] for trial in results})
    machines = "one machine" if count == 1 else f"{count} machines, so they do not all compare"
    parts = ["# All results", INTRODUCTION.format(machines=machines)]
    header = ["method", "recipes", "seeds", "RMSE", "CRPS", *(title for title, _ in COLUMNS.values())]
    others = sorted({trial["set"] for trial in results} - set(README_SETS))
    for name in README_SETS + others:
        rows = []
        for method, about in METHODS.items():
            errors = values(results, method, name, "rmse")
            if len(errors):
                recipes = "; ".join(" + ".join(blend) for blend in blends(results, method, name))
                crps = with_spread(values(results, method, name, "crps"))
                means = [
                    format(values(results, method, name, key).mean(), form)
                    for key, (_, form) in COLUMNS.items()
                ]
                rows.append([about.label, recipes, str(len(errors)), with_spread(errors), crps, *means])
        parts += [f"## {name}", markdown(header, rows, 2)]
    return "\n\n".join(parts) + "\n"


def best_rival(results: Results, rivals: dict[str, str], name: str) -> tuple[float, str]:
    """Return the lowest mean CRPS of these rivals on the data set `name`, and that rival's short name."""
    by_rival = [(values(results, method, name, "crps"), label) for method, label in rivals.items()]
    return min((crps.mean(), label) for crps, label in by_rival if len(crps))


def winning_models(results: Results, name: str) -> str:
    """Name the kinds of model in the default's blends. One that only some seeds chose is put in brackets."""
    seeds = blends(results, "default", name)
    counts = Counter(
        kind
        for blend in seeds
        for kind in dict.fromkeys(MODEL_KINDS.get(recipe, "experts") for recipe in blend)
    )
    return ", ".join(kind if count == len(seeds) else f"({kind})" for kind, count in counts.most_common())


def readme_row(results: Results, name: str) -> tuple[list[str], list[float]]:
    """Return the README's cells for a data set, and the four mean CRPS that they show, in the same order."""
    ours = [values(results, method, name, "crps") for method in ("default", "experts")]
    rivals = [best_rival(results, methods, name) for methods in (RIVAL_GPS, OTHER_RIVALS)]
    means = [crps.mean() for crps in ours] + [crps for crps, _ in rivals]
    scores = [with_spread(crps) for crps in ours]
    scores += [f"{with_spread(np.array([crps]))} {label}" for crps, label in rivals]
    best = int(np.argmin(means))
    scores[best] = f"**{scores[best]}**"

    def of_default(key: str) -> np.ndarray:
        return values(results, "default", name, key)

    cells = [
        name + r"\*" * (name in BLIND_TABLES),
        f"{of_default('rows')[0]:,} × {of_default('inputs')[0]}",
        winning_models(results, name),
        *scores,
        with_spread(of_default("coverage")),
        with_spread(of_default("fit_seconds") + of_default("predict_seconds"), digits=1),
    ]
    return cells, means


def readme_table(results: Results) -> str:
    """Return the README's Markdown table, and print the summary that its text quotes."""
    rows, means = zip(*(readme_row(results, name) for name in README_SETS), strict=True)
    default, experts, rival_gp, other_rival = np.transpose(means)
    rival = np.minimum(rival_gp, other_rival)
    for label, crps in {"The default fit": default, "Experts alone": experts}.items():
        wins = np.sum(crps < rival)
        ratio = np.median(crps / rival)
        print(f"{label}: a median of {ratio:.2f} times the best rival's CRPS, and lower on {wins} sets.")
    header = ["set", "rows × inputs", "models in the default", "default", "experts alone"]
    return markdown([*header, "best other GP", "best non-GP", "coverage", "seconds"], list(rows), 3)


def main() -> None:
    """Write the page of all results, and replace the README's table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", type=Path, default=RESULTS, help="the JSON-lines file of results")
    path = parser.parse_args().results
    results = read_results(path)
    path.with_suffix(".md").write_text(all_results(results))
    table = readme_table(results)
    README.write_text(re.sub(r"(?m)^\| set \| rows.*\n(\|.*\n)+", lambda _: f"{table}\n", README.read_text()))


if __name__ == "__main__":
    main()
