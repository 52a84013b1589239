"""Draw the README's picture, the default fit of a table with a gap: python -m scripts.manual.front_page"""

import numpy as np

from prospar_lightning import ProSparRegressor
from prospar_lightning.training.figures import GUIDE, INK, new_figure
from scripts.paper.examples import bursty

OUTPUT = "docs/results/front.png"


def main() -> None:
    """Fit the table, and write the picture."""
    rng = np.random.default_rng(0)
    grid = np.linspace(-3, 4, 1400)
    x = np.concatenate([rng.uniform(-3, 0.9, 700), rng.uniform(2, 3.2, 200)])
    y = rng.normal(bursty(x), 0.1)
    model = ProSparRegressor().fit(x[:, None], y).model_
    figure = new_figure(10, 2.7)
    axes = figure.subplots()
    axes.plot(x, y, ".", color=GUIDE, markersize=2.5, alpha=0.6, label="rows")
    axes.plot(grid, bursty(grid), "--", color="darkorange", linewidth=1, label="truth")
    axes.plot(grid, model.predict(grid), color=INK, linewidth=1.2, label="prediction")
    axes.fill_between(grid, *model.interval(grid), color=INK, alpha=0.2, linewidth=0, label="95% interval")
    axes.set(xlim=(-3, 4), xlabel="input", ylabel="target")
    axes.legend(loc="upper left", ncols=4, frameon=False, fontsize=9, columnspacing=1)
    figure.savefig(OUTPUT)
    print(f"Wrote {OUTPUT}.")


if __name__ == "__main__":
    main()
