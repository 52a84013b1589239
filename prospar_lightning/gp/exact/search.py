"""Fitting an exact GP's hyperparameters, and choosing its kernel by the evidence.

`candidates` fits a series of ever richer kernels, each by `fit_hyperparameters`, and `best` picks the one
with the most evidence. `auto/members/exact` builds its model that way. The quicker `materns` also serves to
choose transforms and to find wrong rows.

A fit ends early when its `budget` is spent. See `optim/budget.py`.
"""

import copy
import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from prospar_lightning.gp.exact.kernel import ExactKernel, Points
from prospar_lightning.gp.exact.likelihood import Likelihood
from prospar_lightning.gp.stepped_inputs import level_gaps
from prospar_lightning.optim.budget import UNLIMITED, Budget

# Larger tables are cut into neighbourhoods of at most this many points, whose likelihoods are multiplied.
# That uses every row, in time that grows only linearly with their number.
BLOCK_POINTS = 640
# The first fit starts from the likeliest of these length-scales, each times √d for d numeric inputs. They
# range from a smooth surface to fine detail, and are tried with this noise variance.
START_LENGTHSCALES = (1.0, 3.0, 0.3, 0.1, 0.03, 0.01)
START_NOISE = 0.02
# The log variance that a nearly linear start gives to the Matérn term, and to the noise.
LINEAR_REST = -5.0
# The negative log of the prior odds that all inputs have the same length-scale.
ISOTROPY_COST = 6.0
# A gain in log evidence that counts as strong (Kass and Raftery 1995).
STRONG_EVIDENCE = 3.0
# A fit ends after `STEPS` steps, or when the next is predicted to raise the log posterior by less than
# `TOLERANCE` for each point.
STEPS = 40
TOLERANCE = 3e-4
# A pilot fit only has to get the length-scales about right, so it ends much sooner.
PILOT_TOLERANCE = 1e-2
# No more parameters than this are fitted at once, because a step's time grows with the cube of their number.
MOST_PARAMETERS = 700
# These have one or more entries for each input. If that makes a non-stationary kernel too large, they keep
# the values that it starts from, and only its amplitude and its noise come to vary.
_METRIC_PARAMETERS = ("log_lengthscale", "warp")
# Limits on the number of cosine basis functions of a non-stationary kernel, which the inputs share out among
# them. With more, the kernel would overfit a small table.
MOST_COSINES = 24
POINTS_PER_COSINE = 8
# The same limits on the number of coordinates, counted over all levels of all categorical inputs.
MOST_COORDINATES = 200
POINTS_PER_COORDINATE = 5


class Fitted(NamedTuple):
    """A kernel with fitted hyperparameters, and what is needed to compare it with others and calibrate it."""

    kernel: ExactKernel
    isotropic: bool  # whether all inputs were held to one length-scale
    cost: float  # the negative log evidence, by Laplace's approximation (MacKay 1992)
    degrees: float  # the effective number of parameters
    noise_standard_error: (
        float  # the standard error of the noise variance: so much noise could pass for fine detail
    )


def neighbourhoods(kernel: ExactKernel, points: Points) -> list[Points]:
    """Split the points into blocks of at most `BLOCK_POINTS` that lie close together.

    They are cut in two again and again, along the input in which they spread over the most length-scales.
    """
    parts = -(-len(points.y) // BLOCK_POINTS)
    if parts == 1:
        return [points]
    x = kernel.embedding(points.x)
    widest = (x.std(0) * (-kernel.log_lengthscale[0]).exp()).argmax()
    order = x[:, widest].argsort(stable=True)
    cut = len(points.y) * (parts // 2) // parts
    return neighbourhoods(kernel, points.pick(order[:cut])) + neighbourhoods(kernel, points.pick(order[cut:]))


def _free_parameters(kernel: ExactKernel, isotropic: bool) -> tuple[list[str], Tensor, Tensor]:
    """Return the names of the parameters to fit, the directions they may move in, and their prior precision.

    If those parameters have p entries in all, the precision is (p, p), and the directions are the columns of
    a (p, q) matrix. Coordinates that are not in use have no direction, and neither have their length-scales.
    If `isotropic`, one direction moves all length-scales of a kernel together.
    """
    precisions = {name: precision for name, precision in kernel.prior_precision().items() if len(precision)}
    directions = {name: torch.eye(len(precision)) for name, precision in precisions.items()}
    used = torch.eye(kernel.embedding.width)[:, kernel.embedding.in_use()]
    of_one_kernel = used.sum(1, True) if isotropic else used
    directions["log_lengthscale"] = torch.block_diag(*[of_one_kernel] * len(kernel.kernels))
    for name, table in kernel.embedding.named_parameters("embedding"):
        if table.any():
            precisions[name] = torch.zeros(table.numel(), table.numel())
            directions[name] = torch.eye(table.numel())[:, table.any(0).repeat(len(table))]
    if kernel.waves and _count_kernel_parameters(kernel) > MOST_PARAMETERS:
        for name in _METRIC_PARAMETERS:
            del precisions[name], directions[name]
    all_directions = torch.block_diag(*map(Tensor.double, directions.values()))
    prior = torch.block_diag(*map(Tensor.double, precisions.values()))
    return list(precisions), all_directions, prior


@torch.enable_grad()
def fit_hyperparameters(
    kernel: ExactKernel,
    blocks: list[Points],
    budget: Budget = UNLIMITED,
    isotropic: bool = False,
    tolerance: float = TOLERANCE,
) -> Fitted:
    """Fit a copy of the kernel to the mode of its hyperparameters' posterior, and estimate its evidence.

    The optimiser is Levenberg and Marquardt's, with `Likelihood.information` as the curvature.

    Args:
        kernel: The kernel to start from. It is not changed.
        blocks: The points, as `neighbourhoods` splits them. The blocks' likelihoods are multiplied.
        budget: The time that the fit may take.
        isotropic: Whether to move all length-scales together.
        tolerance: The least gain for each point that a further step must promise.
    """
    kernel = copy.deepcopy(kernel)
    names, directions, prior = _free_parameters(kernel, isotropic)
    parameters = [kernel.get_parameter(name).requires_grad_() for name in names]
    eye = torch.eye(directions.shape[1], dtype=torch.float64)
    num_points = sum(len(block.y) for block in blocks)
    prior_curvature = directions.T @ prior @ directions
    # The levels' coordinates have no prior. They are standardised, which acts like a standard normal one.
    coordinates = prior_curvature.diagonal() == 0
    prior_curvature += coordinates.diag()

    def evaluate(theta: Tensor, bound: float) -> tuple[float, Tensor, Tensor] | None:
        """Return the negative log posterior at `theta`, its gradient, and the likelihood's curvature.

        The derivatives are along the `directions`. If the value is not below `bound`, return None instead.
        """
        vector_to_parameters(theta, parameters)
        likelihoods = [Likelihood(kernel, block) for block in blocks]
        value = sum(each.value for each in likelihoods) + float(theta @ prior @ theta) / 2
        if not value < bound:
            return None
        gradient = parameters_to_vector(
            torch.autograd.grad([each.proxy() for each in likelihoods], parameters, materialize_grads=True)
        )
        information = torch.stack([each.information(names) for each in likelihoods]).sum(0)
        return value, (gradient + prior @ theta) @ directions, directions.T @ information @ directions

    theta = parameters_to_vector(parameters).detach()
    damping = 1.0
    value, gradient, information = evaluate(theta, math.inf) or (math.inf, 0 * eye[0], 0 * eye)
    for _ in range(STEPS):
        curvature = information + prior_curvature
        step = -torch.linalg.solve(curvature + damping * eye, gradient)
        step = step / (step.abs().max() / 3).clamp(min=1)  # so that no parameter moves by more than 3
        predicted_gain = -float(step @ gradient + step @ curvature @ step / 2)
        if not predicted_gain > tolerance * num_points or budget.is_spent():
            break
        improved = evaluate(theta + directions @ step, value)
        if improved:
            # By Nielsen's (1999) rule, the more of the predicted gain came true, the less damping.
            damping *= max(1 / 3, 1 - (2 * (value - improved[0]) / predicted_gain - 1) ** 3)
            theta = theta + directions @ step
            value, gradient, information = improved
        else:
            damping *= 6
    vector_to_parameters(theta, parameters)
    kernel.requires_grad_(False)

    curvature = information + prior_curvature
    degrees = torch.linalg.solve(curvature, information).diagonal()
    cost = value + float(curvature.logdet() - prior_curvature.logdet() + degrees[coordinates].sum()) / 2
    # Laplace's approximation flatters a kernel that has nearly as many parameters as there are points, so a
    # small-sample correction is added (Hurvich and Tsai 1989).
    cost += float(degrees.sum() ** 2 / (num_points - degrees.sum()).clamp(min=1))
    cost += ISOTROPY_COST * (isotropic and kernel.embedding.in_use().sum().item() > 1)

    # The information that the rows alone give about the log noise, when all other parameters may adjust to
    # it, is a Schur complement.
    is_noise = parameters_to_vector([torch.full_like(p, p is kernel.log_noise) for p in parameters])
    others = is_noise @ directions == 0
    coupling = information[~others][0, others]
    lost = coupling @ torch.linalg.solve(curvature[others][:, others], coupling)
    noise_information = information[~others, ~others] - lost
    return Fitted(
        kernel,
        isotropic,
        cost=cost if math.isfinite(cost) else math.inf,
        degrees=float(degrees.sum()),
        noise_standard_error=float(kernel.log_noise.exp() / noise_information.clamp(min=1e-300).sqrt()),
    )


def best(fits: Iterable[Fitted]) -> Fitted:
    """Return the fit with the most evidence."""
    return min(fits, key=lambda fit: fit.cost)


def smoother(matern: ExactKernel, kernels: list[str], waves: int = 0) -> ExactKernel:
    """Return a smoother kernel whose starting hyperparameters make it resemble a fitted Matérn.

    `kernels` names a squared exponential, and perhaps a rough kernel after it, which starts with a smaller
    variance. `waves` is the number of cosine basis functions per input, as in `ExactKernel`.
    """
    kernel = ExactKernel(matern.embedding.categories, kernels, waves)
    for name in (
        "span",
        "gap",
        "switch",
        "switch_gain",
        "log_trend",
        "log_switch_trend",
        "log_switch_noise",
        "log_intercept",
    ):
        getattr(kernel, name).copy_(getattr(matern, name))
    kernel.embedding.load_state_dict(matern.embedding.state_dict())
    # A Matérn imitates a smooth surface with long length-scales and a large variance. The squared exponential
    # needs neither, so both are reduced.
    shrink = matern.log_variance.relu()
    rough = torch.arange(len(kernels))  # 0 for the squared exponential, and 1 for the rough kernel
    kernel.log_lengthscale.copy_(matern.log_lengthscale - shrink / 4 + 0.6 * rough[:, None] - 0.3)
    kernel.log_variance.copy_(matern.log_variance - shrink - 2 * rough)
    kernel.log_noise.copy_(matern.log_noise.clamp(min=-14))
    return kernel


def _initial_matern(points: Points, every_x: Tensor, categories: list[int], budget: Budget) -> ExactKernel:
    """Return a Matérn 5/2 kernel to start from, with the likeliest of the `START_LENGTHSCALES`.

    The arguments are those of `materns`.
    """
    kernel = ExactKernel(categories, ["matern52"], 0)
    embedding = kernel.embedding
    kernel.span[:, : len(embedding.numeric)] = torch.stack(every_x[:, embedding.numeric].aminmax(dim=0))
    kernel.gap[: len(embedding.numeric)] = level_gaps(every_x[:, embedding.numeric].numpy())
    inputs = max(1, len(embedding.numeric))
    block = neighbourhoods(kernel, points)[0]
    kernel.log_noise.fill_(math.log(START_NOISE))
    kernel.log_trend.fill_(math.log(0.1 / inputs))
    kernel.log_switch_trend.copy_(kernel.log_trend)
    kernel.log_switch_noise.fill_(math.log(START_NOISE))
    kernel.log_intercept.fill_(math.log(0.1))
    two_valued = torch.tensor([len(every_x[:, i].unique()) == 2 for i in embedding.numeric])
    kernel.switch[: len(embedding.numeric)] = two_valued * (kernel.gap[: len(embedding.numeric)] == 0)

    def negative_log_likelihood(lengthscale: float) -> float:
        kernel.log_lengthscale.fill_(math.log(lengthscale * math.sqrt(inputs)))
        return Likelihood(kernel, block).value

    # The first length-scale is always tried, and the others only as long as time remains.
    in_time = (each for i, each in enumerate(START_LENGTHSCALES) if not i or not budget.is_spent())
    likeliest = min(in_time, key=negative_log_likelihood)
    kernel.log_lengthscale.fill_(math.log(likeliest * math.sqrt(inputs)))
    return kernel


def _nearly_linear(matern: ExactKernel) -> ExactKernel:
    """Return a copy whose linear trend dominates, so that a fit starts from nearly ridge regression.

    This needs a start of its own. Among correlated inputs, the optimiser finds no path from gentle slopes to
    steep ones.
    """
    kernel = copy.deepcopy(matern)
    kernel.log_trend.zero_()
    kernel.log_variance.fill_(LINEAR_REST)
    kernel.log_noise.fill_(LINEAR_REST)
    return kernel


def _with_coordinates(original: ExactKernel, points: Points, every_x: Tensor) -> ExactKernel:
    """Return a copy in which the levels of categorical inputs have coordinates, estimated from the points.

    Coordinates that there are too few points to fit stay at zero, which takes them out of use.
    """
    kernel = copy.deepcopy(original)
    embedding = kernel.embedding
    # A coordinate along which the levels hardly differ starts with a long length-scale.
    spreads = torch.cat([spread / spread.max() for spread in embedding.fit(points.x, points.y, every=True)])
    kernel.log_lengthscale[:, len(embedding.numeric) :] = (
        math.log(1.5 * embedding.width**0.5) - spreads.clamp(min=0.1).log()
    )
    kernel.switch[len(embedding.numeric) :] = 1
    affordable = min(MOST_COORDINATES, len(points.y) // POINTS_PER_COORDINATE) // len(embedding.tables)
    for table in embedding.tables:
        table[:, affordable // len(table) :] = 0
    kernel.span.copy_(embedding.bounds(torch.stack(every_x.aminmax(dim=0))))
    return kernel


def _count_parameters(module: torch.nn.Module) -> int:
    return sum(parameter.numel() for parameter in module.parameters())


def _count_kernel_parameters(kernel: ExactKernel) -> int:
    """Count all parameters but the coordinates of the categories, which have a limit of their own."""
    return _count_parameters(kernel) - _count_parameters(kernel.embedding)


def materns(
    points: Points,
    every_x: Tensor,
    categories: list[int],
    budget: Budget = UNLIMITED,
    tolerance: float = TOLERANCE,
) -> list[Fitted]:
    """Fit up to three Matérn 5/2 kernels, and return them from the simplest to the richest.

    The first has one length-scale, the second has one for each input, and the third also has coordinates for
    the levels of categorical inputs. The last two are skipped if they add nothing or are too large.

    Args:
        points: The points to fit to.
        every_x: The standardised inputs of all points, including any that are not fitted to. They give each
            input's range and levels.
        categories: For each input, its number of levels, or 0 if it is numeric.
        budget: The time that the fits may take.
        tolerance: As in `fit_hyperparameters`.
    """
    kernel = _initial_matern(points, every_x, categories, budget.share(0.1))
    blocks = neighbourhoods(kernel, points)
    numeric_inputs = len(kernel.embedding.numeric)
    fits = [fit_hyperparameters(kernel, blocks, budget.share(1 / 3), True, tolerance)]
    if 1 < numeric_inputs <= MOST_PARAMETERS:
        starts = [fits[0].kernel]
        smooth_log_lengthscale = math.log(numeric_inputs) / 2
        if fits[0].kernel.log_lengthscale[0, 0] < smooth_log_lengthscale - 1:
            # If only a few inputs matter, a single length-scale shrinks until the targets look like white
            # noise. The likelihood is flat there, so a start with long length-scales is tried as well.
            starts.append(kernel)
            kernel.log_lengthscale.fill_(smooth_log_lengthscale)
        fits.append(
            best(
                fit_hyperparameters(start, blocks, budget.share(1 / 3 / len(starts)), tolerance=tolerance)
                for start in starts
            )
        )
    if any(categories) and _count_parameters(kernel) <= MOST_PARAMETERS:
        kernel = _with_coordinates(fits[-1].kernel, points, every_x)
        if kernel.embedding.in_use().sum() > numeric_inputs:
            fits.append(fit_hyperparameters(kernel, blocks, budget.share(1 / 3), tolerance=tolerance))
    return fits


def candidates(
    points: Points, every_x: Tensor, categories: list[int], budget: Budget = UNLIMITED
) -> list[Fitted]:
    """Fit all the kernels that an exact GP chooses among. The arguments are those of `materns`.

    They are the `materns`, a nearly linear Matérn, a squared exponential, its sum with a Matérn 3/2, and that
    sum with warped inputs and an amplitude and noise that vary. The last three are skipped if they are too
    large or time has run out. If every point has known noise, the best is fitted again without further noise.
    """
    fits = materns(points, every_x, categories, budget.share(0.3))
    matern = best(fits[1:] or fits).kernel
    linear = _nearly_linear(fits[0].kernel)
    fits.append(
        fit_hyperparameters(linear, neighbourhoods(matern, points), budget.share(0.05), isotropic=True)
    )
    blocks = neighbourhoods(matern, points)
    total_cosines = min(MOST_COSINES, len(points.y) // POINTS_PER_COSINE)
    cosines_per_input = max(2, total_cosines // matern.embedding.width)
    both = ["rbf", "matern32"]
    for kernels, cosines, share in [(["rbf"], 0, 0.1), (both, 0, 0.2), (both, cosines_per_input, 0.35)]:
        kernel = smoother(matern, kernels, cosines)
        fields = kernel.amplitude_field.numel() + kernel.noise_field.numel()
        size = fields or _count_kernel_parameters(kernel)
        if size <= MOST_PARAMETERS and not budget.is_spent():
            fits.append(fit_hyperparameters(kernel, blocks, budget.share(share)))
    if points.known.min() > 0:
        # The known noise is taken to be all the noise there is, unless the evidence for more is strong.
        kernel, isotropic, *_ = copy.deepcopy(best(fits))
        kernel.log_noise.copy_((1e-6 * points.known.min()).log())
        known_noise_only = fit_hyperparameters(kernel, blocks, budget.share(0.1), isotropic)
        fits.append(known_noise_only._replace(cost=known_noise_only.cost - STRONG_EVIDENCE))
    return fits
