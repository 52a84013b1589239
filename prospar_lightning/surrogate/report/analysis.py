"""The numbers behind the report, from one pass over the test rows."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from prospar_lightning.auto.transforms.basis import MAX_SEPARATE
from prospar_lightning.data.batch import Batch
from prospar_lightning.gp.outcomes import Counts, HeavyTailed, score_names
from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.surrogate.held_out import PredictedRows
from prospar_lightning.surrogate.loaded import Surrogate
from prospar_lightning.training.metrics import Scores

SHOWN_ROWS = 4000
WORST_ROWS, SHOWN_CURVES = 10, 6
PROBED_ROWS = 1500
LEVELS = np.linspace(0.01, 0.99, 50)
# Curvature is measured at this many places round a row, this share of the range apart.
BEND_PLACES, BEND_STEP = 13, 0.01


class Scored(NamedTuple):
    """Some test rows with their predictions."""

    number: np.ndarray  # from 1, in the order read
    x: np.ndarray
    y: np.ndarray
    mean: np.ndarray
    std: np.ndarray
    inside: np.ndarray  # whether the interval of each of the LEVELS holds y
    random_key: np.ndarray  # a random number, to keep a uniform sample

    def top(self, other: "Scored | None", count: int, by_error: bool) -> "Scored":
        both = self if other is None else Scored(*map(np.concatenate, zip(self, other, strict=True)))
        order = np.argsort(-np.abs(both.y - both.mean) if by_error else both.random_key, kind="stable")[
            :count
        ]
        return Scored(*(field[order] for field in both))


class Evaluation(NamedTuple):
    rows: int
    scores: dict[str, float]
    baseline: dict[str, float]
    shown: Scored
    worst: Scored


class Curve(NamedTuple):
    """All targets of one test row."""

    number: int
    y: np.ndarray
    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @property
    def error(self) -> float:
        return float(np.nanmean((self.y - self.mean) ** 2))


def _with_worst(curves: list[Curve], before: int, y: Tensor, prediction: Predictive) -> list[Curve]:
    """The first few rows and, last, the worst of the others so far."""
    parts = [part.numpy() for part in (y, prediction.mean, *prediction.interval(0.95))]
    first = range(min(len(y), max(0, SHOWN_CURVES - len(curves))))
    worst = {int((y - prediction.mean).square().nanmean(1).argmax())} - set(first)
    curves = curves + [
        Curve(before + 1 + row, *(part[row].copy() for part in parts)) for row in (*first, *worst)
    ]
    return curves[: SHOWN_CURVES - 1] + sorted(curves[SHOWN_CURVES - 1 :], key=lambda curve: curve.error)[-1:]


def _inside_intervals(prediction: Predictive, y: Tensor, rng: np.random.Generator) -> Tensor:
    """Return whether the central interval of each of the `LEVELS` holds each target, as (n, levels).

    An interval of whole numbers holds more than its level, so a count gets a random rank among those that are
    equal to it (Czado et al. 2009). The ranks are then uniform if the model is right.
    """
    if not isinstance(prediction, Counts | HeavyTailed):
        return torch.stack([(low <= y) & (y <= high) for low, high in map(prediction.interval, LEVELS)], 1)
    rank = prediction.at_most(y)
    if isinstance(prediction, Counts):
        rank = rank.lerp(prediction.at_most(y - 1), torch.from_numpy(rng.random(len(y))))
    return (2 * rank - 1).abs()[:, None] <= torch.from_numpy(LEVELS)


class Evaluator:
    """Scores a model of one target, block by block."""

    def __init__(self, model: Surrogate) -> None:
        self.model, self.rng = model, np.random.default_rng(0)
        self.ours = Scores(names=score_names(model.posterior.likelihood))
        self.linear = Scores()
        # There is one, or none for an angle or for the model of an `ElboModule`.
        self.baselines = [] if model.description.transforms.sines else model.description.baselines
        self.shown: Scored | None = None
        self.worst: Scored | None = None

    def add(self, number: np.ndarray, x: Tensor, y: Tensor, prediction: Predictive) -> None:
        self.ours.update(prediction, y)
        y = prediction.nearest_equivalent(y)
        for line in self.baselines:
            slopes = torch.tensor(line.slopes, dtype=torch.float64)
            plane = line.intercept + self.model.description.transforms.inputs(x) @ slopes
            self.linear.update(Predictive(plane, torch.full_like(y, line.spread), prediction.warps), y)
        inside = _inside_intervals(prediction, y, self.rng)
        scored = Scored(
            number,
            x.numpy(),
            y.numpy(),
            prediction.mean.numpy(),
            prediction.std.numpy(),
            inside.numpy(),
            self.rng.random(len(y)),
        )
        self.shown, self.worst = (
            scored.top(self.shown, SHOWN_ROWS, False),
            scored.top(self.worst, WORST_ROWS, True),
        )

    def result(self) -> Evaluation | None:
        if self.shown is None or self.worst is None:
            return None
        scores = {name: float(value) for name, value in self.ours.compute().items()}
        linear = self.linear.compute() if self.baselines else {}
        baseline = {name: float(value) for name, value in linear.items()}
        return Evaluation(int(self.ours.rows), scores, baseline, self.shown, self.worst)


def predicted_blocks(model: Surrogate, blocks: Iterable[np.ndarray]) -> Iterator[PredictedRows]:
    """Yield each block of test rows with the model's predictions for it."""
    for block in blocks:
        batch = Batch.of(torch.tensor(block), model.description.columns)
        yield PredictedRows(
            batch.inputs, batch.targets, model.predictive(batch.inputs, noise_std=batch.noise_std)
        )


def evaluate(
    model: Surrogate, blocks: Iterable[PredictedRows], targets: list[int]
) -> tuple[dict[str, Tensor], dict[int, Evaluation], list[Curve]]:
    """The scores of all targets, the details of those `targets` that have values, and some whole rows."""
    every, rows = Scores(len(model.targets), score_names(model.posterior.likelihood)), 0
    curves: list[Curve] = []
    evaluators = {target: Evaluator(model.only(target)) for target in targets}
    for x, observed, prediction in blocks:
        every.update(prediction, observed)
        if len(model.targets) > MAX_SEPARATE:
            curves = _with_worst(curves, rows, observed, prediction)
        for target, evaluator in evaluators.items():
            y = observed.reshape(len(x), -1)[:, target]
            if (present := ~y.isnan()).any():
                number = rows + 1 + np.flatnonzero(present)
                evaluator.add(number, x[present], y[present], prediction.part(present, target))
        rows += len(x)
    results = {target: evaluator.result() for target, evaluator in evaluators.items()}
    return every.compute(), {target: result for target, result in results.items() if result}, curves


def central_row(x: np.ndarray) -> np.ndarray:
    """The row nearest the median, which unlike the median itself is sure to be a possible input."""
    x = np.where(np.isnan(x), np.nan_to_num(np.nanquantile(x, 0.5, axis=0, method="nearest")), x)
    scaled = x / np.where(x.std(axis=0) > 0, x.std(axis=0), 1)
    return x[KDTree(scaled).query(np.median(scaled, axis=0))[1]]


def local_lengthscales(model: Surrogate, x: np.ndarray, column: int) -> np.ndarray:
    """At each row, the length-scale along one input, as a share of its range.

    It is that of a stationary GP with the target's variance which bends as much as the model does round
    that row. So it means the same for every kind of member.
    """
    about, x = model.description, x[:PROBED_ROWS]
    low, span = about.input_min[column], about.input_max[column] - about.input_min[column]
    # The places lie on one lattice for all rows, and count less with distance, so the result varies smoothly.
    position = ((x[:, column] - low) / (span or 1)).clip(0, 1) / BEND_STEP
    first = np.clip(position.round() - BEND_PLACES // 2, 0, round(1 / BEND_STEP) - BEND_PLACES + 1)
    places = first[:, None] + np.arange(BEND_PLACES)
    probes = np.repeat(x, BEND_PLACES, axis=0)
    probes[:, column] = low + span * BEND_STEP * places.ravel()
    (values,) = model.by_blocks(probes, lambda found: (found.location,))
    weights = np.exp(-(((places[:, 1:-1] - position[:, None]) / (BEND_PLACES / 5)) ** 2))
    bend = np.average((np.diff(values.reshape(len(x), -1), 2) / BEND_STEP**2) ** 2, axis=1, weights=weights)
    variance = model.posterior.target_variance().item()
    return (3 / np.maximum(bend / variance, 1e-8)) ** 0.25
