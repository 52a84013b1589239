"""The numbers behind the report, from one pass over the test rows."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree

from prospar_lightning.gp import portable
from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.surrogate.loaded import Surrogate
from prospar_lightning.surrogate.predictions import predict_block
from prospar_lightning.training.metrics import all_metrics

SHOWN_ROWS = 4000
WORST_ROWS = 10
PROBED_ROWS = 1500


class Scored(NamedTuple):
    """Some test rows with their predictions."""

    number: np.ndarray  # from 1, in the order read
    x: np.ndarray
    y: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    z: np.ndarray  # the error in standard deviations
    lot: np.ndarray  # a random number, to keep a uniform sample

    def top(self, other: "Scored | None", count: int, by_error: bool) -> "Scored":
        both = self if other is None else Scored(*map(np.concatenate, zip(self, other, strict=True)))
        order = np.argsort(-np.abs(both.y - both.mean) if by_error else both.lot, kind="stable")[:count]
        return Scored(*(field[order] for field in both))


class Evaluation(NamedTuple):
    rows: int
    scores: dict[str, float]
    baseline: dict[str, float]
    shown: Scored
    worst: Scored


def evaluate(model: Surrogate, blocks: Iterable[np.ndarray]) -> Evaluation:
    inputs, rng = len(model.inputs), np.random.default_rng(0)
    intercept, *slopes, spread = model._description.baseline
    ours, linear = all_metrics(), all_metrics()
    rows, shown, worst = 0, None, None
    for block in blocks:
        x, y = block[:, :inputs], torch.tensor(block[:, inputs])
        prediction = predict_block(model, np.delete(block, inputs, axis=1))
        plane = Predictive(
            torch.tensor(intercept + x @ slopes), torch.full_like(y, spread), prediction.logarithmic
        )
        for name in ours:
            ours[name].update(prediction, y)
            linear[name].update(plane, y)
        parts = y, prediction.mean, prediction.std, prediction.standardize(y)
        scored = Scored(
            rows + 1 + np.arange(len(y)), x, *(part.numpy() for part in parts), rng.random(len(y))
        )  # type: ignore[call-arg]
        rows, shown, worst = (
            rows + len(y),
            scored.top(shown, SHOWN_ROWS, False),
            scored.top(worst, WORST_ROWS, True),
        )
    assert shown is not None and worst is not None  # readers refuse a table without rows
    scores, baseline = (
        {name: float(metric.compute()) for name, metric in group.items()} for group in (ours, linear)
    )
    return Evaluation(rows, scores, baseline, shown, worst)


def importance(model: Surrogate, x: np.ndarray) -> np.ndarray:
    """How far predictions move, as a root mean square, when one input is shuffled among the rows."""
    x = x[:PROBED_ROWS]
    before, moves = model.predict(x), []
    for column in range(x.shape[1]):
        shuffled = x.copy()
        shuffled[:, column] = np.roll(x[:, column], 1)  # the rows are in random order
        moves.append(np.sqrt(np.mean((model.predict(shuffled) - before) ** 2)))
    return np.array(moves)


def central_row(x: np.ndarray) -> np.ndarray:
    """The row nearest the median, which unlike the median itself is sure to be a possible input."""
    scaled = x / np.where(x.std(axis=0) > 0, x.std(axis=0), 1)
    return x[KDTree(scaled).query(np.median(scaled, axis=0))[1]]


def local_lengthscales(surrogate: Surrogate, x: np.ndarray) -> np.ndarray:
    """At each row, the experts' length-scales averaged by their weights, as shares of each input's range."""
    model, about = surrogate._model, surrogate._description
    rows = model.standardized(torch.tensor(x[:PROBED_ROWS]))
    slots, peak = model.route(rows, surrogate._factors)
    weights = portable.loadings(rows, slots, peak, surrogate._factors)[0]
    inverse = (weights[:, :, None] / model.lengthscales()[slots.clamp(min=0)]).sum(1).numpy()
    return 1 / np.maximum(inverse * np.subtract(about.input_max, about.input_min), 1e-6)
