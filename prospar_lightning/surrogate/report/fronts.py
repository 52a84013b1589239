"""The report's figure of the Pareto front that a model predicts. `page.py` embeds it."""

import itertools
import math

import numpy as np
import torch
from matplotlib.figure import Figure

from prospar_lightning.surrogate.design.constraints import relations
from prospar_lightning.surrogate.design.improvement import pareto_front
from prospar_lightning.surrogate.design.region import Region
from prospar_lightning.surrogate.loaded import Surrogate
from prospar_lightning.surrogate.report.charts import panels
from prospar_lightning.training.figures import INK, plain

# The model predicts at this many points, which are spread over the training range.
PLACES = 2048
# At most this many points of the front get error bars.
MOST_BARS = 25
# To fill the front in, its points are perturbed by normal noise. These are its standard deviations in
# successive rounds, as shares of each input's range.
SHAKES = (0.1, 0.03)


def pareto_figure(model: Surrogate, signs: dict[int, int]) -> Figure:
    """Draw the predicted Pareto front, with a panel for each pair of the targets in `signs`.

    `signs` maps a target's position to 1 if it is to be low, or to −1 if it is to be high.
    """
    about = model.description
    rng = np.random.default_rng(0)
    targets = list(signs)
    region = Region(model.space(None), relations(about.pattern.relations, about.columns))

    def on_front(values: np.ndarray) -> np.ndarray:
        return pareto_front(torch.from_numpy(values[:, targets] * list(signs.values()))).numpy()

    x, unit = region.runs(region.sample_evenly(PLACES, rng))
    spread = mean = model.mean_at(x)
    for shake in SHAKES:
        centres = rng.choice(unit[on_front(mean)], PLACES // 4)
        more, more_unit = region.runs(rng.normal(centres, shake))
        x = np.vstack([x, more])
        unit = np.vstack([unit, more_unit])
        mean = np.vstack([mean, model.mean_at(more)])
    front = on_front(mean)
    front = front[mean[front, targets[0]].argsort()]
    barred = front[:: math.ceil(len(front) / MOST_BARS)]
    lower, upper = model.by_blocks(x[barred], lambda found: found.interval(0.95), latent=True)
    pairs = list(itertools.combinations(targets, 2))
    figure, each = panels(len(pairs), 3, 3.4, 3.2 if len(pairs) > 1 else 4.4)
    for axes, (a, b) in zip(each, pairs, strict=True):
        axes.plot(spread[:, a], spread[:, b], ".", color=INK, alpha=0.15, markersize=3, rasterized=True)
        axes.hlines(mean[barred, b], lower[:, a], upper[:, a], color=INK, linewidth=0.8)
        axes.vlines(mean[barred, a], lower[:, b], upper[:, b], color=INK, linewidth=0.8)
        axes.plot(mean[front, a], mean[front, b], ".", color=INK, markersize=5, rasterized=True)
        axes.set(xlabel=plain(model.targets[a]), ylabel=plain(model.targets[b]))
    return figure
