"""A trained model, ready for use from Python."""

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from prospar_lightning.checkpoint.description import Description
from prospar_lightning.checkpoint.storage import (
    finished_checkpoint,
    read_checkpoint,
    restore,
    write_checkpoint,
)
from prospar_lightning.data.columns import listing, matches
from prospar_lightning.errors import ProSparError, require_at_least
from prospar_lightning.gp.one_row import OneRow
from prospar_lightning.gp.outputs import ModelPosterior
from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.surrogate.arrays import as_rows, as_written
from prospar_lightning.surrogate.gradients import gradients

if TYPE_CHECKING:
    from prospar_lightning.surrogate.sensitivity import Sensitivity
    from prospar_lightning.surrogate.space import Bounds, Space

MAX_COVARIANCE_ROWS = 20_000


def load(path: str | Path) -> "Surrogate":
    """Open a checkpoint written by `prospar fit` or `ProSparRegressor.save`."""
    return Surrogate(read_checkpoint(path), path)


class Surrogate:
    """What `load` returns. It computes on the CPU, in float64 and in the user's units.

    X is an array (n, d) with the columns in the order of `inputs`, a single row (d,), or a data
    frame, whose columns are matched by name. Levels are given by name, and dates as such or as text.
    With several `targets`, every result gains a last axis for them. `latent=True` asks about f, the
    noise-free surface, rather than about a new observation y.
    """

    def __init__(self, checkpoint: Mapping[str, Any], where: str | Path = "the checkpoint") -> None:
        model, description = restore(checkpoint, where)
        self.description: Description = description
        self.posterior: ModelPosterior = model.double().requires_grad_(False).posterior()
        self._quick: OneRow | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Copies, which may get another posterior, make their own quick path."""
        return self.__dict__ | {"_quick": None}

    @property
    def inputs(self) -> list[str]:
        return list(self.description.columns.inputs)

    @property
    def target(self) -> str:
        """The first of the `targets`."""
        return self.description.columns.target

    @property
    def targets(self) -> list[str]:
        return self.description.columns.targets

    def predict(
        self,
        X: Any,
        return_std: bool = False,
        *,
        return_cov: bool = False,
        latent: bool = False,
        smooth: bool | None = None,
    ) -> Any:
        """The mean (n,), and on request the standard deviation (n,) or the covariance (n, n).

        The covariance is that of `sample` with the same `smooth`.
        """
        if return_std and return_cov:
            raise ProSparError("Ask for return_std or return_cov, not both.")
        x = self._rows(X)
        if len(x) == 1:
            mean, std = self._one_row(x, latent)
        else:
            mean, std = self.by_blocks(x, lambda found: (found.mean, found.std), latent)
        if return_cov:
            return mean, self._covariance(x, mean, latent, smooth)
        return (mean, std) if return_std else mean

    def median(self, X: Any) -> np.ndarray:
        """The median (n,). It differs from the mean only for a log target, whose mean lies above it."""
        (median,) = self.by_blocks(self._rows(X), lambda found: (found.median,))
        return median

    def interval(self, X: Any, level: float = 0.95, *, latent: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends, each (n,), of the central interval with probability `level`."""
        lower, upper = self.by_blocks(self._rows(X), lambda found: found.interval(level), latent)
        return lower, upper

    def gradient(self, X: Any, *, latent: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The gradients, each (n, d), of the mean and of the standard deviation.

        They are zero along a category, and per second along a date.
        """
        x, logarithmic = self._rows(X), self.description.columns.log_target
        of_mean, of_std = np.empty((2, *x.shape, *self._target_axis))
        for rows, block in self._blocks(x):
            of_mean[rows], of_std[rows] = gradients(self.posterior, block, logarithmic, latent)
        return of_mean, of_std

    def sample(
        self,
        X: Any,
        draws: int = 1,
        *,
        seed: int | None = None,
        latent: bool = False,
        smooth: bool | None = None,
    ) -> np.ndarray:
        """Joint draws, (draws, n), in time linear in n.

        Draws of f are smooth surfaces. With `smooth=False`, what experts leave unknown is independent from
        point to point instead. That is the default for a model fitted by release 0.1.
        """
        require_at_least("draws", draws, 1)
        rng = np.random.default_rng(seed)
        # f has one value at a point, however often the point is listed.
        x, copies = np.unique(self._rows(X).astype(np.float64), axis=0, return_inverse=True)
        if not len(x):
            return np.empty((draws, 0, *self._target_axis))
        values = self.posterior.draws(
            torch.from_numpy(x),
            torch.from_numpy(copies.ravel()),
            lambda count: torch.from_numpy(rng.standard_normal((count, draws))),
            latent,
            self._smooth_draws(smooth),
        )
        values = values.transpose(0, 1).squeeze(2)
        return (values.exp() if self.description.columns.log_target else values).numpy()

    def smooth(self, around: Any = None) -> "Surrogate":
        """A copy that uses one fixed set of experts everywhere, and so has no jumps.

        With a single point `around`, it equals this model there and stays close nearby: call it
        again as an optimiser moves. Without, it uses all experts, which is slower and less accurate.
        """
        points = None if around is None else torch.from_numpy(self._rows(around).astype(np.float64))
        if points is not None and not len(points):
            raise ProSparError("`around` has no rows. Give at least one point.")
        fixed = copy.copy(self)
        fixed.posterior = self.posterior.without_jumps(points)
        return fixed

    def sensitivity(self, bounds: "Bounds | None" = None, *, seed: int | None = 0) -> "Sensitivity":
        """The first-order and the total Sobol indices of the mean, each (d,).

        They take the inputs to be independent, and uniform over the training range or the `bounds`, as in
        `suggest`. Where inputs go together in the data, that asks the model about places it has not seen.
        """
        from prospar_lightning.surrogate.sensitivity import sobol_indices

        return sobol_indices(self.mean_at, self.space(bounds), seed)

    def suggest(
        self,
        count: int,
        goal: str = "accuracy",
        *,
        bounds: "Bounds | None" = None,
        candidates: Any = None,
        target: str | None = None,
        seed: int | None = 0,
    ) -> np.ndarray:
        """The next `count` runs, (count, d), best first. With levels or dates, the array holds objects.

        Args:
            count: How many runs. They are spread out, so that all are worth making at once.
            goal: "accuracy" reduces the model's error most. "minimize" and "maximize" balance promise
            against doubt.
            bounds: For any inputs, by name: (low, high), one value to fix it at, or a list of levels.
                Default: the training range.
            candidates: Rows to choose from, in place of bounds.
            target: Which of several targets counts. Default for "accuracy": all.
            seed: For the places that are considered.
        """
        from prospar_lightning.surrogate import design

        wish, rng = design.Wish(count, goal), np.random.default_rng(seed)
        posterior = self.for_goal(goal, target).posterior
        if candidates is None:
            pool = design.pool_in(self.space(bounds), posterior, wish, rng)
        elif bounds:
            raise ProSparError("Give bounds or candidates, not both.")
        else:
            pool, _ = design.narrowed(self._rows(candidates).astype(np.float64), posterior, wish, rng)
        x, columns = pool[design.choose(posterior, wish, pool)], self.description.columns
        return (
            np.array(list(as_written(x, columns).values()), object).T
            if columns.levels or columns.dates
            else x
        )

    def save(self, path: str | Path) -> None:
        """Write a checkpoint that the command line and `load` accept."""
        write_checkpoint(self.checkpoint(), path)

    def __repr__(self) -> str:
        return f"<ProSpar model of {self.description.columns.about_targets()} from {len(self.inputs)} inputs>"

    # What follows, with `description` and `posterior`, serves the rest of the package, and is not part of the
    # public interface. Its x is numbers, with levels as their positions and dates as seconds.

    def checkpoint(self) -> dict[str, Any]:
        return finished_checkpoint(self.posterior.model, self.description)

    def only(self, target: int) -> "Surrogate":
        """A view that predicts one target. It cannot be saved."""
        about, view = self.description, copy.copy(self)
        one = slice(target, target + 1)
        columns = about.columns.with_outputs(about.columns.targets[one], about.columns.noises[one])
        view.description = replace(about, columns=columns, baselines=about.baselines[one])
        view.posterior = self.posterior.only(target)
        return view

    def for_goal(self, goal: str, target: str | None) -> "Surrogate":
        if target is None and (goal == "accuracy" or len(self.targets) == 1):
            return self
        if not (found := matches(target or "", self.targets)):
            raise ProSparError(
                f"Name the target to {goal.replace('accuracy', 'learn')}, one of: {listing(self.targets)}."
            )
        return self.only(found[0])

    def space(self, bounds: "Bounds | None") -> "Space":
        from prospar_lightning.surrogate.space import Space

        return Space.of(self.description, self.posterior.model.support, bounds)

    def predictive(self, x: Tensor, latent: bool = False, noise_std: Tensor | None = None) -> Predictive:
        return self.posterior.predict(x, self.description.columns.log_target, latent, noise_std)

    def mean_at(self, x: np.ndarray) -> np.ndarray:
        (mean,) = self.by_blocks(x, lambda found: (found.mean,))
        return mean

    def by_blocks(
        self, x: np.ndarray, pick: Callable[[Predictive], tuple[Tensor, ...]], latent: bool = False
    ) -> list[np.ndarray]:
        """Whatever `pick` takes from the rows' distribution, worked out a few rows at a time."""
        results: list[np.ndarray] = []
        for rows, block in self._blocks(x):
            picked = pick(self.predictive(block, latent))
            results = results or [np.empty((len(x), *self._target_axis)) for _ in picked]
            for result, values in zip(results, picked, strict=True):
                result[rows] = values
        return results

    @property
    def _target_axis(self) -> tuple[int, ...]:
        return (len(self.targets),) if len(self.targets) > 1 else ()

    def _one_row(self, x: np.ndarray, latent: bool) -> tuple[np.ndarray, np.ndarray]:
        self._quick = self._quick or OneRow(self.posterior)
        mean, std = self._quick(x.astype(np.float64), self.description.columns.log_target, latent)
        return (mean[None], std[None]) if len(mean) > 1 else (mean, std)

    def _rows(self, X: Any) -> np.ndarray:
        return as_rows(X, self.description.columns)

    def _blocks(self, x: np.ndarray) -> Iterator[tuple[slice, Tensor]]:
        """At least one, which may be empty."""
        size = self.posterior.block_rows()
        for start in range(0, max(1, len(x)), size):
            yield slice(start, start + size), torch.from_numpy(x[start : start + size].astype(np.float64))

    def _smooth_draws(self, asked: bool | None) -> bool:
        return self.description.smooth_draws if asked is None else asked

    def _covariance(self, x: np.ndarray, mean: np.ndarray, latent: bool, smooth: bool | None) -> np.ndarray:
        most = int(MAX_COVARIANCE_ROWS / len(self.targets) ** 0.5)
        if len(x) > most:
            raise ProSparError(
                f"A covariance of {len(x):,} rows is over the limit of {most:,}. Use sample()."
            )
        covariance = self.posterior.covariance(
            torch.from_numpy(x.astype(np.float64)), latent, self._smooth_draws(smooth)
        ).squeeze(2)
        if self.description.columns.log_target:
            return mean[:, None] * mean * covariance.expm1().numpy()
        return covariance.numpy()
