"""The healed product of experts (Cohen, Mbuvha, Marwala and Deisenroth, 2020), a rival in `trial.METHODS`.

As in the authors' code, all experts share one kernel and one noise variance. That matters, because the
product trusts the expert with the least variance. With a kernel of its own, an expert whose rows are smooth
would have little variance far from them, and would overrule the experts that lie there. Unlike the authors'
kernel, this one has a length-scale for each input, as the kernels of all other rivals do.
"""

import numpy as np
import torch
from sklearn.cluster import KMeans
from torch import Tensor

from scripts.compare.problems import Predictor

# An expert's weight is the softmax of its variance times minus this. Li and Mak use the same value.
TEMPERATURE = 100
# The shared parameters are fitted to at most this many experts, which is ample for so few parameters.
FITTED_EXPERTS = 20


class SharedKernel:
    """A squared-exponential kernel and a noise variance, fitted to several groups of rows at once.

    Each group is a pair of inputs (n, d) and targets (n,). The fit maximises the sum of the groups' log
    marginal likelihoods. `logs` (d + 2,) holds the logarithms of the signal variance, the noise variance and
    the length-scales.
    """

    def __init__(self, groups: list[tuple[np.ndarray, np.ndarray]]) -> None:
        inputs = groups[0][0].shape[1]
        rows = sum(len(y) for _, y in groups)
        self.logs = torch.tensor([0.0, -3.0] + [np.log(inputs) / 2 - 1] * inputs, requires_grad=True)
        optimiser = torch.optim.LBFGS(
            [self.logs], max_iter=50, tolerance_change=1e-5, line_search_fn="strong_wolfe"
        )

        def loss() -> Tensor:
            """Return the negative log marginal likelihood per row, and compute its gradient for L-BFGS."""
            optimiser.zero_grad()
            total = torch.zeros((), dtype=torch.float64)
            for x, y in groups:
                factor = self._factor(torch.tensor(x))
                white = torch.linalg.solve_triangular(factor, torch.tensor(y)[:, None], upper=False)
                value = (white.square().sum() / 2 + factor.diagonal().log().sum()) / rows
                value.backward()
                total += value.detach()
            return total

        optimiser.step(loss)
        self.logs = self.logs.detach()

    @property
    def _values(self) -> Tensor:
        """The parameters (d + 2,), within bounds that keep a line search from breaking the factorisation."""
        return self.logs.clamp(-14, 7).exp()

    @property
    def signal(self) -> Tensor:
        return self._values[0]

    @property
    def noise(self) -> Tensor:
        return self._values[1] + 1e-7 * self.signal

    @property
    def lengthscales(self) -> Tensor:
        return self._values[2:]

    def _covariance(self, a: Tensor, b: Tensor) -> Tensor:
        """Return the covariances (n, m) between the points a (n, d) and b (m, d)."""
        # The points are centred, and the length-scales kept from becoming tiny. Otherwise, rounding errors in
        # the expanded squared distance would break the Cholesky factorisation.
        centre = a.mean(0)
        lengthscales = self.lengthscales.clamp(min=1e-4)
        a = (a - centre) / lengthscales
        b = (b - centre) / lengthscales
        return self.signal * (a @ b.T - a.square().sum(1)[:, None] / 2 - b.square().sum(1) / 2).exp()

    def _factor(self, x: Tensor) -> Tensor:
        """Return the Cholesky factor (n, n) of the covariance of noisy observations at x (n, d)."""
        return torch.linalg.cholesky(self._covariance(x, x) + self.noise * torch.eye(len(x)))

    def posterior(self, x: np.ndarray, y: np.ndarray, new: np.ndarray) -> Tensor:
        """Return the mean and the variance of f at `new` (q, d), given x (n, d) and y (n,), as (2, q)."""
        inputs = torch.tensor(x)
        right = torch.cat([torch.tensor(y)[:, None], self._covariance(inputs, torch.tensor(new))], dim=1)
        white = torch.linalg.solve_triangular(self._factor(inputs), right, upper=False)
        variance = (self.signal - white[:, 1:].square().sum(0)).clamp_min(1e-12)
        return torch.stack([white[:, 0] @ white[:, 1:], variance])


def healed_experts(x: np.ndarray, y: np.ndarray, seed: int, rows_per_expert: int = 500) -> Predictor:
    """Give each k-means cluster of the rows an exact GP, and return the predictor of their product."""
    labels = KMeans(max(1, len(x) // rows_per_expert), random_state=seed).fit_predict(x)
    order = np.random.default_rng(seed).permutation(np.unique(labels))
    groups = [(x[labels == label], y[labels == label]) for label in order]
    kernel = SharedKernel(groups[:FITTED_EXPERTS])

    def predict(new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        means, variances = torch.stack([kernel.posterior(*group, new) for group in groups], dim=1)
        precisions = (-TEMPERATURE * variances).softmax(0) / variances
        variance = 1 / precisions.sum(0)
        mean = variance * (precisions * means).sum(0)
        return mean.numpy(), (variance + kernel.noise).sqrt().numpy()

    return predict
