"""Rival methods from other libraries: the scalable Gaussian processes of Li and Mak's comparison.

`trial.METHODS` lists them. Each takes standardised inputs x (n, d), targets y (n,) and a seed, and returns a
`Predictor`.
"""

import numpy as np

from scripts.compare.problems import Predictor


def subset(x: np.ndarray, y: np.ndarray, rows: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return at most `rows` of the rows of x and y, chosen at random and in random order."""
    chosen = np.random.default_rng(seed).permutation(len(x))[:rows]
    return x[chosen], y[chosen]


def vecchia(x: np.ndarray, y: np.ndarray, seed: int, neighbours: int, estimation_rows: int) -> Predictor:
    """Fit GPBoost's scaled Vecchia approximation, with a Matérn 5/2 kernel.

    The parameters are estimated from a random subset of `estimation_rows` rows. Predictions use all rows.
    """
    import gpboost

    def model(coordinates: np.ndarray, neighbours: int) -> gpboost.GPModel:
        """Return an unfitted Vecchia model whose training inputs are `coordinates` (n, d)."""
        return gpboost.GPModel(
            gp_coords=coordinates,
            cov_function="matern_ard",
            cov_fct_shape=2.5,
            gp_approx="vecchia",
            num_neighbors=neighbours,
            seed=seed,
        )

    few_x, few_y = subset(x, y, estimation_rows, seed)
    pilot = model(few_x, neighbours)
    pilot.fit(y=few_y, params={"maxit": 60})
    parameters = np.asarray(pilot.get_cov_pars()).ravel()
    # Predictions use only the query points' neighbours, so one neighbour for each training row is enough.
    full = model(x, 1)
    full.set_prediction_data(
        vecchia_pred_type="order_obs_first_cond_obs_only", num_neighbors_pred=max(100, neighbours)
    )

    def predict(new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        out = full.predict(y=y, gp_coords_pred=new, cov_pars=parameters, predict_var=True)
        return out["mu"], np.sqrt(out["var"])

    return predict


def svgp(x: np.ndarray, y: np.ndarray, seed: int, steps: int = 500, inducing: int = 1024) -> Predictor:
    """Fit GPyTorch's sparse variational GP, with `inducing` inducing points and a Matérn 5/2 kernel.

    Natural gradients and a k-means start make the most of few steps.
    """
    import gpytorch
    import torch
    from sklearn.cluster import MiniBatchKMeans

    class Model(gpytorch.models.ApproximateGP):
        """A variational GP with a constant mean, whose inducing points start at `points`."""

        def __init__(self, points: torch.Tensor) -> None:
            q = gpytorch.variational.NaturalVariationalDistribution(len(points))
            super().__init__(gpytorch.variational.VariationalStrategy(self, points, q))
            self.mean = gpytorch.means.ConstantMean()
            self.kernel = gpytorch.kernels.ScaleKernel(
                gpytorch.kernels.MaternKernel(2.5, ard_num_dims=points.shape[1])
            )
            self.kernel.base_kernel.lengthscale = points.shape[1] ** 0.5 / 2

        def forward(self, rows: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
            return gpytorch.distributions.MultivariateNormal(self.mean(rows), self.kernel(rows))

    torch.manual_seed(seed)
    centres = MiniBatchKMeans(inducing, random_state=seed).fit(x).cluster_centers_
    model = Model(torch.tensor(centres).float())
    likelihood = gpytorch.likelihoods.GaussianLikelihood()
    likelihood.noise = 0.1
    elbo = gpytorch.mlls.VariationalELBO(likelihood, model, num_data=len(x))
    optimisers = [
        gpytorch.optim.NGD(model.variational_parameters(), num_data=len(x), lr=0.1),
        torch.optim.Adam([*model.hyperparameters(), *likelihood.parameters()], lr=0.04),
    ]
    decays = [torch.optim.lr_scheduler.LinearLR(o, 1.0, 0.1, steps) for o in optimisers]
    inputs = torch.tensor(x).float()
    targets = torch.tensor(y).float()
    for _ in range(steps):
        batch = torch.randint(len(x), (1024,))
        (-elbo(model(inputs[batch]), targets[batch])).backward()
        for optimiser, decay in zip(optimisers, decays, strict=True):
            optimiser.step()
            optimiser.zero_grad()
            decay.step()
    model.eval()

    @torch.no_grad()
    def predict(new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        blocks = (likelihood(model(block)) for block in torch.tensor(new).float().split(2048))
        mean, std = torch.cat([torch.stack([b.mean, b.stddev]) for b in blocks], dim=1).numpy()
        return mean, std

    return predict


def local_gp(
    x: np.ndarray, y: np.ndarray, seed: int, design_rows: int = 50, nugget: float | None = None
) -> Predictor:
    """Fit a hybrid local approximate GP (laGP), in which a global fit on 1,000 rows rescales the inputs.

    Each query point then gets a GP of its own, on `design_rows` rows that are chosen by active learning
    Cohn (ALC). Without a `nugget`, the global fit estimates one. That suits noisy rows, but on a noise-free
    function it would take the unresolved detail for noise.
    """
    from laGPy import laGP

    from scripts.compare.healed_experts import SharedKernel

    pilot = SharedKernel([subset(x, y, 1000, seed)])
    scale = pilot.lengthscales.numpy() * 2**0.5
    if nugget is None:
        nugget = float(pilot.noise / pilot.signal)
    scaled = x / scale

    def predict(new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        prior = {"start": 1.0, "mle": True, "min": 1e-3, "max": 20.0, "ab": [1.5, 0.2]}
        fits = [
            laGP(row, scaled, y, start=6, end=design_rows, d=dict(prior), g=nugget) for row in new / scale
        ]
        variance = np.ravel([fit["s2"] * fit["df"] / (fit["df"] - 2) for fit in fits])
        return np.ravel([fit["mean"] for fit in fits]), np.sqrt(variance)

    return predict


def deep_gp(x: np.ndarray, y: np.ndarray, seed: int) -> Predictor:
    """Fit dgpsi's two-layer Vecchia deep GP. It gets 1,000 rows, which is as many as it can finish."""
    import dgpsi

    dgpsi.nb_seed(seed)
    np.random.seed(seed)
    few_x, few_y = subset(x, y, 1000, seed)
    low = x.min(axis=0)
    span = np.ptp(x, axis=0)
    # This is dgpsi's default structure, with a length-scale per input and a fitted nugget in the last layer.
    hidden = [dgpsi.kernel(length=np.ones(1)) for _ in span]
    output = dgpsi.kernel(
        length=np.ones(2 * len(span)),
        scale_est=True,
        nugget=1e-2,
        nugget_est=True,
        connect=np.arange(len(span)),
    )
    model = dgpsi.dgp((few_x - low) / span, few_y[:, None], dgpsi.combine(hidden, [output]), vecchia=True)
    model.train(N=100, disable=True)
    emulator = dgpsi.emulator(model.estimate(), N=5)

    def predict(new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = emulator.predict((new - low) / span)
        return mean.ravel(), np.sqrt(variance.ravel())

    return predict
