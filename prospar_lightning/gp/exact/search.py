"""Maximising an exact GP's marginal likelihood."""

import copy
import math
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from prospar_lightning.gp.exact.kernel import ExactKernel, Points
from prospar_lightning.gp.exact.levels import level_gaps
from prospar_lightning.gp.transforms.scaling import Scaling
from prospar_lightning.optim.budget import clock
from prospar_lightning.optim.lbfgs import lbfgs

# Larger tables are cut into neighbourhoods of at most this many points, whose likelihoods are multiplied.
# That uses every row, in time that grows only linearly.
BLOCK_POINTS = 640
# (length-scales over √d, noise variance), for a smooth surface, a busy one, and fine detail.
STARTS = [(1.5, 0.05), (0.4, 0.01), (0.05, 0.01)]
START_EVALUATIONS = 12
LOG_LIMIT = 28.0
# If the log noise falls this far in one search, another starts from only this much below where it was.
PLUNGE, SECOND_TRY = 10.0, 2.0
WAVES = 24  # in all, shared out among the inputs


def negative_log_posterior(kernel: ExactKernel, blocks: list[Points]) -> Tensor:
    return kernel.penalty() + sum(kernel.negative_log_marginal_likelihood(block) for block in blocks)


def neighbourhoods(kernel: ExactKernel, points: Points) -> list[Points]:
    """Halves the points along the input that matters most, until the parts are small."""
    parts = -(-len(points.y) // BLOCK_POINTS)
    if parts == 1:
        return [points]
    x = kernel.embedding(points.x)
    widest = (x.std(0) * (-kernel.log_lengthscale[0]).exp()).argmax()
    order, cut = x[:, widest].argsort(stable=True), len(points.y) * (parts // 2) // parts
    return neighbourhoods(kernel, points.pick(order[:cut])) + neighbourhoods(kernel, points.pick(order[cut:]))


def optimize(kernel: ExactKernel, blocks: list[Points], evaluations: int) -> float:
    """Move the kernel toward the posterior's mode, and return minus the log posterior there."""
    parameters, count = list(kernel.parameters()), sum(len(block.y) for block in blocks)
    least, best, calls = math.inf, parameters_to_vector(parameters).clone(), 0

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal least, best, calls
        if clock().tick((calls := calls + 1) / (evaluations + 2)) > 1 and math.isfinite(least):
            raise TimeoutError
        vector_to_parameters(torch.tensor(point), parameters)
        total = negative_log_posterior(kernel, blocks)
        gradient = parameters_to_vector(torch.autograd.grad(total, parameters, materialize_grads=True))
        if not (total.isfinite() and gradient.isfinite().all()):
            return 1e6, np.zeros_like(point)
        if total < least:
            least, best = total.item(), torch.tensor(point)
        # Scaled so that the first step, which is the gradient itself, is of a sensible size.
        return total.item() * 4 / count, gradient.numpy() * 4 / count

    kernel.requires_grad_(True)
    with torch.enable_grad(), suppress(TimeoutError):
        bounds = [(-LOG_LIMIT, LOG_LIMIT)] * len(best)
        lbfgs(objective, best.numpy(), bounds, maxfun=evaluations, ftol=1e-5, maxcor=30, maxls=8)
    kernel.requires_grad_(False)
    vector_to_parameters(best, parameters)
    return least


def refined(
    kernel: ExactKernel, points: Points, evaluations: int, share: float, refit_embedding: bool = False
) -> ExactKernel:
    """A copy, fitted further in this `share` of the time at hand.

    `refit_embedding` refits the category embedding, which would otherwise leak the held-out fold.
    """
    kernel = copy.deepcopy(kernel)
    if refit_embedding:
        kernel.embedding.fit(points.x, points.y)
    blocks, noise_before = neighbourhoods(kernel, points), float(kernel.log_noise)
    with clock().part(share):
        least = optimize(kernel, blocks, evaluations)
        if kernel.log_noise > noise_before - PLUNGE:
            return kernel
        # Once the noise is negligible, no gradient leads back, and useless inputs take its place.
        noisy = copy.deepcopy(kernel)
        noisy.log_noise.fill_(noise_before - SECOND_TRY)
        return noisy if optimize(noisy, blocks, evaluations) < least else kernel


def best_start(points: Points, everything: Points, categories: list[int], share: float) -> ExactKernel:
    """A stationary Matérn 5/2 kernel: the best of several starts, after a few steps on some `points`."""
    blank = ExactKernel(categories, ["matern52"], 0)
    embedding, inputs, tried = blank.embedding, blank.embedding.width, []
    # A coordinate along which the levels hardly differ starts with a long length-scale.
    spreads = [spread / spread.max() for spread in embedding.fit(points.x, points.y)]
    slack = -torch.cat([torch.ones(len(embedding.numeric)), *spreads]).clamp(min=0.1).log()
    blank.span.copy_(embedding.bounds(torch.stack(everything.x.aminmax(dim=0))))
    blank.gap[: len(embedding.numeric)] = level_gaps(everything.x[:, embedding.numeric].numpy())
    for lengthscale, noise in STARTS:
        kernel = copy.deepcopy(blank)
        kernel.log_lengthscale.copy_(slack + math.log(lengthscale * math.sqrt(inputs)))
        kernel.log_noise.fill_(math.log(noise))
        kernel.log_trend.fill_(math.log(0.1 / inputs))
        with clock().part(share / len(STARTS)):
            tried.append((optimize(kernel, neighbourhoods(kernel, points)[:2], START_EVALUATIONS), kernel))
    _, kernel = min(tried, key=lambda trial: trial[0])
    return kernel


def non_stationary(stationary: ExactKernel) -> ExactKernel:
    """A smooth kernel plus a rough one, free to vary over the inputs, that starts out like `stationary`."""
    inputs = stationary.span.shape[1]
    kernel = ExactKernel(stationary.embedding.categories, ["rbf", "matern32"], max(3, WAVES // inputs))
    kernel.span.copy_(stationary.span)
    kernel.gap.copy_(stationary.gap)
    kernel.embedding.load_state_dict(stationary.embedding.state_dict())
    # Long Matérn length-scales come with a large variance; the squared exponential needs neither.
    shrink = stationary.log_variance.relu()
    kernel.log_lengthscale.copy_(stationary.log_lengthscale - shrink / 4 + torch.tensor([[-0.3], [0.3]]))
    kernel.log_variance.copy_(stationary.log_variance - shrink + torch.tensor([0.0, -2.0]))
    kernel.log_noise.copy_(stationary.log_noise.clamp(min=-14))
    kernel.log_trend.copy_(stationary.log_trend)
    return kernel


def input_relevance(x: Tensor, y: Tensor) -> Tensor:
    """Inverse length-scales with a mean square of 1, by a quick fit to the first of rows in random order."""
    scaling = Scaling(x.shape[1])
    scaling.fit(x, y)
    x, y = scaling.inputs(x[:BLOCK_POINTS]), scaling.targets(y[:BLOCK_POINTS])
    points = Points(x, y, torch.zeros_like(y), torch.ones_like(y), torch.zeros_like(y))
    relevance = (-best_start(points, points, [0] * x.shape[1], 0.3).log_lengthscale[0]).exp()
    return relevance / relevance.square().mean().sqrt()
