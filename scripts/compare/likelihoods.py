"""Compare fits of classes, counts and heavy tails with other methods: python -m scripts.compare.likelihoods

The rivals are boosted trees and GPyTorch. Made-up surfaces are scored against their known truth, and real
tables by the log loss on test rows.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.special import expit
from sklearn import datasets
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor
from sklearn.metrics import log_loss
from sklearn.model_selection import train_test_split
from threadpoolctl import threadpool_limits

from prospar_lightning import ProSparRegressor

# The number of training rows of a made-up surface.
ROWS = 20_000
# The number of its test rows.
TEST_ROWS = 5000


class Problem(NamedTuple):
    """Training rows, the name of the likelihood that suits them, and test inputs with their right answers."""

    likelihood: str
    x: np.ndarray
    y: np.ndarray
    test_x: np.ndarray
    truth: np.ndarray  # the true mean of a made-up surface, or the test labels of a real table
    is_real: bool = False


class Prediction(NamedTuple):
    """A method's predicted means (q,) at the test inputs, and its intervals if it has any."""

    mean: np.ndarray
    interval: tuple[np.ndarray, np.ndarray] | None = None  # the ends of the 95% interval for the true mean


def latent(x: np.ndarray) -> np.ndarray:
    """Return a smooth surface (n,) of the inputs x (n, 3), which changes more quickly at one end."""
    return 1.5 * np.sin(7 * x[:, 0] ** 2) * np.cos(4 * x[:, 1]) + np.sin(5 * x[:, 2] + 2 * x[:, 0])


def made_up(name: str, seed: int) -> Problem:
    """Return labels, counts or values with outliers that are drawn around the `latent` surface."""
    rng = np.random.default_rng(seed)
    x = rng.random((ROWS + TEST_ROWS, 3))
    f = latent(x)
    if name == "classes":
        likelihood = "bernoulli"
        mean = expit(1.5 * f)
        y = rng.binomial(1, mean)
    elif name == "outliers":
        likelihood = "student_t"
        mean = f
        y = f + 0.3 * rng.standard_t(1.5, len(f))
    else:
        likelihood = "poisson"
        offset = 8 if name == "large-counts" else 0.7
        mean = np.exp(0.7 * f + offset)
        y = rng.poisson(mean)
    return Problem(likelihood, x[:ROWS], y[:ROWS].astype(float), x[ROWS:], mean[ROWS:])


def real(name: str, seed: int, folder: Path) -> Problem:
    """Return a real table with two classes: flights over 15 minutes late, or a data set of scikit-learn."""
    if name == "late-flights":
        train, test = (
            pd.read_parquet(folder / "flights" / f"{split}.parquet").to_numpy(float)
            for split in ("train", "test")
        )
        return Problem(
            "bernoulli", train[:, :-1], 1.0 * (train[:, -1] > 15), test[:, :-1], test[:, -1] > 15, True
        )
    x, labels = getattr(datasets, f"load_{name}")(return_X_y=True)
    # The digits are split into odd and even. Of three classes, the middle one is the hardest to tell apart.
    y = labels % 2 * 1.0
    x, test_x, y, test_y = train_test_split(x, y, test_size=0.3, random_state=seed, stratify=y)
    return Problem("bernoulli", x, y, test_x, test_y, True)


def ours(problem: Problem, **options: Any) -> Prediction:
    """Fit a `ProSparRegressor` with the problem's likelihood, unless `options` name another, and predict."""
    model = ProSparRegressor(**{"likelihood": problem.likelihood} | options).fit(problem.x, problem.y).model_
    return Prediction(model.predict(problem.test_x), model.interval(problem.test_x, latent=True))


def trees(problem: Problem) -> Prediction:
    """Fit boosted trees with the loss that suits the likelihood. Early stopping chooses their number."""
    settings = {"max_iter": 3000, "learning_rate": 0.05, "early_stopping": True, "n_iter_no_change": 30}
    if problem.likelihood == "bernoulli":
        classifier = HistGradientBoostingClassifier(**settings, random_state=0).fit(problem.x, problem.y)
        return Prediction(classifier.predict_proba(problem.test_x)[:, 1])
    loss = "poisson" if problem.likelihood == "poisson" else "absolute_error"
    regressor = HistGradientBoostingRegressor(loss=loss, **settings, random_state=0)
    return Prediction(regressor.fit(problem.x, problem.y).predict(problem.test_x))


def svgp(problem: Problem, inducing: int = 256, steps: int = 1500) -> Prediction:
    """Fit GPyTorch's sparse variational GP (Hensman et al. 2015), with natural gradients, and predict."""
    import gpytorch

    class Counts(gpytorch.likelihoods._OneDimensionalLikelihood):
        """A Poisson likelihood with the rate exp(f)."""

        def forward(self, f: torch.Tensor, **_: Any) -> Any:
            return torch.distributions.Poisson(f.exp())

    class Model(gpytorch.models.ApproximateGP):
        """A variational GP with a Matérn kernel, whose inducing points start at `points`."""

        def __init__(self, points: torch.Tensor) -> None:
            q = gpytorch.variational.NaturalVariationalDistribution(len(points))
            super().__init__(gpytorch.variational.VariationalStrategy(self, points, q))
            self.constant = gpytorch.means.ConstantMean()
            self.kernel = gpytorch.kernels.ScaleKernel(
                gpytorch.kernels.MaternKernel(ard_num_dims=points.shape[1])
            )

        def forward(self, x: torch.Tensor) -> Any:
            return gpytorch.distributions.MultivariateNormal(self.constant(x), self.kernel(x))

    torch.manual_seed(0)
    shift = problem.x.mean(0)
    scale = problem.x.std(0) + 1e-9
    x, test_x = (torch.tensor((each - shift) / scale) for each in (problem.x, problem.test_x))
    y = torch.tensor(problem.y)
    likelihood, link = {
        "bernoulli": (gpytorch.likelihoods.BernoulliLikelihood(), torch.special.ndtr),
        "student_t": (gpytorch.likelihoods.StudentTLikelihood(), torch.clone),
        "poisson": (Counts(), torch.exp),
    }[problem.likelihood]
    model = Model(x[torch.randperm(len(x))[:inducing]]).double()
    model.kernel.base_kernel.lengthscale = x.shape[1] ** 0.5
    model.constant.constant = y.mean().log() if problem.likelihood == "poisson" else 0.0
    bound = gpytorch.mlls.VariationalELBO(likelihood.double(), model, len(x))
    optimizers = [
        gpytorch.optim.NGD(model.variational_parameters(), len(x), lr=0.05),
        torch.optim.Adam([*model.hyperparameters(), *likelihood.parameters()], lr=0.03),
    ]
    schedules = [torch.optim.lr_scheduler.CosineAnnealingLR(each, steps) for each in optimizers]
    for _ in range(steps):
        batch = torch.randperm(len(x))[:512]
        (-bound(model(x[batch]), y[batch])).backward()
        for optimizer, schedule in zip(optimizers, schedules, strict=True):
            optimizer.step()
            optimizer.zero_grad()
            schedule.step()
    with torch.no_grad():
        blocks = [model.eval()(block) for block in test_x.split(1000)]
        mean, std = (torch.cat([getattr(f, name) for f in blocks]) for name in ("mean", "stddev"))
    # The mean of y is the link's average over 200 evenly spaced quantiles of f.
    z = torch.special.ndtri((torch.arange(200) + 0.5) / 200)[:, None]
    interval = link(mean - 1.96 * std).numpy(), link(mean + 1.96 * std).numpy()
    return Prediction(link(mean + z * std).mean(0).numpy(), interval)


METHODS: dict[str, Callable[[Problem], Prediction]] = {
    "ours": ours,
    "gaussian": lambda problem: ours(problem, likelihood="gaussian"),
    "trees": trees,
    "svgp": svgp,
}
MADE_UP = ["classes", "counts", "large-counts", "outliers"]
REAL = ["breast_cancer", "wine", "iris", "digits", "late-flights"]


def measured(method: Callable[[Problem], Prediction], problem: Problem) -> tuple[float, float, float]:
    """Return the RMSE against the truth or the log loss, the coverage of the truth, and the CPU seconds."""
    began = time.process_time()
    mean, interval = method(problem)
    seconds = time.process_time() - began
    if problem.is_real:
        return log_loss(problem.truth, mean.clip(1e-6, 1 - 1e-6)), np.nan, seconds
    lower, upper = interval or (np.nan, np.nan)
    coverage = np.mean((lower < problem.truth) & (problem.truth < upper)) if interval else np.nan
    return float(np.sqrt(np.mean((mean - problem.truth) ** 2))), float(coverage), seconds


def main() -> None:
    """Print a Markdown table of each method's scores on each table, as means over the seeds."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", nargs="+", default=MADE_UP + REAL, choices=MADE_UP + REAL)
    parser.add_argument("--methods", nargs="+", default=list(METHODS), choices=list(METHODS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[10])
    parser.add_argument("--data", type=Path, default=Path("data"), help="The folder that holds flights.")
    options = parser.parse_args()
    torch.set_num_threads(1)
    threadpool_limits(1)
    print("| table | method | RMSE or log loss | coverage | seconds |\n|---|---|--:|--:|--:|")
    for name in options.sets:
        problems = [
            made_up(name, seed) if name in MADE_UP else real(name, seed, options.data)
            for seed in options.seeds
        ]
        for method in options.methods:
            error, coverage, seconds = np.mean([measured(METHODS[method], each) for each in problems], axis=0)
            covered = "" if np.isnan(coverage) else f"{coverage:.2f}"
            print(f"| {name} | {method} | {error:.3g} | {covered} | {seconds:.0f} |", flush=True)


if __name__ == "__main__":
    main()
