"""A trained model, ready for use from Python."""

import copy
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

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
from prospar_lightning.errors import ProSparError, require_at_least
from prospar_lightning.gp.blend import BlendPosterior
from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.surrogate.arrays import as_rows

MAX_COVARIANCE_ROWS = 20_000


def load(path: str | Path) -> "Surrogate":
    """Open a checkpoint written by `prospar fit` or `ProSparRegressor.save`."""
    return Surrogate(read_checkpoint(path), path)


class Surrogate:
    """What `load` returns. It computes on the CPU, in float64 and in the user's units.

    X is an array (n, d) with the columns in the order of `inputs`, a single row (d,), or a data
    frame, whose columns are matched by name. `latent=True` asks about f, the noise-free surface,
    rather than about a new observation y.
    """

    def __init__(self, checkpoint: Mapping[str, Any], where: str | Path = "the checkpoint") -> None:
        model, description = restore(checkpoint, where)
        # These two serve the rest of the package, and are not part of the public interface.
        self.description: Description = description
        self.posterior: BlendPosterior = model.double().requires_grad_(False).posterior()

    @property
    def inputs(self) -> list[str]:
        return list(self.description.columns.inputs)

    @property
    def target(self) -> str:
        return self.description.columns.target

    def predict(
        self, X: Any, return_std: bool = False, *, return_cov: bool = False, latent: bool = False
    ) -> Any:
        """The mean (n,), and on request the standard deviation (n,) or the covariance (n, n)."""
        if return_std and return_cov:
            raise ProSparError("Ask for return_std or return_cov, not both.")
        x = self._rows(X)
        mean, std = np.empty(len(x)), np.empty(len(x))
        for rows, block in self._blocks(x):
            prediction = self.predictive(block, latent)
            mean[rows], std[rows] = prediction.mean, prediction.std
        if return_cov:
            return mean, self._covariance(x, mean, latent)
        return (mean, std) if return_std else mean

    def median(self, X: Any) -> np.ndarray:
        """The median (n,). It differs from the mean only for a log target, whose mean lies above it."""
        x = self._rows(X)
        median = np.empty(len(x))
        for rows, block in self._blocks(x):
            median[rows] = self.predictive(block).median
        return median

    def interval(self, X: Any, level: float = 0.95, *, latent: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends, each (n,), of the central interval with probability `level`."""
        x = self._rows(X)
        lower, upper = np.empty(len(x)), np.empty(len(x))
        for rows, block in self._blocks(x):
            lower[rows], upper[rows] = self.predictive(block, latent).interval(level)
        return lower, upper

    def gradient(self, X: Any, *, latent: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The gradients, each (n, d), of the mean and of the standard deviation."""
        x = self._rows(X)
        of_mean, of_std = np.empty(x.shape), np.empty(x.shape)
        with torch.inference_mode(False), torch.enable_grad():
            for rows, block in self._blocks(x, portable=True):
                prediction = self.predictive(block.requires_grad_(), latent)
                of_mean[rows] = torch.autograd.grad(prediction.mean.sum(), block, retain_graph=True)[0]
                of_std[rows] = torch.autograd.grad(prediction.std.sum(), block)[0]
        return of_mean, of_std

    def sample(self, X: Any, draws: int = 1, *, seed: int | None = None, latent: bool = False) -> np.ndarray:
        """Joint draws, (draws, n), in time linear in n."""
        require_at_least("draws", draws, 1)
        rng = np.random.default_rng(seed)
        # f has one value at a point, however often the point is listed.
        x, copies = np.unique(self._rows(X), axis=0, return_inverse=True)
        if not len(x):
            return np.empty((draws, 0))
        rows = torch.from_numpy(x.astype(np.float64))
        forecast = self.posterior.forecast(rows)
        surfaces = self.posterior.draws(
            rows, forecast, lambda count: torch.from_numpy(rng.standard_normal((count, draws)))
        )
        values, noise = surfaces.numpy()[copies.ravel()], forecast.moments.noise.numpy()[copies.ravel(), None]
        if not latent:
            values += np.sqrt(noise) * rng.standard_normal(values.shape)
        return (np.exp(values) if self.description.columns.log_target else values).T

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

    def save(self, path: str | Path) -> None:
        """Write a checkpoint that the command line and `load` accept."""
        write_checkpoint(self.checkpoint(), path)

    def checkpoint(self) -> dict[str, Any]:
        return finished_checkpoint(self.posterior.blend, self.description)

    def __repr__(self) -> str:
        return f"<ProSpar model of {self.target!r} from {len(self.inputs)} inputs>"

    def _rows(self, X: Any) -> np.ndarray:
        return as_rows(X, self.description.columns)

    def _blocks(self, x: np.ndarray, portable: bool = False) -> Iterator[tuple[slice, Tensor]]:
        size = self.posterior.block_rows(portable)
        for start in range(0, len(x), size):
            yield slice(start, start + size), torch.from_numpy(x[start : start + size].astype(np.float64))

    def predictive(self, x: Tensor, latent: bool = False, noise_std: Tensor | None = None) -> Predictive:
        forecast, logarithmic = self.posterior.forecast(x), self.description.columns.log_target
        return self.posterior.predictive(forecast, logarithmic, latent=latent, noise_std=noise_std)

    def _covariance(self, x: np.ndarray, mean: np.ndarray, latent: bool) -> np.ndarray:
        if len(x) > MAX_COVARIANCE_ROWS:
            raise ProSparError(
                f"A covariance of {len(x):,} rows is over the limit of {MAX_COVARIANCE_ROWS:,}. Use sample()."
            )
        rows = torch.from_numpy(x.astype(np.float64))
        forecast = self.posterior.forecast(rows)
        covariance = self.posterior.covariance(rows, forecast)
        if not latent:
            covariance.diagonal().add_(forecast.moments.noise)
        if self.description.columns.log_target:
            return np.outer(mean, mean) * covariance.expm1().numpy()
        return covariance.numpy()
