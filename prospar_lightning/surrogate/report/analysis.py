"""The numbers behind the report, which `page.py` gathers in one pass over the test rows with `evaluate`.

Only running scores and a few rows are kept, so the test rows need not fit in memory.
"""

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

# The size of the random sample of test rows that the figures show.
SHOWN_ROWS = 4000
# The number of rows in the table of the largest errors.
WORST_ROWS = 10
# The number of test rows that are drawn as curves, for a model of many targets.
SHOWN_CURVES = 6
# The most rows at which local length-scales are measured.
PROBED_ROWS = 1500
# The coverages of the intervals that the calibration plot checks.
COVERAGES = np.linspace(0.01, 0.99, 50)
# The curvature around a row is measured from predictions at this many points along an input.
BEND_PLACES = 13
# Those points are this share of the input's range apart.
BEND_STEP = 0.01


class Scored(NamedTuple):
    """Some n test rows, with the predictions of one target."""

    number: np.ndarray  # (n,), counted from 1 in the order in which the rows were read
    x: np.ndarray  # (n, d)
    y: np.ndarray  # (n,)
    mean: np.ndarray  # (n,)
    std: np.ndarray  # (n,)
    inside: np.ndarray  # (n, coverages), whether the interval of each of the `COVERAGES` holds y
    random_key: np.ndarray  # (n,), random numbers, of which the lowest pick a uniform sample of the rows

    def top(self, other: "Scored | None", count: int, by_error: bool) -> "Scored":
        """Merge these rows with the `other` ones, and keep `count` of them.

        With `by_error` those are the rows with the largest errors, and otherwise a uniform random sample.
        """
        both = self if other is None else Scored(*map(np.concatenate, zip(self, other, strict=True)))
        keys = -np.abs(both.y - both.mean) if by_error else both.random_key
        order = np.argsort(keys, kind="stable")[:count]
        return Scored(*(field[order] for field in both))


class Evaluation(NamedTuple):
    """The results for one target over all the test rows."""

    rows: int  # the number of test rows that have a value of the target
    scores: dict[str, float]  # the model's scores, by name
    baseline: dict[str, float]  # the scores of the linear baseline, or nothing if there is none
    shown: Scored  # a random sample of the rows
    worst: Scored  # the rows with the largest errors, worst first


class Curve(NamedTuple):
    """The observed and predicted values (t,) of all targets in one test row, with their 95% intervals.

    The report draws them as curves, for a model of many targets. `number` is the row's, counted from 1.
    """

    number: int
    y: np.ndarray
    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @property
    def error(self) -> float:
        """The mean squared error over the targets that have a value."""
        return float(np.nanmean((self.y - self.mean) ** 2))


def _with_worst(curves: list[Curve], before: int, y: Tensor, prediction: Predictive) -> list[Curve]:
    """Update the list of test rows whose many targets the report draws as `curves`, with a further block.

    The result holds the first few test rows and, last, the one with the largest error among all others so
    far. y (n, t) holds the block's observed targets, and `before` is the number of rows in earlier blocks.
    """
    parts = [part.numpy() for part in (y, prediction.mean, *prediction.interval(0.95))]
    first = range(min(len(y), max(0, SHOWN_CURVES - len(curves))))
    worst = {int((y - prediction.mean).square().nanmean(1).argmax())} - set(first)
    curves = curves + [
        Curve(before + 1 + row, *(part[row].copy() for part in parts)) for row in (*first, *worst)
    ]
    return curves[: SHOWN_CURVES - 1] + sorted(curves[SHOWN_CURVES - 1 :], key=lambda curve: curve.error)[-1:]


def _inside_intervals(prediction: Predictive, y: Tensor, rng: np.random.Generator) -> Tensor:
    """Return whether the central interval of each of the `COVERAGES` holds y (n,), as (n, coverages).

    An interval of whole numbers holds more than its stated coverage, so a count gets a random rank among
    those that are equal to it (Czado et al. 2009). The ranks are then uniform if the model is right.
    """
    if not isinstance(prediction, Counts | HeavyTailed):
        return torch.stack([(low <= y) & (y <= high) for low, high in map(prediction.interval, COVERAGES)], 1)
    rank = prediction.at_most(y)
    if isinstance(prediction, Counts):
        rank = rank.lerp(prediction.at_most(y - 1), torch.from_numpy(rng.random(len(y))))
    return (2 * rank - 1).abs()[:, None] <= torch.from_numpy(COVERAGES)


class Evaluator:
    """An accumulator of the report's results for one target, which takes the test rows block by block.

    It keeps the scores of the model and of a linear baseline, a random sample of the rows to plot, and the
    rows with the largest errors.
    """

    def __init__(self, model: Surrogate) -> None:
        self.model = model
        self.rng = np.random.default_rng(0)
        self.model_scores = Scores(names=score_names(model.posterior.likelihood))
        self.baseline_scores = Scores()
        # The list holds one baseline, or none for an angle or for the model of an `ElboModule`.
        self.baselines = [] if model.description.transforms.sines else model.description.baselines
        self.shown: Scored | None = None
        self.worst: Scored | None = None

    def add(self, number: np.ndarray, x: Tensor, y: Tensor, prediction: Predictive) -> None:
        """Score the `prediction` for a block of test rows. x is (n, d), and y and `number` are (n,)."""
        self.model_scores.update(prediction, y)
        y = prediction.nearest_equivalent(y)
        for line in self.baselines:
            slopes = torch.tensor(line.slopes, dtype=torch.float64)
            plane = line.intercept + self.model.description.transforms.inputs(x) @ slopes
            self.baseline_scores.update(
                Predictive(plane, torch.full_like(y, line.spread), prediction.warps), y
            )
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
        self.shown = scored.top(self.shown, SHOWN_ROWS, by_error=False)
        self.worst = scored.top(self.worst, WORST_ROWS, by_error=True)

    def result(self) -> Evaluation | None:
        """Return the results over all the blocks so far, or None if there have been none."""
        if self.shown is None or self.worst is None:
            return None
        scores = {name: float(value) for name, value in self.model_scores.compute().items()}
        linear = self.baseline_scores.compute() if self.baselines else {}
        baseline = {name: float(value) for name, value in linear.items()}
        return Evaluation(int(self.model_scores.rows), scores, baseline, self.shown, self.worst)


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
    """Score the predictions in the `blocks` of test rows in one pass, and return the numbers for the report.

    Returns three things. The first holds the scores of all targets, by the score's name. The second holds a
    detailed `Evaluation` for each position in `targets` whose target has some values. The third holds a few
    rows whose targets are to be drawn as curves, and is empty unless there are over `MAX_SEPARATE` targets.
    """
    all_scores = Scores(len(model.targets), score_names(model.posterior.likelihood))
    rows = 0
    curves: list[Curve] = []
    evaluators = {target: Evaluator(model.only(target)) for target in targets}
    for x, observed, prediction in blocks:
        all_scores.update(prediction, observed)
        if len(model.targets) > MAX_SEPARATE:
            curves = _with_worst(curves, rows, observed, prediction)
        for target, evaluator in evaluators.items():
            y = observed.reshape(len(x), -1)[:, target]
            present = ~y.isnan()
            if present.any():
                number = rows + 1 + np.flatnonzero(present)
                evaluator.add(number, x[present], y[present], prediction.part(present, target))
        rows += len(x)
    results = {target: evaluator.result() for target, evaluator in evaluators.items()}
    return all_scores.compute(), {target: result for target, result in results.items() if result}, curves


def central_row(x: np.ndarray) -> np.ndarray:
    """Return the row (d,) of x (n, d) that lies nearest to the median, with any empty cells filled in.

    Unlike the median itself, a row of the table is sure to be a possible input.
    """
    x = np.where(np.isnan(x), np.nan_to_num(np.nanquantile(x, 0.5, axis=0, method="nearest")), x)
    scaled = x / np.where(x.std(axis=0) > 0, x.std(axis=0), 1)
    return x[KDTree(scaled).query(np.median(scaled, axis=0))[1]]


def local_lengthscales(model: Surrogate, x: np.ndarray, column: int) -> np.ndarray:
    """Return the length-scale along the input `column` at rows of x (n, d), as a share of its range.

    Only the first `PROBED_ROWS` rows get one. It is the length-scale ℓ of a stationary GP with the target's
    variance σ² that bends as much as the model does around the row. For a squared exponential kernel, the
    mean squared second derivative is 3 σ² / ℓ⁴. Only predictions are used, so the result means the same for
    every kind of model.
    """
    about = model.description
    x = x[:PROBED_ROWS]
    low = about.input_min[column]
    span = about.input_max[column] - about.input_min[column]
    # The probed points lie on one lattice for all rows, and count less with their distance from the row, so
    # the result varies smoothly.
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
