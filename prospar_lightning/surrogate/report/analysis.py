"""The numbers behind the report, from one pass over the test rows."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree

from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.surrogate.loaded import Surrogate
from prospar_lightning.surrogate.predictions import predict_block
from prospar_lightning.training.metrics import Scores

SHOWN_ROWS = 4000
WORST_ROWS = 10
PROBED_ROWS = 1500
LEVELS = np.linspace(0.01, 0.99, 50)
# Curvature is measured at this many places round a row, this share of the range apart.
BEND_PLACES, BEND_STEP = 9, 0.01


class Scored(NamedTuple):
    """Some test rows with their predictions."""

    number: np.ndarray  # from 1, in the order read
    x: np.ndarray
    y: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    inside: np.ndarray  # whether the interval of each of the LEVELS holds y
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
    line, ours, linear = model.description.baseline, Scores(), Scores()
    rows, shown, worst = 0, None, None
    for block in blocks:
        x, y = block[:, :inputs], torch.tensor(block[:, inputs])
        prediction = predict_block(model, np.delete(block, inputs, axis=1))
        plane = Predictive(
            torch.tensor(line.intercept + x @ line.slopes),
            torch.full_like(y, line.spread),
            prediction.logarithmic,
        )
        ours.update(prediction, y)
        linear.update(plane, y)
        inside = torch.stack(
            [(low <= y) & (y <= high) for low, high in map(prediction.interval, LEVELS)], dim=1
        )
        parts = y, prediction.mean, prediction.std, inside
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
        {name: float(value) for name, value in metric.compute().items()} for metric in (ours, linear)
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


def local_lengthscales(model: Surrogate, x: np.ndarray, column: int) -> np.ndarray:
    """At each row, the length-scale along one input, as a share of its range.

    It is that of a stationary GP with the target's variance which bends as much as the model does round
    that row. So it means the same for every kind of member.
    """
    about, x = model.description, x[:PROBED_ROWS]
    low, span = about.input_min[column], about.input_max[column] - about.input_min[column]
    steps = BEND_STEP * np.arange(BEND_PLACES + 2)
    first = np.clip(x[:, column] - span * steps[-1] / 2, low, low + span * (1 - steps[-1]))
    probes = np.repeat(x, len(steps), axis=0)
    probes[:, column] = (first[:, None] + span * steps).ravel()
    values = model.predictive(torch.from_numpy(probes)).location.numpy().reshape(len(x), -1)
    bend = np.mean((np.diff(values, 2) / BEND_STEP**2) ** 2, axis=1)
    variance = float(model.posterior.blend.mixing.target_variance)
    return (3 / np.maximum(bend / variance, 1e-8)) ** 0.25
