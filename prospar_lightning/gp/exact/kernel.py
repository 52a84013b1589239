"""The exact GP's covariance function, and the priors on its hyperparameters.

`likelihood.py` and `search.py` fit an `ExactKernel` to `Points`, and `auto/members/exact` predicts with it.
In the shapes below, n is the number of points and d the number of embedded inputs: the numeric inputs,
followed by the coordinates that `Embedding` gives to the levels of each categorical input.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from prospar_lightning.gp import splines
from prospar_lightning.gp.embedding import Embedding
from prospar_lightning.gp.kernels import BUILT_IN
from prospar_lightning.gp.scaling import Float64Module
from prospar_lightning.gp.tensors import squared_distances

# This share of a point's prior variance is added to the diagonal of the covariance. With less, rounding error
# would decide whether the matrix factorises.
JITTER = 1e-12
# The spline that warps an input has this many intervals.
INTERVALS = 64
# The prior standard deviations, on a log scale, of how the slope of the input warp, the amplitude and the
# noise vary over the inputs.
WARP_STD = 0.5
AMPLITUDE_STD = 0.6
NOISE_STD = 1.2
# The prior standard deviation of the change in log amplitude over one standard deviation of a switch.
# `ExactKernel` says what a switch is.
SWITCH_STD = 0.2
# The precisions of the normal priors on the hyperparameters.
LENGTHSCALE_PRECISION = 0.1  # of the log length-scales about their mean
NOISE_PRECISION = 0.003  # of the log noise variances
SCALE_PRECISION = 0.03  # of the other logarithms
# On a grid, the likelihood gains from a length-scale so short that an input's levels become independent, and
# no row lies between the levels to contradict it. To discourage that, this share of the variance that the
# kernel leaves between levels counts as noise.
LEVEL_NOISE_SHARE = 0.02


class Points(NamedTuple):
    """Standardised training data, in which all rows with the same inputs are merged into one point."""

    x: Tensor  # (n, inputs), before the embedding
    y: Tensor  # (n,), the rows' mean target. For prediction alone it may be (n, t), for t targets
    known: Tensor  # (n,), the mean of the rows' known noise variances
    repeats: Tensor  # (n,), the rows' total weight
    replicates: Tensor  # (n,), the number of rows less one
    scatter: Tensor  # (n,), the weighted sum of the squared distances of the rows' targets from their mean
    covariates: Tensor  # (n, r), on which y depends linearly, with slopes of prior variance 1

    @classmethod
    def plain(cls, x: Tensor, y: Tensor) -> "Points":
        """Return one point for each row, with a weight of 1, no known noise and no covariates."""
        zeros = torch.zeros_like(x[:, 0])
        return cls(x, y, known=zeros, repeats=zeros + 1, replicates=zeros, scatter=zeros, covariates=x[:, :0])

    def pick(self, rows: Tensor | slice) -> "Points":
        """Return the points that `rows` selects, which may be positions, a mask or a slice."""
        return type(self)(*(column[rows] for column in self))


class Local(NamedTuple):
    """The values at each of n points from which the kernel builds covariances. See `ExactKernel.local`."""

    x: Tensor  # (n, d), the embedded inputs
    scaled: Tensor  # (kernels, n, d), the same after warping and division by each kernel's length-scales
    amplitude: Tensor  # (kernels, n), the prior standard deviation of each kernel's term
    noise: Tensor  # (n,), the noise variance of one row of weight 1, without any known noise
    levels: Tensor  # (n, categorical inputs), the position of the point's level in each


class ExactKernel(Float64Module):
    """The exact GP's covariance: a constant, a linear trend, and a sum of stationary kernels.

    Each kernel of the sum has its own variance and a length-scale per input. A categorical input enters by
    its levels' coordinates, and by a random intercept for each level.

    A *switch* is an input with two values, or a coordinate of a categorical input. Along a switch the
    amplitude, the noise and the trend's slopes may change, so the response at one level can be a multiple of
    that at another, plus a plane.

    Args:
        categories: For each input, its number of levels, or 0 if it is numeric.
        kernels: The names of the built-in kernels to sum.
        waves: The number of cosine basis functions per input. If it is not 0, each input is warped (as in
            Snoek et al. 2014), and the log amplitude and the log noise are sums of one curve per input. The
            curves and the warps' log slopes are cosine series with the prior of a random walk.
    """

    span: Tensor  # (2, d), the least and the greatest value of each input
    gap: Tensor  # (d,), the distance between the levels of each stepped input, and 0 for other inputs
    switch: Tensor  # (d,), 1 for each switch and otherwise 0

    def __init__(self, categories: list[int], kernels: list[str], waves: int) -> None:
        super().__init__()
        self.kernels = kernels
        self.waves = waves  # the size of the cosine basis of each input
        self.embedding = Embedding(categories)
        self.correlations = [BUILT_IN[name]() for name in kernels]
        inputs = self.embedding.width

        def parameter(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.zeros(shape, dtype=torch.float64), requires_grad=False)

        self.log_lengthscale = parameter(len(kernels), inputs)
        # The log variances of each kernel, of the noise, of the trend's slopes and of the random intercepts.
        self.log_variance = parameter(len(kernels))
        self.log_noise = parameter()
        self.log_trend = parameter()
        self.log_intercept = parameter(len(self.embedding.categorical))
        # How the log amplitude, the trend's slopes and the noise change along the switches.
        self.switch_gain = parameter(inputs)
        self.log_switch_trend = parameter()
        self.log_switch_noise = parameter(inputs)
        # The coefficients on the cosine basis of the warps' log slopes, the log amplitude and the log noise.
        self.warp = parameter(inputs, waves)
        self.amplitude_field = parameter(inputs, waves)
        self.noise_field = parameter(inputs, waves)
        self.register_buffer("span", torch.tensor([[-1.0], [1.0]], dtype=torch.float64).repeat(1, inputs))
        for name in ("gap", "switch"):
            self.register_buffer(name, torch.zeros(inputs, dtype=torch.float64))

    def local(self, x: Tensor) -> Local:
        """Embed and warp the standardised inputs x (n, inputs), and find the amplitudes and noise there."""
        levels = torch.cat([x[:, :0], *(x[:, i, None] for i in self.embedding.categorical)], dim=1)
        x = self.embedding(x)
        warped = x
        log_noise = self.log_noise.expand(x.shape[0])
        log_amplitude = self.switches(x) @ self.switch_gain
        if self.waves:
            warped = self.warped(x)[:, :, 0]
            basis = self.field_basis(x)
            log_amplitude = log_amplitude + basis @ self.amplitude_field.flatten() * AMPLITUDE_STD
            log_noise = log_noise + basis @ self.noise_field.flatten() * NOISE_STD
        amplitude = (log_amplitude + self.log_variance[:, None] / 2).exp()
        noise = log_noise.exp() + self.switch_noises(x).sum(1)
        # A traced graph cannot branch on a tensor's values, so it includes this term even where it is zero.
        if torch.compiler.is_compiling() or self.gap.any():
            noise = noise + LEVEL_NOISE_SHARE * self._variance_between_levels() @ amplitude.square()
        return Local(x, warped * (-self.log_lengthscale).exp()[:, None], amplitude, noise, levels)

    def switches(self, x: Tensor) -> Tensor:
        """Return the embedded inputs x (n, d) times `SWITCH_STD`, with zeros for those that are no switch.

        They are clamped to their range first.
        """
        return SWITCH_STD * x.clamp(*self.span) * self.switch

    def switch_noises(self, x: Tensor) -> Tensor:
        """Return the noise variance (n, d) that each switch adds where it is positive, at embedded inputs.

        The flag that marks an empty cell is a switch, and the unknown value of that cell acts as noise.
        """
        return self.switches(x).relu() * self.log_switch_noise.exp()

    def _to_unit_interval(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return embedded inputs (n, d) rescaled so that their range is [0, 1], and its former width (d,)."""
        low, high = self.span
        width = (high - low).clamp(min=1e-6)
        return (x - low) / width, width

    def _cosines(self, unit: Tensor) -> Tensor:
        """Return cos(π k u) / k for k = 1, …, `waves` along a new last axis, at the values u in `unit`.

        With standard normal coefficients, the factor 1 / k gives their sum the spectrum of a random walk.
        """
        order = torch.arange(1, self.waves + 1, device=unit.device, dtype=unit.dtype)
        return (math.pi * unit[..., None] * order).cos() / order

    def field_basis(self, x: Tensor) -> Tensor:
        """Return the cosine basis (n, d × waves) of the log amplitude and log noise, at embedded inputs."""
        unit, _ = self._to_unit_interval(x)
        return self._cosines(unit.clamp(0, 1)).flatten(1) / math.sqrt(x.shape[1])

    def warped(self, x: Tensor, derivative: bool = False) -> Tensor:
        """Pass each of the embedded inputs x (n, d) through its increasing warp, and return (n, d, 1).

        With `derivative`, return instead the derivative of each warped input by its own coefficients in
        `warp`, (n, d, waves). A warp is a spline through the running sum of its slopes, which are positive.
        """
        knots = torch.arange(INTERVALS + splines.EXTRA, device=x.device, dtype=x.dtype)
        unit, width = self._to_unit_interval(x)
        basis = WARP_STD * self._cosines((knots - 1) / INTERVALS)
        slopes = (self.warp @ basis.T).exp()[:, :, None]
        integral = (slopes * basis if derivative else slopes).cumsum(1) / INTERVALS
        return width[:, None] * splines.curves(integral - integral[:, -1:] / 2, unit)

    def _variance_between_levels(self) -> Tensor:
        """Estimate roughly the share of each kernel's variance that remains halfway between a grid's levels.

        That is its variance there given its values at the levels, over its prior variance, (kernels,).
        """
        power = self.gap.new_tensor([kernel.order or 6 for kernel in self.correlations])[:, None]
        return (0.02 * (self.gap * (-self.log_lengthscale).exp()) ** power).sum(1).tanh()

    def between(self, a: Local, b: Local) -> Tensor:
        """Return the prior covariance (n, m) of f between the n points `a` and the m points `b`."""
        slope_covariance = (
            self.log_trend.exp() + self.log_switch_trend.exp() * self.switches(a.x) @ self.switches(b.x).T
        )
        total = 1 + slope_covariance * (a.x @ b.x.T)
        for i in range(len(self.log_intercept)):
            total = total + self.log_intercept[i].exp() * (a.levels[:, i, None] == b.levels[:, i])
        for i, kernel in enumerate(self.correlations):
            rho = kernel(squared_distances(a.scaled[i], b.scaled[i]))
            total = total + rho * a.amplitude[i][:, None] * b.amplitude[i]
        return total

    def variance(self, a: Local) -> Tensor:
        """Return the prior variance (n,) of f at the points `a`, which is the diagonal of `between(a, a)`."""
        slopes = self.log_trend.exp() + self.log_switch_trend.exp() * self.switches(a.x).square().sum(1)
        return 1 + self.log_intercept.exp().sum() + slopes * a.x.square().sum(1) + a.amplitude.square().sum(0)

    def diagonal(self, local: Local, points: Points) -> Tensor:
        """Return what noise and jitter add to the diagonal of the points' covariance, (n,).

        A point's target is a mean over its rows, so its noise is divided by their total weight.
        """
        return (local.noise + points.known) / points.repeats + JITTER * self.variance(local)

    def prior_precision(self) -> dict[str, Tensor]:
        """Return the precision matrix of the zero-mean normal prior on each flattened parameter, by name.

        The switches' parameters are listed only if there is a switch. The coordinates of categorical inputs
        have no prior, because the embedding standardises them.
        """
        kernels, inputs = self.log_lengthscale.shape
        # This matrix projects the log length-scales onto their mean, which has a weaker prior than the rest.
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
