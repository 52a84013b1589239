"""The exact GP's prior, and its marginal likelihood."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from prospar_lightning.gp.kernels import CUSP, correlation, squared_distances
from prospar_lightning.gp.names import KERNELS
from prospar_lightning.gp.transforms import splines
from prospar_lightning.gp.transforms.embedding import Embedding
from prospar_lightning.gp.transforms.scaling import Float64Module

# Relative to a row's prior variance. Below it, rounding decides whether the matrix factorises.
JITTER = 1e-12
INTERVALS = 64
# The prior standard deviations, in logs, of how the input warp, amplitude and noise vary over the inputs.
WARP_STD, AMPLITUDE_STD, NOISE_STD = 0.5, 0.6, 1.2
# The precisions of the priors on log length-scales about their mean, and on all logs about zero.
LENGTHSCALE_PRECISION, SCALE_PRECISION = 0.1, 0.03
# On a grid, the likelihood gains by cutting an input's levels loose from each other, and no row lies between
# them to object. So this share of the variance that it leaves between levels counts as noise.
LEVEL_NOISE_SHARE = 0.02


class Points(NamedTuple):
    """Distinct, standardised rows. Rows with the same inputs are one point."""

    x: Tensor
    y: Tensor  # their mean target
    known: Tensor  # their mean known variance
    repeats: Tensor
    scatter: Tensor  # their targets' squared distances from that mean, summed

    def pick(self, rows: Tensor | slice) -> "Points":
        return type(self)(*(column[rows] for column in self))


class Local(NamedTuple):
    """What the kernel needs of each of n rows."""

    x: Tensor  # (n, d)
    scaled: Tensor  # (kernels, n, d), warped and divided by the length-scales
    amplitude: Tensor  # (kernels, n)
    noise: Tensor  # (n,)


class ExactKernel(Float64Module):
    """A constant, a linear trend, and a sum of `kernels` with a length-scale per input each.

    With `waves`, each input is warped (as in Snoek et al. 2014), and the log amplitude and log noise are
    sums of a curve per input. Each curve has that many cosine waves, with the prior of a random walk.
    Categories enter by their levels' coordinates, which are fitted with the rest.
    """

    span: Tensor  # (2, d), the inputs' range
    gap: Tensor  # (d,), between the levels of stepped inputs

    def __init__(self, categories: list[int], kernels: list[str], waves: int) -> None:
        super().__init__()
        self.kernels, self.waves, self.embedding = kernels, waves, Embedding(categories)
        inputs = self.embedding.width

        def parameter(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.zeros(shape, dtype=torch.float64), requires_grad=False)

        self.log_lengthscale, self.log_variance = parameter(len(kernels), inputs), parameter(len(kernels))
        self.log_noise, self.log_trend = parameter(), parameter()
        self.warp, self.amplitude_field, self.noise_field = (parameter(inputs, waves) for _ in range(3))
        self.register_buffer("span", torch.tensor([[-1.0], [1.0]], dtype=torch.float64).repeat(1, inputs))
        self.register_buffer("gap", torch.zeros(inputs, dtype=torch.float64))

    def local(self, x: Tensor) -> Local:
        x = self.embedding(x)
        warped, log_amplitude, log_noise = x, torch.zeros_like(x[:, 0]), self.log_noise.expand(x.shape[0])
        if self.waves:
            low, high = self.span
            width = (high - low).clamp(min=1e-6)
            unit, order = (x - low) / width, torch.arange(1, self.waves + 1, device=x.device, dtype=x.dtype)
            knots = torch.arange(INTERVALS + splines.EXTRA, device=x.device, dtype=x.dtype)
            slopes = (
                WARP_STD * self.warp / order @ (math.pi * order[:, None] * (knots - 1) / INTERVALS).cos()
            ).exp()
            warped = width * splines.curves(slopes.cumsum(1)[:, :, None] / INTERVALS, unit)[:, :, 0]
            warped = warped - width * slopes.sum(1) / (2 * INTERVALS)
            waves = (math.pi * unit.clamp(0, 1)[:, :, None] * order).cos().div(order).flatten(1)
            log_amplitude = waves @ self.amplitude_field.flatten() * (AMPLITUDE_STD / math.sqrt(x.shape[1]))
            log_noise = log_noise + waves @ self.noise_field.flatten() * (NOISE_STD / math.sqrt(x.shape[1]))
        amplitude = (log_amplitude + self.log_variance[:, None] / 2).exp()
        noise = log_noise.exp() + LEVEL_NOISE_SHARE * self._variance_between_levels() @ amplitude.square()
        return Local(x, warped * (-self.log_lengthscale).exp()[:, None], amplitude, noise)

    def _variance_between_levels(self) -> Tensor:
        """Roughly, each kernel's variance halfway between levels given its values at them, over its own."""
        power = self.gap.new_tensor([KERNELS[kernel] or 6 for kernel in self.kernels])[:, None]
        return (0.02 * (self.gap * (-self.log_lengthscale).exp()) ** power).sum(1).tanh()

    def between(self, a: Local, b: Local) -> Tensor:
        total = 1 + self.log_trend.exp() * a.x @ b.x.T
        for i, kernel in enumerate(self.kernels):
            rho = correlation(squared_distances(a.scaled[i], b.scaled[i]), kernel)
            total = total + rho * a.amplitude[i][:, None] * b.amplitude[i]
        return total

    def variance(self, a: Local) -> Tensor:
        return 1 + self.log_trend.exp() * a.x.square().sum(1) + a.amplitude.square().sum(0)

    def diagonal(self, local: Local, points: Points) -> Tensor:
        """What noise adds to the points' covariance."""
        return (local.noise + points.known) / points.repeats + JITTER * self.variance(local)

    def penalty(self) -> Tensor:
        """Minus the log prior."""
        middle = self.log_lengthscale.mean(1, keepdim=True)
        sizes = torch.cat([middle[:, 0], self.log_variance, self.log_trend[None]])
        shapes = sum(curve.square().sum() for curve in (self.warp, self.amplitude_field, self.noise_field))
        unlike = LENGTHSCALE_PRECISION * (self.log_lengthscale - middle).square().sum()
        return (shapes + unlike + SCALE_PRECISION * sizes @ sizes) / 2

    def negative_log_marginal_likelihood(self, points: Points) -> Tensor:
        """Minus the log marginal likelihood, up to a constant; infinite if the covariance does not factorise.

        With W = (K⁻¹ − α αᵀ) / 2 held fixed, Σ W ∘ K has the same gradient (Rasmussen and Williams 2006,
        eq. 5.9). Written out as below, autograd never sees an n × n matrix, which is several times quicker.
        """
        local = self.local(points.x)
        diagonal = self.diagonal(local, points)
        with torch.no_grad():
            shapes = [
                _correlation_and_slope(z, name) for z, name in zip(local.scaled, self.kernels, strict=True)
            ]
            covariance = torch.addmm(local.x.new_ones(()), local.x * self.log_trend.exp(), local.x.T)
            for (rho, _), amplitude in zip(shapes, local.amplitude, strict=True):
                covariance.addcmul_(rho, amplitude[:, None] * amplitude)
            covariance.diagonal().add_(diagonal)
            root, failed = torch.linalg.cholesky_ex(covariance)
            if failed:
                return torch.inf * self.log_noise.new_ones(())
            alpha = torch.cholesky_solve(points.y[:, None], root)[:, 0]
            value = alpha @ points.y / 2 + root.diagonal().log().sum()
            w = torch.cholesky_inverse(root).T.addr_(alpha, alpha, beta=0.5, alpha=-0.5)
        proxy = w.diagonal() @ diagonal + self.log_trend.exp() * (local.x * (w @ local.x)).sum()
        for (rho, slope), z, amplitude in zip(shapes, local.scaled, local.amplitude, strict=True):
            with torch.no_grad():
                on_amplitude = 2 * rho.mul_(w) @ amplitude
                pulls = slope.mul_(w) @ torch.cat([amplitude[:, None], amplitude[:, None] * z], dim=1)
                on_z = 4 * amplitude[:, None] * (pulls[:, :1] * z - pulls[:, 1:])
            proxy = proxy + on_amplitude @ amplitude + (on_z * z).sum()
        each = diagonal * points.repeats
        within = ((points.repeats - 1) * each.log() + points.scatter / each).sum() / 2
        return value + (proxy - proxy.detach()) + within


def _correlation_and_slope(z: Tensor, kernel: str) -> tuple[Tensor, Tensor]:
    """ρ between all rows of z, and its derivative by the squared distance."""
    order, squares = KERNELS[kernel], squared_distances(z, z)
    if order == 0:
        rho = squares.mul_(-0.5).clamp_(-40, 0).exp_()
        return rho, rho * -0.5
    t = squares.mul_(order).clamp_(0, 1600).sqrt_()
    decay = t.neg().exp_()
    if order == 1:
        # At the cusp there is no slope, as in `correlation`.
        return decay.fill_diagonal_(1), torch.where(t < CUSP, 0, decay / (-2 * t))
    first = torch.addcmul(decay, decay, t)
    if order == 3:
        return first, decay.mul_(-1.5)
    return torch.addcmul(first, decay, t.square_(), value=1 / 3), first.mul_(-5 / 6)
