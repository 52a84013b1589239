"""The rival methods for massive tables: kriging from the nearest rows, LightGBM, Vecchia and MuyGPs.

`trial.METHODS` lists them. Each takes standardised inputs x (n, d), targets y (n,) and a seed, and gives a
`Predictor`.
"""

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from scripts.compare.error_bars import MeanPredictor, width_for_coverage, with_error_bars
from scripts.compare.peers import subset
from scripts.compare.problems import Predictor

# The number of training rows from which the Gaussian processes here predict each query point.
NEIGHBOURS = 30
# LightGBM's settings for tables with at least `LARGE_TABLE_ROWS` rows, and for smaller ones.
LARGE_TABLE_ROWS = 50_000
LARGE_TREES = {
    "num_leaves": 1023,
    "max_bin": 4095,
    "learning_rate": 0.2,
    "num_iterations": 500,
    "early_stopping_round": 20,
}
SMALL_TREES = {"num_leaves": 31, "learning_rate": 0.05, "num_iterations": 10_000, "early_stopping_round": 100}


class NeighbourKriging:
    """A predictor that kriges from each query point's nearest rows. Creating it fits it to x and y.

    The kernel is a Matérn 1/2 plus a Matérn 5/2 plus a constant, and is fitted by the leave-one-out
    likelihood. The error bars are then scaled so that 95% intervals cover 95% of leave-one-out errors. With
    `local`, each variance is also scaled by the mean square of its neighbours' whitened residuals.
    """

    def __init__(self, x: np.ndarray, y: np.ndarray, seed: int, local: bool) -> None:
        self.x = x
        self.y = y
        self.local = local
        self.width = 1.0
        self.log_scales = torch.zeros(x.shape[1], dtype=torch.float64, requires_grad=True)
        # These are the logarithms of the smooth term's length-scale relative to the rough term's, the rough
        # term's variance, the smooth term's variance, and the noise variance.
        self.logs = torch.tensor([-2.0, -1.0, -1.0, -7.0], dtype=torch.float64, requires_grad=True)
        generator = np.random.default_rng(seed)
        # The second pass searches for neighbours in the metric that the first pass fitted.
        for _ in range(2):
            self.metric = self.log_scales.detach().exp().numpy()
            self.tree = KDTree(x / self.metric, balanced_tree=False)
            optimizer = torch.optim.Adam([self.log_scales, self.logs], lr=0.15, betas=(0.8, 0.9))
            decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 150)
            for rows in generator.integers(len(x), size=(150, 256)):
                mean, variance = self._moments(x[rows], skip=1)
                loss = (variance.log() + (torch.tensor(y[rows]) - mean).square() / variance).mean()
                loss.backward()
                optimizer.step()
                optimizer.zero_grad()
                decay.step()
        rows = generator.integers(len(x), size=5000)
        mean, std = self(x[rows], skip=1)
        self.width = width_for_coverage(y[rows] - mean, std)

    def _moments(self, new: np.ndarray, skip: int) -> tuple[Tensor, Tensor]:
        """Return the mean (q,) and variance (q,) at the query points `new` (q, d).

        The `skip` nearest rows are left out, so `skip=1` at a training row gives its leave-one-out
        prediction. The query point is placed after its neighbours in the covariance matrix. The last row of
        the Cholesky factor then gives both the mean and the variance.
        """
        found = self.tree.query(new / self.metric, range(1 + skip, 1 + skip + NEIGHBOURS))[1]
        points = np.concatenate([self.x[found], new[:, None]], axis=1) - new[:, None]
        points = torch.tensor(points) / self.log_scales.exp()
        values = torch.tensor(self.y[found])
        distances = torch.cdist(points, points, compute_mode="donot_use_mm_for_euclid_dist")
        smooth_scale, rough, smooth, noise = self.logs.exp()
        t = distances / smooth_scale
        kernel = 1 + rough * (-distances).exp() + smooth * (1 + t + t**2 / 3) * (-t).exp()
        factor = torch.linalg.cholesky(kernel + (noise + 1e-9) * torch.eye(NEIGHBOURS + 1))
        local_mean = values.mean(1, keepdim=True)
        residuals = (values - local_mean)[:, :, None]
        white = torch.linalg.solve_triangular(factor[:, :-1, :-1], residuals, upper=False)
        misfit = 0.01 + white.square().mean((1, 2)) if self.local else 1
        mean = local_mean[:, 0] + (factor[:, -1, :-1] * white[:, :, 0]).sum(1)
        variance = misfit * factor[:, -1, -1] ** 2
        return mean, variance

    @torch.no_grad()
    def __call__(self, new: np.ndarray, skip: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and standard deviation (q,) at `new` (q, d), without the `skip` nearest rows."""
        blocks = [
            torch.stack(self._moments(block, skip)) for block in np.array_split(new, 1 + len(new) // 500)
        ]
        mean, variance = torch.cat(blocks, dim=1).numpy()
        return mean, self.width * np.sqrt(variance)


def lightgbm(x: np.ndarray, y: np.ndarray, seed: int) -> Predictor:
    """Fit LightGBM with early stopping. A model of its held-out errors gives the error bars.

    A large table gets large trees on fine bins, without which it could not resolve a detailed field. A
    smaller table gets many small trees at a low learning rate, which overfit less.
    """
    import lightgbm

    settings = LARGE_TREES if len(x) >= LARGE_TABLE_ROWS else SMALL_TREES

    def fit(x: np.ndarray, y: np.ndarray, x_held: np.ndarray, y_held: np.ndarray) -> MeanPredictor:
        trees = lightgbm.train(
            settings | {"objective": "l2", "min_data_in_leaf": 5, "seed": seed, "verbose": -1},
            lightgbm.Dataset(x, y),
            valid_sets=[lightgbm.Dataset(x_held, y_held)],
        )
        return trees.predict

    return with_error_bars(fit, x, y, seed)


def vecchia(x: np.ndarray, y: np.ndarray, seed: int) -> Predictor:
    """Fit GPBoost's Vecchia approximation, with the likelier of a Matérn 1/2 and a Matérn 3/2 kernel.

    The parameters are estimated from 50 patches of 200 neighbouring rows, because a random subset would hide
    the finest scale. Predictions use all rows.
    """
    import gpboost

    def model(rows: np.ndarray, shape: float, neighbours: int) -> gpboost.GPModel:
        kernel = {"cov_function": "matern_ard", "cov_fct_shape": shape}
        return gpboost.GPModel(
            gp_coords=rows, gp_approx="vecchia", num_neighbors=neighbours, seed=seed, **kernel
        )

    patches = np.unique(KDTree(x, balanced_tree=False).query(subset(x, y, 50, seed)[0], 200)[1])
    fits = {
        shape: model(x[patches], shape, 20).fit(y=y[patches], params={"maxit": 40}) for shape in (0.5, 1.5)
    }
    shape = min(fits, key=lambda shape: fits[shape].get_current_neg_log_likelihood())
    parameters = np.asarray(fits[shape].get_cov_pars()).ravel()
    # Predictions use only the query points' neighbours, so one neighbour for each training row is enough.
    full = model(x, shape, 1)
    full.set_prediction_data(vecchia_pred_type="order_obs_first_cond_obs_only", num_neighbors_pred=NEIGHBOURS)

    def predict(new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = full.predict(y=y, gp_coords_pred=new, cov_pars=parameters, predict_var=True)
        return found["mu"], np.sqrt(found["var"])

    return predict


def muygps(x: np.ndarray, y: np.ndarray, seed: int) -> Predictor:
    """Fit MuyGPs, with a nugget and a Matérn 3/2 kernel that has a length-scale per input.

    It is fitted twice. The second fit searches for neighbours in the metric that the first one found.
    """
    from MuyGPyS.examples.regress import make_regressor, regress_any
    from MuyGPyS.gp.deformation import Anisotropy, l2
    from MuyGPyS.gp.hyperparameter import AnalyticScale, Parameter, VectorParameter
    from MuyGPyS.gp.kernels import Matern
    from MuyGPyS.gp.noise import HomoscedasticNoise
    from MuyGPyS.optimize import L_BFGS_B_optimize

    np.random.seed(seed)
    scales = np.full(x.shape[1], 0.1)
    for again in (False, True):
        lengths = VectorParameter(*(Parameter(1.0, (0.01, 100.0)) for _ in scales))
        settings = {
            "kernel": Matern(smoothness=Parameter(1.5), deformation=Anisotropy(l2, length_scale=lengths)),
            "noise": HomoscedasticNoise(1e-4, (1e-8, 1.0)),
            "scale": AnalyticScale(),
        }
        model, index = make_regressor(
            x / scales,
            y,
            NEIGHBOURS,
            2000,
            opt_fn=L_BFGS_B_optimize,
            k_kwargs=settings,
            nn_kwargs={"nn_method": "exact", "algorithm": "kd_tree"},
        )
        if not again:
            scales = scales * np.ravel(model.kernel.deformation.length_scale())

    def predict(new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, variance, _ = regress_any(model, new / scales, x / scales, index, y)
        return np.ravel(mean), np.sqrt(np.ravel(variance).clip(0) + model.scale() * model.noise())

    return predict
