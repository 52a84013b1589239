"""A trained model, ready for use from Python."""

import copy
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from prospar_lightning.errors import ProSparError, require_at_least
from prospar_lightning.gp import joint
from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.predictive import Predictive
from prospar_lightning.surrogate.arrays import as_rows
from prospar_lightning.training.checkpoint import (
    describe,
    finished_checkpoint,
    read_checkpoint,
    restore_model,
    write_checkpoint,
)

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
        self._description = describe(checkpoint, where)
        self._model = restore_model(checkpoint, where).double().requires_grad_(False)
        self._factors = self._model.factors()
        self._logarithmic = self._description.columns.log_target
        self._among: Tensor | None = None

    @property
    def inputs(self) -> list[str]:
        return list(self._description.columns.inputs)

    @property
    def target(self) -> str:
        return self._description.columns.target

    def predict(
        self, X: Any, return_std: bool = False, *, return_cov: bool = False, latent: bool = False
    ) -> Any:
        """The mean (n,), and on request the standard deviation (n,) or the covariance (n, n)."""
        if return_std and return_cov:
            raise ProSparError("Ask for return_std or return_cov, not both.")
        x = self._rows(X)
        mean, std = np.empty(len(x)), np.empty(len(x))
        for rows, block in self._blocks(x):
            prediction = self._predictive(block, latent)
            mean[rows], std[rows] = prediction.mean, prediction.std
        if return_cov:
            return mean, self._covariance(x, mean, latent)
        return (mean, std) if return_std else mean

    def interval(self, X: Any, level: float = 0.95, *, latent: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper ends, each (n,), of the central interval with probability `level`."""
        x = self._rows(X)
        lower, upper = np.empty(len(x)), np.empty(len(x))
        for rows, block in self._blocks(x):
            lower[rows], upper[rows] = self._predictive(block, latent).interval(level)
        return lower, upper

    def gradient(self, X: Any, *, latent: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The gradients, each (n, d), of the mean and of the standard deviation."""
        x = self._rows(X)
        of_mean, of_std = np.empty(x.shape), np.empty(x.shape)
        with torch.inference_mode(False), torch.enable_grad():
            for rows, block in self._blocks(x, portable=True):
                prediction = self._predictive(block.requires_grad_(), latent)
                of_mean[rows] = torch.autograd.grad(prediction.mean.sum(), block, retain_graph=True)[0]
                of_std[rows] = torch.autograd.grad(prediction.std.sum(), block)[0]
        return of_mean, of_std

    def sample(self, X: Any, draws: int = 1, *, seed: int | None = None, latent: bool = False) -> np.ndarray:
        """Joint draws, (draws, n), in time linear in n."""
        require_at_least("draws", draws, 1)
        rng = np.random.default_rng(seed)
        # f has one value at a point, however often the point is listed.
        x, copies = np.unique(self._rows(X), axis=0, return_inverse=True)
        white = torch.from_numpy(
            rng.standard_normal((self._model.num_experts * self._model.num_inducing, draws))
        )
        values, noise = np.empty((len(x), draws)), np.empty((len(x), 1))
        for rows, block in self._blocks(x, portable=True):
            moments = self._moments(block)
            own = moments.residual.sqrt()[:, None] * torch.from_numpy(
                rng.standard_normal((len(block), draws))
            )
            values[rows] = (
                moments.mean[:, None]
                + joint.loadings(self._model, self._factors, block, self._among) @ white
                + own
            )
            noise[rows, 0] = moments.noise.sqrt()
        values = values[copies.ravel()]
        if not latent:
            values += noise[copies.ravel()] * rng.standard_normal(values.shape)
        return (np.exp(values) if self._logarithmic else values).T

    def smooth(self, around: Any = None) -> "Surrogate":
        """A copy that uses one fixed set of experts everywhere, and so has no jumps.

        With a single point `around`, it equals this model there and stays close nearby: call it
        again as an optimiser moves. Without, it uses all experts, which is slower and less accurate.
        """
        fixed = copy.copy(self)
        fixed._among = torch.arange(self._model.num_experts)
        if around is not None:
            slots = self._model.route(
                self._model.standardized(torch.tensor(self._rows(around))), self._factors
            )[0]
            fixed._among = slots[slots >= 0].unique()
            if not len(fixed._among):
                raise ProSparError("`around` has no rows. Give at least one point.")
        return fixed

    def save(self, path: str | Path) -> None:
        """Write a checkpoint that the command line and `load` accept."""
        write_checkpoint(finished_checkpoint(self._model, self._description), path)

    def __repr__(self) -> str:
        return f"<ProSpar model of {self.target!r} from {len(self.inputs)} inputs>"

    def _rows(self, X: Any) -> np.ndarray:
        return as_rows(X, self._description.columns)

    def _blocks(self, x: np.ndarray, portable: bool = False) -> Iterator[tuple[slice, Tensor]]:
        size = self._model.block_rows(self._among, portable)
        for start in range(0, len(x), size):
            yield slice(start, start + size), torch.from_numpy(x[start : start + size].astype(np.float64))

    def _moments(self, x: Tensor) -> Moments:
        return self._model.predict(x, self._factors, self._among)

    def _predictive(self, x: Tensor, latent: bool = False, noise_std: Tensor | None = None) -> Predictive:
        return self._moments(x).predictive(self._logarithmic, latent=latent, noise_std=noise_std)

    def _covariance(self, x: np.ndarray, mean: np.ndarray, latent: bool) -> np.ndarray:
        if len(x) > MAX_COVARIANCE_ROWS:
            raise ProSparError(
                f"A covariance of {len(x):,} rows is over the limit of {MAX_COVARIANCE_ROWS:,}. Use sample()."
            )
        rows = torch.from_numpy(x.astype(np.float64))
        moments = self._moments(rows)
        covariance = joint.latent_covariance(self._model, self._factors, rows, moments.residual, self._among)
        if not latent:
            covariance.diagonal().add_(moments.noise)
        return np.outer(mean, mean) * covariance.expm1().numpy() if self._logarithmic else covariance.numpy()
