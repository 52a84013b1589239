"""The exact GP's prior."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from prospar_lightning.gp import splines
from prospar_lightning.gp.embedding import Embedding
from prospar_lightning.gp.kernels import BUILT_IN
from prospar_lightning.gp.scaling import Float64Module
from prospar_lightning.gp.tensors import squared_distances

# Relative to a row's prior variance. Below it, rounding decides whether the matrix factorises.
JITTER = 1e-12
INTERVALS = 64
# The prior standard deviations, in logs, of how the input warp, amplitude and noise vary over the inputs.
WARP_STD, AMPLITUDE_STD, NOISE_STD = 0.5, 0.6, 1.2
SWITCH_STD = 0.2  # the same for the amplitude, for a standard deviation along a switch
# The precisions of the priors on log length-scales about their mean, on the log noise, and on other logs.
LENGTHSCALE_PRECISION, NOISE_PRECISION, SCALE_PRECISION = 0.1, 0.003, 0.03
# On a grid, the likelihood gains by cutting an input's levels loose from each other, and no row lies between
# them to object. So this share of the variance that it leaves between levels counts as noise.
LEVEL_NOISE_SHARE = 0.02


class Points(NamedTuple):
    """Distinct, standardised rows. Rows with the same inputs are one point."""

    x: Tensor
    y: Tensor  # their mean target; for prediction alone, there may be a column for each of several
    known: Tensor  # their mean known variance
    repeats: Tensor  # their total weight
    replicates: Tensor  # their number, less one
    scatter: Tensor  # their targets' squared distances from that mean, summed by weight
    covariates: Tensor  # (n, r), on which y depends linearly, with slopes of variance 1

    @classmethod
    def plain(cls, x: Tensor, y: Tensor) -> "Points":
        """One row each, without known noise."""
        none = torch.zeros_like(x[:, 0])
        return cls(x, y, none, none + 1, none, none, x[:, :0])

    def pick(self, rows: Tensor | slice) -> "Points":
        return type(self)(*(column[rows] for column in self))


class Local(NamedTuple):
    """What the kernel needs of each of n rows."""

    x: Tensor  # (n, d)
    scaled: Tensor  # (kernels, n, d), warped and divided by the length-scales
    amplitude: Tensor  # (kernels, n)
    noise: Tensor  # (n,)
    levels: Tensor  # (n, categories), each one's position


class ExactKernel(Float64Module):
    """A constant, a linear trend, and a sum of `kernels` with a length-scale per input each.

    With `waves`, each input is warped (as in Snoek et al. 2014), and the log amplitude and log noise are
    sums of a curve per input. Each curve has that many cosine waves, with the prior of a random walk.
    Categories enter by their levels' coordinates, and by a random intercept for each level. Along a `switch`,
    the amplitude, the noise and the trend's slopes may change. So one level can be a multiple of another plus
    a plane.
    """

    span: Tensor  # (2, d), the inputs' range
    gap: Tensor  # (d,), between the levels of stepped inputs
    switch: Tensor  # (d,), 1 for inputs of two values and for levels' coordinates, and otherwise 0

    def __init__(self, categories: list[int], kernels: list[str], waves: int) -> None:
        super().__init__()
        self.kernels, self.waves, self.embedding = kernels, waves, Embedding(categories)
        self.correlations = [BUILT_IN[name]() for name in kernels]
        inputs = self.embedding.width

        def parameter(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.zeros(shape, dtype=torch.float64), requires_grad=False)

        self.log_lengthscale, self.log_variance = parameter(len(kernels), inputs), parameter(len(kernels))
        self.log_noise, self.log_trend = parameter(), parameter()
        self.log_intercept = parameter(len(self.embedding.categorical))
        self.switch_gain, self.log_switch_trend = parameter(inputs), parameter()
        self.log_switch_noise = parameter(inputs)
        self.warp, self.amplitude_field, self.noise_field = (parameter(inputs, waves) for _ in range(3))
        self.register_buffer("span", torch.tensor([[-1.0], [1.0]], dtype=torch.float64).repeat(1, inputs))
        for name in ("gap", "switch"):
            self.register_buffer(name, torch.zeros(inputs, dtype=torch.float64))

    def local(self, x: Tensor) -> Local:
        levels = torch.cat([x[:, :0], *(x[:, i, None] for i in self.embedding.categorical)], dim=1)
        x = self.embedding(x)
        warped, log_noise = x, self.log_noise.expand(x.shape[0])
        log_amplitude = self.switches(x) @ self.switch_gain
        if self.waves:
            warped, basis = self.warped(x)[:, :, 0], self.field_basis(x)
            log_amplitude = log_amplitude + basis @ self.amplitude_field.flatten() * AMPLITUDE_STD
            log_noise = log_noise + basis @ self.noise_field.flatten() * NOISE_STD
        amplitude = (log_amplitude + self.log_variance[:, None] / 2).exp()
        noise = log_noise.exp() + self.switch_noises(x).sum(1)
        if torch.compiler.is_compiling() or self.gap.any():
            noise = noise + LEVEL_NOISE_SHARE * self._variance_between_levels() @ amplitude.square()
        return Local(x, warped * (-self.log_lengthscale).exp()[:, None], amplitude, noise, levels)

    def switches(self, x: Tensor) -> Tensor:
        return SWITCH_STD * x.clamp(*self.span) * self.switch

    def switch_noises(self, x: Tensor) -> Tensor:
        """(n, d). The flag of an empty cell is a switch, and what the cell hides acts as noise."""
        return self.switches(x).relu() * self.log_switch_noise.exp()

    def _unit(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Embedded inputs as shares of their range, and that range."""
        low, high = self.span
        width = (high - low).clamp(min=1e-6)
        return (x - low) / width, width

    def _cosines(self, unit: Tensor) -> Tensor:
        order = torch.arange(1, self.waves + 1, device=unit.device, dtype=unit.dtype)
        return (math.pi * unit[..., None] * order).cos() / order

    def field_basis(self, x: Tensor) -> Tensor:
        """(n, d × waves), at embedded inputs."""
        return self._cosines(self._unit(x)[0].clamp(0, 1)).flatten(1) / math.sqrt(x.shape[1])

    def warped(self, x: Tensor, derivative: bool = False) -> Tensor:
        """Embedded inputs, (n, d, 1); or their `derivative` by each input's own waves, (n, d, waves)."""
        knots = torch.arange(INTERVALS + splines.EXTRA, device=x.device, dtype=x.dtype)
        (unit, width), basis = self._unit(x), WARP_STD * self._cosines((knots - 1) / INTERVALS)
        slopes = (self.warp @ basis.T).exp()[:, :, None]
        heights = (slopes * basis if derivative else slopes).cumsum(1) / INTERVALS
        return width[:, None] * splines.curves(heights - heights[:, -1:] / 2, unit)

    def _variance_between_levels(self) -> Tensor:
        """Roughly, each kernel's variance halfway between levels given its values at them, over its own."""
        power = self.gap.new_tensor([kernel.order or 6 for kernel in self.correlations])[:, None]
        return (0.02 * (self.gap * (-self.log_lengthscale).exp()) ** power).sum(1).tanh()

    def between(self, a: Local, b: Local) -> Tensor:
        slopes = (
            self.log_trend.exp() + self.log_switch_trend.exp() * self.switches(a.x) @ self.switches(b.x).T
        )
        total = 1 + slopes * (a.x @ b.x.T)
        for i in range(len(self.log_intercept)):
            total = total + self.log_intercept[i].exp() * (a.levels[:, i, None] == b.levels[:, i])
        for i, kernel in enumerate(self.correlations):
            rho = kernel(squared_distances(a.scaled[i], b.scaled[i]))
            total = total + rho * a.amplitude[i][:, None] * b.amplitude[i]
        return total

    def variance(self, a: Local) -> Tensor:
        slopes = self.log_trend.exp() + self.log_switch_trend.exp() * self.switches(a.x).square().sum(1)
        return 1 + self.log_intercept.exp().sum() + slopes * a.x.square().sum(1) + a.amplitude.square().sum(0)

    def diagonal(self, local: Local, points: Points) -> Tensor:
        """What noise adds to the points' covariance."""
        return (local.noise + points.known) / points.repeats + JITTER * self.variance(local)

    def prior_precision(self) -> dict[str, Tensor]:
        """Of the normal priors about zero, by parameter. Levels' coordinates are standardised instead."""
        kernels, inputs = self.log_lengthscale.shape
        mean = torch.full((inputs, inputs), 1 / inputs, dtype=torch.float64)
        lengthscales = LENGTHSCALE_PRECISION * (torch.eye(inputs) - mean) + SCALE_PRECISION / inputs * mean
        precisions = dict.fromkeys(["log_variance", "log_trend", "log_intercept"], SCALE_PRECISION)
        precisions |= {"log_noise": NOISE_PRECISION, "warp": 1, "amplitude_field": 1, "noise_field": 1}
        if self.switch.any():
            precisions |= {
                "switch_gain": 1,
                "log_switch_trend": SCALE_PRECISION,
                "log_switch_noise": NOISE_PRECISION,
            }
        return {"log_lengthscale": torch.block_diag(*[lengthscales] * kernels)} | {
            name: precision * torch.eye(self.get_parameter(name).numel(), dtype=torch.float64)
            for name, precision in precisions.items()
        }
