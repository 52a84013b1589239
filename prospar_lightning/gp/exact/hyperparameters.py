"""Fitting the hyperparameters of an exact GP whose structure is given, and estimating its evidence.

`search.py` calls `fit_hyperparameters` for each structure that it tries. A fit ends early when its `budget`
is spent. See `optim/budget.py`.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from prospar_lightning.gp.exact.kernel import ExactKernel, Points
from prospar_lightning.gp.exact.likelihood import Likelihood
from prospar_lightning.optim.budget import UNLIMITED, Budget

# Larger tables are cut into neighbourhoods of at most this many points, whose likelihoods are multiplied.
# That uses every row, in time that grows only linearly with their number.
BLOCK_POINTS = 640
# The negative log of the prior odds that all inputs have the same length-scale.
ISOTROPY_COST = 6.0
# The negative log of the prior odds of each term after the first.
TERM_COST = 1.0
# The negative log of the prior odds of a linear trend.
TREND_COST = 3.0
# The log of the prior odds in favour of a slow trend, as far as the rows determine its size. Few rows can
# hardly tell it from one rough term or from none, but predictions ahead and between clusters depend on it.
SLOW_TREND_CREDIT = 4.5
# A fit takes at most this many steps.
STEPS = 40
# A fit ends when the next step is predicted to raise the log posterior by less than this for each point.
TOLERANCE = 3e-4
# A fit is given up if it would lose to its rival even after this many times the gain that Newton's method
# predicts for it.
OPTIMISM = 4.0
# No more parameters than this are fitted at once, because a step's time grows with the cube of their number.
MOST_PARAMETERS = 700


class Fitted(NamedTuple):
    """A kernel with fitted hyperparameters, and what is needed to compare it with others and calibrate it."""

    kernel: ExactKernel
    start: ExactKernel  # the kernel that the fit began with
    cost: float  # the negative log evidence, by Laplace's approximation (MacKay 1992)
    degrees: float  # the effective number of parameters
    # The standard error of the noise variance. So much noise could pass for fine detail.
    noise_standard_error: float
    evaluations: int  # how often the fit evaluated the likelihood


def best(fits: Iterable[Fitted]) -> Fitted:
    """Return the fit with the most evidence."""
    return min(fits, key=lambda fit: fit.cost)


def neighbourhoods(kernel: ExactKernel, points: Points) -> list[Points]:
    """Split the training points into blocks of at most `BLOCK_POINTS` that lie close together.

    The marginal likelihood of a large table is approximated by the product of the blocks' own. The points are
    cut in two again and again, along the input in which they spread over the most length-scales of the first
    term of the kernel's sum.
    """
    parts = -(-len(points.y) // BLOCK_POINTS)
    if parts == 1:
        return [points]
    x = kernel.embedding(points.x)
    widest = (x.std(0) * kernel.terms[0].rates()).argmax()
    order = x[:, widest].argsort(stable=True)
    cut = len(points.y) * (parts // 2) // parts
    return neighbourhoods(kernel, points.pick(order[:cut])) + neighbourhoods(kernel, points.pick(order[cut:]))


def count_parameters(kernel: ExactKernel) -> int:
    """Count a kernel's hyperparameters, without the embedding of categories, which has a limit of its own."""
    return sum(each.numel() for name, each in kernel.named_parameters() if not name.startswith("embedding"))


class FreeParameters:
    """Says which of a kernel's p hyperparameters a fit may change, as q directions in their space.

    Unused coordinates of the categories' embedding have no direction, and neither have their length-scales.
    In a term of the kernel's sum that is `tied`, all length-scales move together in one direction, and in one
    that is `fixed` they do not move. The noise is not fitted if the user has declared every target exact.

    Attributes:
        names: Their names in the kernel.
        directions: The directions, as the columns of a (p, q) matrix.
        prior: The precision of their prior, (p, p).
        is_coordinate: Which directions (q,) move the coordinates of a categorical input.
        is_slow_variance: Which directions (q,) move the variance of a slow trend.
        prior_curvature: The precision of the prior along the directions, (q, q).
    """

    def __init__(self, kernel: ExactKernel, blocks: list[Points]) -> None:
        precisions = kernel.prior_precision()
        if not any(block.noisy.any() for block in blocks):
            precisions = {name: matrix for name, matrix in precisions.items() if "noise" not in name}
        if kernel.cosines and count_parameters(kernel) > MOST_PARAMETERS:
            # These have entries for each input, and keep the values that they start from. So only the
            # amplitude and the noise come to vary.
            metric = ("log_lengthscale", "warp")
            precisions = {name: matrix for name, matrix in precisions.items() if not name.endswith(metric)}
        directions = {name: torch.eye(len(matrix)) for name, matrix in precisions.items()}
        in_use = kernel.embedding.in_use()
        for i, term in enumerate(kernel.terms):
            if f"terms.{i}.log_lengthscale" in directions:
                each = torch.eye(len(in_use))[:, in_use & (term.used > 0)]
                each = each.sum(1, True) if term.tied else each
                directions[f"terms.{i}.log_lengthscale"] = each[:, :0] if term.fixed else each
        for name, table in kernel.embedding.named_parameters("embedding"):
            if table.any():
                precisions[name] = torch.zeros(table.numel(), table.numel())
                directions[name] = torch.eye(table.numel())[:, table.any(0).repeat(len(table))]

        self.names = list(precisions)
        self.directions = torch.block_diag(*map(Tensor.double, directions.values()))
        self.prior = torch.block_diag(*map(Tensor.double, precisions.values()))
        along_directions = self.directions.T @ self.prior @ self.directions
        # The categories' coordinates have no prior. They are standardised, which acts like a standard normal
        # prior.
        self.is_coordinate = along_directions.diagonal() == 0
        self.prior_curvature = along_directions + self.is_coordinate.diag()
        self._directions_of = {name: matrix.shape[1] for name, matrix in directions.items()}
        self.is_slow_variance = self.moving(
            [f"terms.{i}.log_variance" for i, term in enumerate(kernel.terms) if term.slow]
        )

    def moving(self, names: list[str]) -> Tensor:
        """Return a mask (q,) of the optimiser's q free variables that belong to the named hyperparameters."""
        return torch.tensor(
            [name in names for name, count in self._directions_of.items() for _ in range(count)]
        )


class _Evaluation(NamedTuple):
    """The negative log posterior at some hyperparameters, with its gradient and its curvature."""

    value: float
    gradient: Tensor  # (q,)
    information: Tensor  # (q, q), the curvature of the likelihood alone


@torch.enable_grad()
def fit_hyperparameters(
    start: ExactKernel,
    blocks: list[Points],
    budget: Budget = UNLIMITED,
    tolerance: float = TOLERANCE,
    rival_cost: float = math.inf,
) -> Fitted:
    """Fit a copy of a kernel to the mode of its hyperparameters' posterior, and estimate its evidence.

    The optimiser is Levenberg and Marquardt's, with the average information matrix as the curvature.

    Args:
        start: The kernel to start from. It is not changed.
        blocks: The training points, in blocks of nearby ones. The blocks' likelihoods are multiplied.
        budget: The time that the fit may take.
        tolerance: The least gain in log posterior, per point, that a further step must promise.
        rival_cost: The negative log evidence to beat. The fit ends as soon as that is out of reach.
    """
    kernel = start.changed()
    free = FreeParameters(kernel, blocks)
    parameters = [kernel.get_parameter(name).requires_grad_() for name in free.names]
    eye = torch.eye(free.directions.shape[1], dtype=torch.float64)
    num_points = sum(len(block.y) for block in blocks)

    def evaluate(theta: Tensor, bound: float) -> _Evaluation | None:
        """Return the negative log posterior and its derivatives at `theta`, or None unless below `bound`."""
        vector_to_parameters(theta, parameters)
        likelihoods = [Likelihood(kernel, block) for block in blocks]
        value = sum(each.value for each in likelihoods) + float(theta @ free.prior @ theta) / 2
        if not value < bound:
            return None
        gradient = parameters_to_vector(
            torch.autograd.grad([each.proxy() for each in likelihoods], parameters, materialize_grads=True)
        )
        information = torch.stack([each.information(free.names) for each in likelihoods]).sum(0)
        directions = free.directions
        return _Evaluation(
            value, (gradient + free.prior @ theta) @ directions, directions.T @ information @ directions
        )

    theta = parameters_to_vector(parameters).detach()
    damping = 1.0
    evaluations = 1
    now = evaluate(theta, math.inf) or _Evaluation(math.inf, 0 * eye[0], 0 * eye)
    for _ in range(STEPS):
        curvature = now.information + free.prior_curvature
        step = -torch.linalg.solve(curvature + damping * eye, now.gradient)
        step = step / (step.abs().max() / 3).clamp(min=1)  # so that no parameter moves by more than 3
        predicted_gain = -float(step @ now.gradient + step @ curvature @ step / 2)
        if not predicted_gain > tolerance * num_points or budget.is_spent():
            break
        if rival_cost < math.inf:
            newton_gain = float(now.gradient @ torch.linalg.solve(curvature, now.gradient)) / 2
            if _evidence(kernel, free, now, num_points)[0] - OPTIMISM * newton_gain > rival_cost:
                break
        improved = evaluate(theta + free.directions @ step, now.value)
        evaluations += 1
        if improved:
            # By Nielsen's (1999) rule, the more of the predicted gain came true, the less damping.
            damping *= max(1 / 3, 1 - (2 * (now.value - improved.value) / predicted_gain - 1) ** 3)
            theta = theta + free.directions @ step
            now = improved
        else:
            damping *= 6
    vector_to_parameters(theta, parameters)
    kernel.requires_grad_(False)
    cost, degrees = _evidence(kernel, free, now, num_points)
    return Fitted(
        kernel, start, cost, degrees, _noise_standard_error(kernel, free, now.information), evaluations
    )


def _evidence(kernel: ExactKernel, free: FreeParameters, at: _Evaluation, points: int) -> tuple[float, float]:
    """Return the cost by which kernel structures are compared, and the effective number of parameters.

    The cost is the negative log evidence by Laplace's approximation, plus the negative log prior of the
    kernel's structure. `at` holds the negative log posterior and its curvature at the present
    hyperparameters, and `points` is the number of training points.
    """
    curvature = at.information + free.prior_curvature
    each = torch.linalg.solve(curvature, at.information).diagonal()
    degrees = float(each.sum())
    occam_factor = float(curvature.logdet() - free.prior_curvature.logdet() + each[free.is_coordinate].sum())
    cost = at.value + occam_factor / 2
    # Laplace's approximation flatters a kernel that has nearly as many parameters as there are points, so a
    # small-sample correction is added (Hurvich and Tsai 1989).
    cost += degrees**2 / max(1, points - degrees)
    cost += TERM_COST * (len(kernel.terms) - 1) + TREND_COST * kernel.has_trend
    cost -= SLOW_TREND_CREDIT * float(each[free.is_slow_variance].sum())
    if kernel.terms[0].tied and kernel.embedding.in_use().sum() > 1:
        cost += ISOTROPY_COST
    return cost if math.isfinite(cost) else math.inf, degrees


def _noise_standard_error(kernel: ExactKernel, free: FreeParameters, information: Tensor) -> float:
    """Return the standard error of the fitted noise variance, or 0 if the noise is not fitted.

    `information` (q, q) is the likelihood's curvature in the `free` hyperparameters. The noise's own prior
    does not count. The information about the log noise, when all other parameters may adjust to it, is a
    Schur complement.
    """
    if "log_noise" not in free.names:
        return 0.0
    others = ~free.moving(["log_noise"])
    coupling = information[~others][0, others]
    curvature = information + free.prior_curvature
    lost = coupling @ torch.linalg.solve(curvature[others][:, others], coupling)
    noise_information = information[~others, ~others] - lost
    return float(kernel.log_noise.exp() / noise_information.clamp(min=1e-300).sqrt())
