"""The healed product of experts (Cohen, Mbuvha, Marwala and Deisenroth, 2020), a rival in `trial.METHODS`."""

import numpy as np
import torch
from sklearn.cluster import KMeans

from scripts.compare.problems import Predictor


class ExactGPs:
    """One exact squared-exponential GP per group of rows, each with its own fitted parameters.

    A GP's parameters, `logs` (d + 2,), are the logarithms of its signal variance, its noise variance and its
    length-scales.
    """

    def __init__(self, xs: list[np.ndarray], ys: list[np.ndarray]) -> None:
        self.groups = [(torch.tensor(x), torch.tensor(y)) for x, y in zip(xs, ys, strict=True)]
        self.logs = [self._fit(x, y) for x, y in self.groups]
        self.lengthscales = [logs[2:].exp().numpy() for logs in self.logs]
        self.noise_ratio = [float((logs[1] - logs[0]).exp()) for logs in self.logs]

    @staticmethod
    def _kernel(logs: torch.Tensor, a: torch.Tensor, b: torch.Tensor) -> torch.Tensor:
        """Return the covariances (n, m) between the points a (n, d) and b (m, d)."""
        # The points are centred and the length-scales bounded. Otherwise, rounding errors in the expanded
        # squared distance would break the Cholesky factorisation.
        a, b = ((rows - a.mean(0)) / logs[2:].clamp(min=-9).exp() for rows in (a, b))
        return (logs[0] + a @ b.T - a.square().sum(1)[:, None] / 2 - b.square().sum(1) / 2).exp()

    def _factor(self, logs: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
        """Return the Cholesky factor (n, n) of the covariance of noisy observations at x (n, d)."""
        noise = logs[1].exp() + 1e-7 * logs[0].exp()
        return torch.linalg.cholesky(self._kernel(logs, x, x) + noise * torch.eye(len(x)))

    def _fit(self, x: torch.Tensor, y: torch.Tensor) -> torch.Tensor:
        """Return the log parameters (d + 2,) that maximise the marginal likelihood of x (n, d) and y (n,)."""
        spread = (x.std(0, correction=0) + 1e-2) * x.shape[1] ** 0.5 / 2
        free = torch.cat([torch.tensor([0.1, -3.0]), spread.log()]).requires_grad_()
        optimiser = torch.optim.LBFGS([free], max_iter=25, line_search_fn="strong_wolfe")

        def bounded() -> torch.Tensor:
            # The signal variance is at least 1. Experts with less variance get more weight, so one with a
            # small prior variance would dominate far from its own rows.
            return torch.cat([free[:1].clamp(0, 7), free[1:].clamp(-14, 7)])

        def loss() -> torch.Tensor:
            """Return the negative log marginal likelihood per row, and compute its gradient for L-BFGS."""
            optimiser.zero_grad()
            factor = self._factor(bounded(), x)
            white = torch.linalg.solve_triangular(factor, y[:, None], upper=False)
            value = (white.square().sum() / 2 + factor.diagonal().log().sum()) / len(x)
            value.backward()
            return value

        optimiser.step(loss)
        return bounded().detach()

    def predict(self, new: np.ndarray) -> np.ndarray:
        """Return the mean, the variance of f and the variance of y at `new` (q, d), as (3, groups, q)."""
        moments = []
        for (x, y), logs in zip(self.groups, self.logs, strict=True):
            right = torch.cat([y[:, None], self._kernel(logs, x, torch.tensor(new))], dim=1)
            white = torch.linalg.solve_triangular(self._factor(logs, x), right, upper=False)
            variance = (logs[0].exp() - white[:, 1:].square().sum(0)).clamp_min(1e-12)
            moments.append(torch.stack([white[:, 0] @ white[:, 1:], variance, variance + logs[1].exp()]))
        return torch.stack(moments, dim=1).numpy()


def healed_experts(x: np.ndarray, y: np.ndarray, seed: int, rows_per_expert: int = 500) -> Predictor:
    """Fit an exact GP to each k-means cluster of the rows, and return the predictor of their product.

    An expert's weight at a query point is the softmax of −100 times its variance of f there.
    """
    labels = KMeans(max(1, len(x) // rows_per_expert), random_state=seed).fit_predict(x)
    clusters = [labels == label for label in np.unique(labels)]
    experts = ExactGPs([x[rows] for rows in clusters], [y[rows] for rows in clusters])
    temperature = 100

    def predict(new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, latent, observed = experts.predict(new)
        weight = torch.tensor(-temperature * latent).softmax(0).numpy()
        precision = (weight / latent).sum(0)
        noise = (weight * (observed - latent)).sum(0)
        return (weight * mean / latent).sum(0) / precision, np.sqrt(1 / precision + noise)

    return predict
