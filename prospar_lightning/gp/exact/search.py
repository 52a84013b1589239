"""Choosing an exact GP's kernel: ever richer ones are fitted, and the one with the most evidence wins."""

import copy
import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from prospar_lightning.gp.exact.kernel import ExactKernel, Points
from prospar_lightning.gp.exact.likelihood import Likelihood
from prospar_lightning.gp.scaling import Scaling
from prospar_lightning.gp.stepped_inputs import level_gaps
from prospar_lightning.optim.budget import clock

# Larger tables are cut into neighbourhoods of at most this many points, whose likelihoods are multiplied.
# That uses every row, in time that grows only linearly.
BLOCK_POINTS = 640
# Length-scales over √d, from a smooth surface to fine detail, and the noise variance to try them with.
START_LENGTHSCALES, START_NOISE = (1.0, 3.0, 0.3, 0.1, 0.03, 0.01), 0.02
LINEAR_REST = -5.0  # the log variance that a linear start leaves to the surface, and to the noise
# Minus the log prior odds that all inputs matter alike.
ISOTROPY_COST = 6.0
# A gain in log evidence that counts as strong (Kass and Raftery 1995).
STRONG_EVIDENCE = 3.0
# A fit ends after so many steps, or when the next promises less log posterior than this for each point.
STEPS, TOLERANCE = 40, 3e-4
# A step takes the cube of this in time, so richer kernels are not tried.
MOST_PARAMETERS = 700
# Of a non-stationary kernel, shared out among the inputs. More would fit few points by heart.
MOST_WAVES, POINTS_PER_WAVE = 24, 8
MOST_COORDINATES, POINTS_PER_COORDINATE = 200, 5  # the same, of all levels together


class Fitted(NamedTuple):
    kernel: ExactKernel
    isotropic: bool
    cost: float  # minus the log evidence, by Laplace's approximation (MacKay 1992)
    degrees: float  # the effective number of parameters
    hidden_noise: float  # the standard error of the noise variance: so much could pass for fine detail


def neighbourhoods(kernel: ExactKernel, points: Points) -> list[Points]:
    """Halves the points along the input that matters most, until the parts are small."""
    parts = -(-len(points.y) // BLOCK_POINTS)
    if parts == 1:
        return [points]
    x = kernel.embedding(points.x)
    widest = (x.std(0) * (-kernel.log_lengthscale[0]).exp()).argmax()
    order, cut = x[:, widest].argsort(stable=True), len(points.y) * (parts // 2) // parts
    return neighbourhoods(kernel, points.pick(order[:cut])) + neighbourhoods(kernel, points.pick(order[cut:]))


def _freedom(kernel: ExactKernel, isotropic: bool) -> tuple[list[str], Tensor, Tensor]:
    """The parameters to fit, the directions that they may move in, and their prior's precision."""
    precisions = {name: precision for name, precision in kernel.prior_precision().items() if len(precision)}
    directions = {name: torch.eye(len(precision)) for name, precision in precisions.items()}
    used = torch.eye(kernel.embedding.width)[:, kernel.embedding.in_use()]
    directions["log_lengthscale"] = torch.block_diag(
        *[used.sum(1, True) if isotropic else used] * len(kernel.kernels)
    )
    for name, table in kernel.embedding.named_parameters("embedding"):
        if table.any():
            precisions[name] = torch.zeros(table.numel(), table.numel())
            directions[name] = torch.eye(table.numel())[:, table.any(0).repeat(len(table))]
    moves, prior = (torch.block_diag(*map(Tensor.double, each.values())) for each in (directions, precisions))
    return list(precisions), moves, prior


@torch.enable_grad()
def optimized(kernel: ExactKernel, blocks: list[Points], share: float, isotropic: bool = False) -> Fitted:
    """A copy at the posterior's mode, by Levenberg and Marquardt's method, in this `share` of the time."""
    kernel = copy.deepcopy(kernel)
    names, directions, prior = _freedom(kernel, isotropic)
    parameters = [kernel.get_parameter(name).requires_grad_() for name in names]
    eye, count = torch.eye(directions.shape[1], dtype=torch.float64), sum(len(block.y) for block in blocks)
    prior_curvature = directions.T @ prior @ directions
    coordinates = prior_curvature.diagonal() == 0  # standardised, so as if they had a standard normal prior
    prior_curvature += coordinates.diag()

    def evaluate(point: Tensor, bound: float) -> tuple[float, Tensor, Tensor] | None:
        """Minus the log posterior, its gradient and the likelihood's curvature, if it is under the bound."""
        vector_to_parameters(point, parameters)
        parts = [Likelihood(kernel, block) for block in blocks]
        if not (value := sum(part.value for part in parts) + float(point @ prior @ point) / 2) < bound:
            return None
        gradient = parameters_to_vector(
            torch.autograd.grad([part.proxy() for part in parts], parameters, materialize_grads=True)
        )
        information = torch.stack([part.information(names) for part in parts]).sum(0)
        return value, (gradient + prior @ point) @ directions, directions.T @ information @ directions

    point, damping = parameters_to_vector(parameters).detach(), 1.0
    value, gradient, information = evaluate(point, math.inf) or (math.inf, 0 * eye[0], 0 * eye)
    with clock().part(share):
        for done in range(STEPS):
            curvature = information + prior_curvature
            step = -torch.linalg.solve(curvature + damping * eye, gradient)
            step = step / (step.abs().max() / 3).clamp(min=1)
            promised = -float(step @ gradient + step @ curvature @ step / 2)
            if not promised > TOLERANCE * count or clock().tick(done / STEPS) > 1:
                break
            found = evaluate(point + directions @ step, value)
            # Nielsen's (1999) rule: less damping, the better the promise was kept.
            damping *= max(1 / 3, 1 - (2 * (value - found[0]) / promised - 1) ** 3) if found else 6
            if found:
                point, (value, gradient, information) = point + directions @ step, found
    vector_to_parameters(point, parameters)
    kernel.requires_grad_(False)
    curvature = information + prior_curvature
    degrees = torch.linalg.solve(curvature, information).diagonal()
    cost = value + float(curvature.logdet() - prior_curvature.logdet() + degrees[coordinates].sum()) / 2
    # Laplace's approximation flatters a kernel with nearly as many parameters as points (Hurvich and Tsai
    # 1989).
    cost += float(degrees.sum() ** 2 / (count - degrees.sum()).clamp(min=1))
    cost += ISOTROPY_COST * (isotropic and kernel.embedding.in_use().sum().item() > 1)
    # What the rows alone say of the log noise, while all else adjusts.
    others = (
        parameters_to_vector([torch.full_like(p, p is kernel.log_noise) for p in parameters]) @ directions
        == 0
    )
    tied = information[~others][0, others]
    said = information[~others, ~others] - tied @ torch.linalg.solve(curvature[others][:, others], tied)
    return Fitted(
        kernel,
        isotropic,
        cost if math.isfinite(cost) else math.inf,
        float(degrees.sum()),
        float(kernel.log_noise.exp() / said.clamp(min=1e-300).sqrt()),
    )


def best(fits: Iterable[Fitted]) -> Fitted:
    return min(fits, key=lambda fit: fit.cost)


def smoother(matern: ExactKernel, kernels: list[str], waves: int = 0) -> ExactKernel:
    """A squared exponential, perhaps plus a smaller, rough kernel, that starts out like this Matérn."""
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
    # Long Matérn length-scales come with a large variance; the squared exponential needs neither.
    shrink, rough = matern.log_variance.relu(), torch.arange(len(kernels))
    kernel.log_lengthscale.copy_(matern.log_lengthscale - shrink / 4 + 0.6 * rough[:, None] - 0.3)
    kernel.log_variance.copy_(matern.log_variance - shrink - 2 * rough)
    kernel.log_noise.copy_(matern.log_noise.clamp(min=-14))
    return kernel


def _start(points: Points, every_x: Tensor, categories: list[int]) -> ExactKernel:
    """A Matérn 5/2 with the likeliest of a few length-scales."""
    kernel = ExactKernel(categories, ["matern52"], 0)
    embedding = kernel.embedding
    kernel.span[:, : len(embedding.numeric)] = torch.stack(every_x[:, embedding.numeric].aminmax(dim=0))
    kernel.gap[: len(embedding.numeric)] = level_gaps(every_x[:, embedding.numeric].numpy())
    inputs, block = max(1, len(embedding.numeric)), neighbourhoods(kernel, points)[0]
    kernel.log_noise.fill_(math.log(START_NOISE))
    kernel.log_trend.fill_(math.log(0.1 / inputs))
    kernel.log_switch_trend.copy_(kernel.log_trend)
    kernel.log_switch_noise.fill_(math.log(START_NOISE))
    kernel.log_intercept.fill_(math.log(0.1))
    two_valued = torch.tensor([len(every_x[:, i].unique()) == 2 for i in embedding.numeric])
    kernel.switch[: len(embedding.numeric)] = two_valued * (kernel.gap[: len(embedding.numeric)] == 0)

    def value(lengthscale: float) -> float:
        kernel.log_lengthscale.fill_(math.log(lengthscale * math.sqrt(inputs)))
        return Likelihood(kernel, block).value

    in_time = (each for i, each in enumerate(START_LENGTHSCALES) if not i or clock().tick(0) < 1)
    kernel.log_lengthscale.fill_(math.log(min(in_time, key=value) * math.sqrt(inputs)))
    return kernel


def _linear(matern: ExactKernel) -> ExactKernel:
    """Nearly ridge regression. Among correlated inputs, no path leads from gentle slopes to steep ones."""
    kernel = copy.deepcopy(matern)
    kernel.log_trend.zero_()
    kernel.log_variance.fill_(LINEAR_REST)
    kernel.log_noise.fill_(LINEAR_REST)
    return kernel


def _with_coordinates(old: ExactKernel, points: Points, every_x: Tensor) -> ExactKernel:
    kernel = copy.deepcopy(old)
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


def _size(module: torch.nn.Module) -> int:
    return sum(parameter.numel() for parameter in module.parameters())


def materns(points: Points, every_x: Tensor, categories: list[int], share: float) -> list[Fitted]:
    """With one length-scale, with one for each input, and with coordinates for the levels."""
    with clock().part(share / 10):
        kernel = _start(points, every_x, categories)
    blocks, numbers = neighbourhoods(kernel, points), len(kernel.embedding.numeric)
    fits = [optimized(kernel, blocks, share / 3, isotropic=True)]
    if 1 < numbers <= MOST_PARAMETERS:
        starts = [fits[0].kernel]
        if fits[0].kernel.log_lengthscale[0, 0] < (smooth := math.log(numbers) / 2) - 1:
            # If only a few inputs matter, one length-scale for all sees white noise, where nothing has a
            # slope.
            starts.append(kernel)
            kernel.log_lengthscale.fill_(smooth)
        fits.append(best(optimized(start, blocks, share / 3 / len(starts)) for start in starts))
    if any(categories) and _size(kernel) <= MOST_PARAMETERS:
        kernel = _with_coordinates(fits[-1].kernel, points, every_x)
        if kernel.embedding.in_use().sum() > numbers:
            fits.append(optimized(kernel, blocks, share / 3))
    return fits


def candidates(points: Points, every_x: Tensor, categories: list[int]) -> list[Fitted]:
    """The `materns`, a plane, a squared exponential, its sum with a rough kernel, and that sum warped."""
    fits = materns(points, every_x, categories, 0.3)
    matern = best(fits[1:] or fits).kernel
    fits.append(optimized(_linear(fits[0].kernel), neighbourhoods(matern, points), 0.05, isotropic=True))
    blocks, waves = neighbourhoods(matern, points), min(MOST_WAVES, len(points.y) // POINTS_PER_WAVE)
    waves, both = max(2, waves // matern.embedding.width), ["rbf", "matern32"]
    for kernels, count, share in [(["rbf"], 0, 0.1), (both, 0, 0.2), (both, waves, 0.35)]:
        kernel = smoother(matern, kernels, count)
        if _size(kernel) - _size(kernel.embedding) <= MOST_PARAMETERS and clock().tick(0) < 1:
            fits.append(optimized(kernel, blocks, share))
    if points.known.min() > 0:
        # Known noise is taken to be all there is, unless the evidence for more is strong.
        kernel, isotropic, *_ = copy.deepcopy(best(fits))
        kernel.log_noise.copy_((1e-6 * points.known.min()).log())
        told = optimized(kernel, blocks, 0.1, isotropic)
        fits.append(told._replace(cost=told.cost - STRONG_EVIDENCE))
    return fits


def input_relevance(x: Tensor, y: Tensor) -> Tensor:
    """Inverse length-scales with a mean square of 1, by a quick fit to the first of rows in random order."""
    scaling = Scaling(x.shape[1])
    scaling.fit(x, y)
    points = Points.plain(scaling.inputs(x[:BLOCK_POINTS]), scaling.targets(y[:BLOCK_POINTS]))
    relevance = (-materns(points, points.x, [0] * x.shape[1], 0.3)[-1].kernel.log_lengthscale[0]).exp()
    return relevance / relevance.square().mean().sqrt()
