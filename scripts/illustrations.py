"""Draw the README's picture and the paper's one-dimensional examples: python -m scripts.illustrations

Li and Mak's paper gives no formulas for its two examples, so the functions here follow its descriptions.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import yaml
from matplotlib.axes import Axes

from prospar_lightning import ProSparRegressor
from prospar_lightning.surrogate.loaded import Surrogate
from prospar_lightning.surrogate.report.analysis import local_lengthscales
from prospar_lightning.training.figures import GUIDE, INK, new_figure
from scripts.compare.trial import scores

CONFIGS = Path(__file__).parents[1] / "configs"
OUTPUT = Path("docs/results/illustrations.png")
Function = Callable[[np.ndarray], np.ndarray]


def bursty(x: np.ndarray) -> np.ndarray:
    """Return a slow sine with a burst of quick oscillations around zero."""
    return np.sin(1.5 * x) + np.exp(-((x / 0.4) ** 4)) * np.sin(25 * x)


def trending(x: np.ndarray) -> np.ndarray:
    return np.sin(2 * x) + 0.5 * x


def show(axes: Axes, name: str, function: Function, x: np.ndarray, paper: bool) -> Surrogate:
    """Fit noisy values of `function` at x (n,), plot the fit on `axes`, and return the model.

    If `paper` is true, the model is the paper's, with the sizes in configs/experiments/`name`.yaml. Otherwise
    it has the default settings.
    """
    settings = {}
    if paper:
        sizes = yaml.safe_load((CONFIGS / "experiments" / f"{name}.yaml").read_text())["model"]
        config = yaml.safe_load((CONFIGS / "paper.yaml").read_text())
        settings = config["model"] | config["data"] | config["trainer"] | sizes
    rng = np.random.default_rng(1)
    grid = np.linspace(-3, 3, 1200)
    noise = 0.15 * function(x).std()
    y = rng.normal(function(x), noise)
    model = ProSparRegressor(**settings).fit(x[:, None], y).model_
    result = scores(rng.normal(function(grid), noise), *model.predict(grid, return_std=True))
    axes.plot(x, y, ".", color=GUIDE, markersize=2, alpha=0.5)
    axes.fill_between(grid, *model.interval(grid), color=INK, alpha=0.25, linewidth=0)
    axes.plot(grid, function(grid), "--", color="darkorange", linewidth=1)
    axes.plot(grid, model.predict(grid), color=INK, linewidth=1.2)
    label = "The paper's model" if paper else "Our defaults"
    axes.set_title(f"{label}: CRPS {result['crps']:.3f}, coverage {result['coverage']:.2f}", fontsize=10)
    return model


def front_page() -> None:
    """Draw the README's picture: the default fit of a table that has a gap in its inputs."""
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
    figure.savefig(OUTPUT.with_name("front.png"))


def mark_inducing_points(axes: Axes, model: Surrogate) -> None:
    """Mark the inducing points of the paper's model along the bottom of `axes`, in a colour per expert."""
    gp = model.posterior.model.members["paper"].gp
    standardized = gp.experts.centre[:, None] + gp.experts.offsets * gp.experts.spread[:, None]
    points = standardized / gp.scaling.x_gain + gp.scaling.x_shift
    axes.plot(points[:, :, 0].T, np.full(points.shape[1], -2.1), "x", markersize=5)


def paper_examples() -> None:
    """Draw the paper's two examples, with its own model on the left and the default fit on the right."""
    figure = new_figure(10, 8)
    rng = np.random.default_rng(0)
    everywhere = rng.uniform(-3, 3, 750)
    around_gap = rng.uniform(0.8, 3, 2000) * rng.choice([-1, 1], 2000)
    columns = figure.subplots(3, 2, sharex=True, sharey="row").T
    for (fit_axes, scale_axes, gap_axes), paper in zip(columns, (True, False), strict=True):
        model = show(fit_axes, "one_dimension", bursty, everywhere, paper)
        if paper:
            mark_inducing_points(fit_axes, model)
        grid = np.linspace(-3, 3, 600)[:, None]
        scale_axes.plot(grid, 1 / (np.ptp(everywhere) * local_lengthscales(model, grid, 0)), color=INK)
        scale_axes.set(ylabel="1 / local length-scale", xlim=(-3, 3))
        show(gap_axes, "gap", trending, around_gap, paper)
    figure.savefig(OUTPUT)


def main() -> None:
    front_page()
    paper_examples()
    print(f"Wrote {OUTPUT}.")


if __name__ == "__main__":
    main()
