"""Fits and draws the paper's two one-dimensional examples: a burst of detail, and a gap in the rows.

The paper gives no formulas for them, so the functions here follow its descriptions.
"""

from collections.abc import Callable

import numpy as np
import yaml
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from sklearn.neighbors import KNeighborsRegressor

from prospar_lightning import ElboModule
from prospar_lightning.training.figures import GUIDE, INK, new_figure
from scripts.compare.ours import CONFIGS, predictor_of, train_paper_model
from scripts.compare.problems import Predictor
from scripts.compare.trial import METHODS, rival, scores

Function = Callable[[np.ndarray], np.ndarray]
# The points (q,) at which the fits are drawn and scored.
GRID = np.linspace(-3, 3, 600)
# The noise's standard deviation, as a share of the function's, as in the paper's first example.
NOISE_SHARE = 0.15


def bursty(x: np.ndarray) -> np.ndarray:
    """Return a slow sine with a burst of quick oscillations around zero."""
    return np.sin(1.5 * x) + np.exp(-((x / 0.4) ** 4)) * np.sin(25 * x)


def trending(x: np.ndarray) -> np.ndarray:
    """Return a sine on a rising line."""
    return np.sin(2 * x) + 0.5 * x


class Example:
    """Noisy observations `y` (n,) of a function at the inputs `x` (n, 1), on which fits can be drawn."""

    def __init__(self, function: Function, x: np.ndarray, rng: np.random.Generator) -> None:
        noise = NOISE_SHARE * function(x).std()
        self.x = x[:, None]
        self.y = rng.normal(function(x), noise)
        self._truth = function(GRID)
        self._y_test = rng.normal(self._truth, noise)

    def train_paper_model(self, config: str) -> ElboModule:
        """Train Li and Mak's model, with the sizes that the file `config` in configs/experiments gives."""
        sizes = yaml.safe_load((CONFIGS / "experiments" / config).read_text())["model"]
        return train_paper_model(self.x, self.y, 0, **sizes)

    def draw(self, axes: Axes, label: str, predict: Predictor) -> None:
        """Draw the rows, the truth, and a fit with its 95% interval. The title gives its test scores."""
        mean, std = predict(GRID[:, None])
        result = scores(self._y_test, mean, std)
        axes.plot(self.x, self.y, ".", color=GUIDE, markersize=2, alpha=0.5)
        axes.fill_between(GRID, mean - 1.96 * std, mean + 1.96 * std, color=INK, alpha=0.25, linewidth=0)
        axes.plot(GRID, self._truth, "--", color="darkorange", linewidth=1)
        axes.plot(GRID, mean, color=INK, linewidth=1.2)
        summary = f"RMSE {result['rmse']:.3f}, CRPS {result['crps']:.3f}, coverage {result['coverage']:.2f}"
        axes.set(xlim=(-3, 3), ylim=(self.y.min() - 0.6, self.y.max() + 0.6))
        axes.set_title(f"{label}\n{summary}", fontsize=10)


def draw_experts(fit_axes: Axes, scale_axes: Axes, module: ElboModule) -> None:
    """Mark the inducing points under the fit, in a colour per expert, and plot the inverse length-scale.

    As in the paper, the curve is the mean over the ten nearest inducing points of their experts' values.
    """
    points = module.gp.inducing_points()[:, :, 0].numpy()
    fit_axes.plot(points.T, np.full(points.shape[1], fit_axes.get_ylim()[0] + 0.2), "x", markersize=5)
    inverse_scales = np.repeat(1 / module.gp.lengthscales()[:, 0].numpy(), points.shape[1])
    smoother = KNeighborsRegressor(10).fit(points.reshape(-1, 1), inverse_scales)
    scale_axes.plot(GRID, smoother.predict(GRID[:, None]), color=INK)
    scale_axes.set(xlim=(-3, 3), ylim=(0, None))
    in_burst = int(np.sum(np.abs(points) < 0.5))
    placement = f"{in_burst} of its {points.size} inducing points lie within ±0.5"
    scale_axes.set_title(
        f"Inverse length-scale of the paper's model\n{placement}",
        fontsize=10,
    )


def burst_example() -> Figure:
    """Fit a function with a burst of detail by the paper's model, a stationary sparse GP and our default."""
    rng = np.random.default_rng(0)
    example = Example(bursty, rng.uniform(-3, 3, 750), rng)
    figure = new_figure(10, 6)
    paper_axes, scale_axes, sparse_axes, default_axes = figure.subplots(2, 2).flat
    module = example.train_paper_model("one_dimension.yaml")
    example.draw(paper_axes, "The paper's model: 9 experts of 5 points", predictor_of(module))
    draw_experts(paper_axes, scale_axes, module)
    sparse = rival("peers", "svgp", inducing=45)
    example.draw(sparse_axes, "A stationary sparse GP (SVGP) of 45 points", sparse(example.x, example.y, 0))
    example.draw(default_axes, METHODS["default"].label, METHODS["default"].fit(example.x, example.y, 0))
    return figure


def gap_example() -> Figure:
    """Fit rows on both sides of a gap by the paper's model, its two local rivals and our default."""
    rng = np.random.default_rng(0)
    rows = 2000
    example = Example(trending, rng.uniform(0.8, 3, rows) * rng.choice([-1, 1], rows), rng)
    figure = new_figure(10, 6)
    paper_axes, *other_axes = figure.subplots(2, 2).flat
    module = example.train_paper_model("gap.yaml")
    example.draw(paper_axes, "The paper's model: 20 experts of 20 points", predictor_of(module))
    others = {
        "20 healed experts": rival("healed_experts", "healed_experts", rows_per_expert=rows // 20),
        "Hybrid local GP, with designs of 20 rows": rival("peers", "local_gp", design_rows=20),
        METHODS["default"].label: METHODS["default"].fit,
    }
    for axes, (label, fit) in zip(other_axes, others.items(), strict=True):
        example.draw(axes, label, fit(example.x, example.y, 0))
    return figure
