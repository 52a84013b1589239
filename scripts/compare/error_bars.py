"""Error bars for the rival methods that have none of their own, or whose own need scaling."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import KFold

from scripts.compare.peers import subset
from scripts.compare.problems import Predictor

# The half-width of a normal distribution's 95% interval, in standard deviations.
Z95 = 1.959964
# Error bars are fitted to the errors of at least this many held-out rows, if the table has as many.
LEAST_HELD_OUT_ROWS = 2000
# One fit holds out about this many rows at most.
MOST_HELD_OUT_ROWS = 20_000
# A fitted method that maps query points (q, d) to their means (q,).
MeanPredictor = Callable[[np.ndarray], np.ndarray]


def width_for_coverage(errors: np.ndarray, std: np.ndarray) -> float:
    """Return the factor on `std` (n,) with which 95% intervals cover 95% of the held-out `errors` (n,)."""
    return float(np.quantile(np.abs(errors) / std, 0.95, method="higher")) / Z95


def error_model(features: np.ndarray, errors: np.ndarray, seed: int) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that predicts a method's standard deviations (q,) from features (q, k).

    `errors` (n,) are the method's errors on held-out rows, and `features` (n, k) are those rows' inputs and
    predictions. Boosted trees predict the size of an error. Their output alone would be far too confident at
    a few rows, so a floor is added, and the result is scaled to cover 95% of the errors. The floor and the
    scale are fitted to cross-validated sizes.
    """
    sizes = np.abs(errors) + 1e-12
    cross_validated = np.empty(len(errors))
    models = []
    for fitted, left_out in KFold(5, shuffle=True, random_state=seed).split(features):
        trees = HistGradientBoostingRegressor(
            loss="gamma", max_leaf_nodes=8, min_samples_leaf=50, early_stopping=True, random_state=seed
        )
        models.append(trees.fit(features[fitted], sizes[fitted]))
        cross_validated[left_out] = trees.predict(features[left_out])

    def std_of(size: np.ndarray, logs: np.ndarray) -> np.ndarray:
        """Return the standard deviations for predicted sizes, given the logs of a gain and a floor."""
        gain, floor = np.exp(logs)
        return np.hypot(gain * size, floor * sizes.mean())

    def negative_log_density(logs: np.ndarray) -> float:
        std = std_of(cross_validated, logs)
        return float(np.mean(np.log(std) + (errors / std) ** 2 / 2))

    best = minimize(negative_log_density, np.array([0.0, -1.0]), method="Nelder-Mead").x
    width = width_for_coverage(errors, std_of(cross_validated, best))
    return lambda new: width * std_of(np.mean([trees.predict(new) for trees in models], axis=0), best)


def with_error_bars(
    fit: Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], MeanPredictor],
    x: np.ndarray,
    y: np.ndarray,
    seed: int,
) -> Predictor:
    """Fit a method that predicts only means to x (n, d) and y (n,), and return a predictor with error bars.

    `fit` takes the inputs and targets of the training rows, and then those of a held-out tenth. A tenth of a
    small table gives too few errors to fit error bars to. The method is then fitted again with other tenths
    held out, and the predictions of those fits are averaged.
    """
    x, y = subset(x, y, len(x), seed)
    folds = max(10, len(x) // MOST_HELD_OUT_ROWS)
    fits = []
    held_out_means = np.empty(0)
    for fitted, held in KFold(folds).split(x):
        fits.append(fit(x[fitted], y[fitted], x[held], y[held]))
        held_out_means = np.append(held_out_means, fits[-1](x[held]))
        if len(held_out_means) >= LEAST_HELD_OUT_ROWS:
            break
    # The folds are consecutive, so the held-out rows are the table's first ones.
    rows = len(held_out_means)
    predict_std = error_model(np.column_stack([x[:rows], held_out_means]), held_out_means - y[:rows], seed)

    def predict(new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = np.mean([predict_mean(new) for predict_mean in fits], axis=0, dtype=np.float64)
        return mean, predict_std(np.column_stack([new, mean]))

    return predict
