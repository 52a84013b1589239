"""Choosing the next runs. Each is chosen as if those before it in the batch had been made."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.special import erfcx

from prospar_lightning.errors import ProSparError, require_one_of
from prospar_lightning.gp.ensemble.blend import BlendPosterior
from prospar_lightning.gp.ensemble.outputs import Components, ModelPosterior
from prospar_lightning.surrogate.space import Space

GOALS = ("accuracy", "minimize", "maximize")
# Runs are chosen from a pool of at least this many places, and this many for each run.
POOL, POOL_PER_RUN = 2000, 4
MAX_COUNT = 2000
# Only the leading components of a curve steer the choice.
STEERING_COMPONENTS = 6
# To find where the optimum may lie, the best places are shaken by these shares of the range in turn.
SHAKES, SHAKEN = (0.15, 0.05, 0.015, 0.004), 400
# Where there is room, runs of one batch are at least this share of the range apart.
APART = 0.02
# How many times its error bar the surface may lie from the mean, for the runs of a batch in turn.
BOLDNESS = (1.0, 2.0, 4.0)


@dataclass(frozen=True)
class Request:
    count: int
    goal: str

    def __post_init__(self) -> None:
        require_one_of("goal", self.goal, GOALS)
        if not isinstance(self.count, int | np.integer) or not 1 <= self.count <= MAX_COUNT:
            raise ProSparError(f"count is {self.count}; ask for 1 to {MAX_COUNT:,} runs at a time.")

    @property
    def pool(self) -> int:
        return max(POOL, POOL_PER_RUN * self.count)


def choose(posterior: ModelPosterior, request: Request, pool: np.ndarray) -> list[int]:
    """The positions of the chosen rows of the pool, best first."""
    x = torch.from_numpy(pool)
    _, first = np.unique(pool, axis=0, return_index=True)
    if len(first) < request.count:
        raise ProSparError(
            f"There are only {len(first):,} distinct places to choose from. Lower the count, or widen "
            "the choice."
        )
    first = np.sort(first)
    chooser = _for_accuracy if request.goal == "accuracy" else _for_optimum
    chosen = chooser(posterior.of_features(), request, posterior.transforms.inputs(x[first]))
    return first[chosen].tolist()


def pool_in(
    space: Space, posterior: ModelPosterior, request: Request, rng: np.random.Generator
) -> np.ndarray:
    """Places that fill the space and, for an optimum, crowd round the most promising ones."""
    unit = space.spread_out(request.pool, rng)
    if request.goal == "accuracy":
        return space.at(unit)
    appeal = _appeal(posterior, request, torch.from_numpy(space.at(unit)))
    scores = appeal(space.at(unit))
    for shake in SHAKES:
        leaders = unit[scores.argsort(0)[-SHAKEN // 40 :].ravel()]
        shaken = (rng.choice(leaders, SHAKEN) + shake * rng.standard_normal((SHAKEN, unit.shape[1]))).clip(
            0, 1
        )
        unit, scores = np.vstack([unit, shaken]), np.vstack([scores, appeal(space.at(shaken))])
    return narrowed(space.at(unit), posterior, request, rng)[0]


def narrowed(
    x: np.ndarray, posterior: ModelPosterior, request: Request, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """As many of the rows as a pool holds, and their positions: half by their own appeal, half by chance."""
    kept = np.arange(len(x))
    if len(x) > request.pool:
        ranks = _appeal(posterior, request, torch.from_numpy(x))(x).argsort(0).argsort(0).max(1)
        order, best = ranks.argsort(), request.pool // 2
        kept = np.sort(
            np.concatenate([order[-best:], rng.choice(order[:-best], request.pool - best, replace=False)])
        )
    return x[kept], kept


def _appeal(posterior: ModelPosterior, request: Request, x: Tensor) -> Callable[[np.ndarray], np.ndarray]:
    """Scores rows one by one, in a column for each way of judging them."""
    if request.goal == "accuracy":
        return lambda rows: Components.of(posterior.forecasts(torch.from_numpy(rows))).latent_variance.numpy()
    best = _best_so_far(posterior.of_features(), request, posterior.transforms.inputs(x))

    def improvement(rows: np.ndarray) -> np.ndarray:
        mean, variance = _to_minimize(posterior, request, torch.from_numpy(rows))
        return torch.stack(
            [-mean, *(_log_improvement(best - mean, bold * variance.sqrt()) for bold in BOLDNESS)], 1
        ).numpy()

    return improvement


def _to_minimize(posterior: ModelPosterior, request: Request, x: Tensor) -> tuple[Tensor, Tensor]:
    prediction = posterior.predict(x, latent=True)
    return prediction.location * (1 if request.goal == "minimize" else -1), prediction.scale.square()


def _best_so_far(posterior: ModelPosterior, request: Request, pool: Tensor) -> Tensor:
    """The best prediction at a training row or, where the model holds none, anywhere in the pool."""
    stored = (member.training_inputs() for blend in posterior.blends for member in blend.members.values())
    rows, margin = next((x for x in stored if x is not None), pool[:0]), 0.01 * pool.std(0)
    # The best run may lie outside the bounds. Then there is still a best place within them.
    inside = ((rows >= pool.amin(0) - margin) & (rows <= pool.amax(0) + margin)).all(1)
    mean, _ = _to_minimize(posterior, request, rows[inside] if inside.any() else pool)
    return mean.min()


def _log_improvement(gain: Tensor, std: Tensor) -> Tensor:
    """log E max(0, gain + std ε), without underflow (Ament et al. 2023)."""
    z = gain / std
    density = -z.square() / 2 - np.log(2 * np.pi) / 2
    hopeless = (
        density + (1 + z * erfcx(-z.clamp(max=0) / 2**0.5) * (np.pi / 2) ** 0.5).clamp(min=1e-300).log()
    )
    return std.log() + torch.where(z < 0, hopeless, (density.exp() + z * torch.special.ndtr(z)).log())


def _learn(covariance: Tensor, place: int, noise: Tensor) -> None:
    """What a run at this place would leave unknown.

    Noise counts at most as f's variance does, so runs spread out.
    """
    column, own = covariance[:, place].clone(), covariance[place, place].clamp(min=1e-300)
    covariance.addr_(column, column / -(own + torch.minimum(noise[place], own)))


def _best_apart(scores: Tensor, x: Tensor, chosen: list[int]) -> int:
    """The best place that is not next to a chosen one or, if there is none, the farthest from them."""
    if not chosen:
        return int(scores.argmax())
    span = (x.amax(0) - x.amin(0)).clamp(min=1e-300)
    distance = torch.cdist((x - x[0]) / span, (x[chosen] - x[0]) / span).amin(1)
    distance[chosen] = 0
    return int(
        torch.where(distance > APART, scores, -torch.inf).argmax()
        if distance.max() > APART
        else distance.argmax()
    )


def _for_optimum(posterior: ModelPosterior, request: Request, x: Tensor) -> list[int]:
    """Expected improvement (Jones et al. 1998), by turns cautious and bold."""
    mean, _ = _to_minimize(posterior, request, x)
    covariance, noise = (
        posterior.covariance(x, True, True)[:, :, 0],
        posterior.noise(posterior.forecasts(x))[:, 0],
    )
    best = _best_so_far(posterior, request, x)
    chosen: list[int] = []
    for turn in range(request.count):
        std = BOLDNESS[turn % len(BOLDNESS)] * covariance.diagonal().clamp(min=1e-300).sqrt()
        scores = _log_improvement(best - mean, std).nan_to_num(-1e300, neginf=-1e300)
        chosen.append(_best_apart(scores, x, chosen))
        best = torch.minimum(best, mean[chosen[-1]])
        _learn(covariance, chosen[-1], noise)
    return chosen


def _for_accuracy(posterior: ModelPosterior, request: Request, x: Tensor) -> list[int]:
    """Each run takes the most variance out of the pool (Cohn 1996), each target counted by its spread."""
    blends = posterior.blends[:STEERING_COMPONENTS] if posterior.model.basis.compressed else posterior.blends
    importance = (posterior.squares / posterior.squares.sum(0)).sum(1)
    covariances, noises = [], []
    for blend, weight in zip(blends, importance, strict=False):
        forecast = blend.forecast(x)
        stretch = (weight / blend.blend.mixing.target_variance * _error_ratio(blend, x)).sqrt()
        covariances.append(blend.covariance(x, forecast, smooth=True) * stretch[:, None] * stretch)
        noises.append(forecast.moments.noise * stretch.square())
    chosen: list[int] = []
    for _ in range(request.count):
        gains = [
            c.square().sum(0) / (c.diagonal().clamp(min=1e-300) + n)
            for c, n in zip(covariances, noises, strict=True)
        ]
        scores = torch.stack(gains).sum(0).nan_to_num()
        chosen.append(_best_apart(scores, x, chosen))
        for covariance, noise in zip(covariances, noises, strict=True):
            _learn(covariance, chosen[-1], noise)
    return chosen


def _error_ratio(blend: BlendPosterior, x: Tensor) -> Tensor:
    """A nearly stationary kernel's variance alone would only fill the space evenly."""
    ratios = (member.error_ratio(x) for member in blend.members.values())
    return next((ratio + 0.02 for ratio in ratios if ratio is not None), torch.ones_like(x[:, 0]))
