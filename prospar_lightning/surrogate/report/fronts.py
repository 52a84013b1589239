"""The Pareto front that a model predicts."""

import itertools

import numpy as np
import torch
from matplotlib.figure import Figure

from prospar_lightning.surrogate.design.constraints import relations
from prospar_lightning.surrogate.design.improvement import pareto_front
from prospar_lightning.surrogate.design.region import Region
from prospar_lightning.surrogate.loaded import Surrogate
from prospar_lightning.surrogate.report.charts import panels
from prospar_lightning.training.figures import INK, plain

PLACES, MOST_BARS = 2048, 25
# The front's places are shaken by these shares of the range in turn, to bring it out.
SHAKES = (0.1, 0.03)


def pareto_figure(model: Surrogate, signs: dict[int, int]) -> Figure:
    """A panel for each pair of the targets."""
    about, rng, targets = model.description, np.random.default_rng(0), list(signs)
    region = Region(model.space(None), relations(about.pattern.relations, about.columns))

    def best(values: np.ndarray) -> np.ndarray:
        return pareto_front(torch.from_numpy(values[:, targets] * list(signs.values()))).numpy()

    x, unit = region.runs(region.spread_out(PLACES, rng))
    spread = mean = model.mean_at(x)
    for shake in SHAKES:
        more, shaken = region.runs(rng.normal(rng.choice(unit[best(mean)], PLACES // 4), shake))
        x, unit, mean = (
            np.vstack([x, more]),
            np.vstack([unit, shaken]),
            np.vstack([mean, model.mean_at(more)]),
        )
    front = best(mean)
    front = front[mean[front, targets[0]].argsort()]
    barred = front[:: -(-len(front) // MOST_BARS)]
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
