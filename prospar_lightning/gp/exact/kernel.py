"""The exact GP's covariance function, and the priors on its hyperparameters.

`hyperparameters.py` and `search.py` fit an `ExactKernel` to `Points`, and `auto/members/exact` predicts with
it. In the shapes below, n is the number of points and d the number of embedded inputs: the numeric inputs,
followed by the coordinates that `Embedding` gives to the categories of each categorical input.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from prospar_lightning.gp import splines
from prospar_lightning.gp.embedding import Embedding
from prospar_lightning.gp.exact.terms import SCALE_PRECISION, Term, TermShape, frozen_zeros
from prospar_lightning.gp.scaling import Float64Module
from prospar_lightning.gp.tensors import squared_distances

# This share of a point's prior variance is added to the diagonal of the covariance. With less, rounding error
# would decide whether the matrix factorises.
JITTER = 1e-12
# A log variance at this value, which is far below the jitter, switches its part off and is not fitted.
SWITCHED_OFF = -50.0
# The spline that warps an input has this many intervals.
INTERVALS = 64
# The prior standard deviation, on a log scale, of how the slope of an input's warp varies along the input.
WARP_STD = 0.5
# The prior standard deviation, on a log scale, of how the amplitude varies over the inputs.
AMPLITUDE_STD = 0.6
# The prior standard deviation, on a log scale, of how the noise variance varies over the inputs.
NOISE_STD = 1.2
# The prior standard deviation of the change in log amplitude over one standard deviation of a switch.
# `ExactKernel` says what a switch is.
SWITCH_STD = 0.2
# The precision of the normal prior on the log noise variances. `terms.py` has those of the other priors.
NOISE_PRECISION = 0.003
# On a grid, the likelihood gains from a length-scale so short that an input's levels become independent, and
# no row lies between the levels to contradict it. To discourage that, this share of the variance that the
# kernel leaves between levels counts as noise. The levels are the few values that a numeric input takes.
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
    noisy: Tensor  # (n,), 0 where the user has said that the target is exact, and otherwise 1
    group: Tensor  # (n,), a number that is equal for points that may share an offset
    device: str = "cpu"  # where the n × n matrices between the points are to be computed

    @classmethod
    def plain(cls, x: Tensor, y: Tensor) -> "Points":
        """Wrap inputs x (n, d) and targets y (n,) as training data, without merging rows with equal inputs.

        Each row has a weight of 1, and there are no known noise, covariates or groups.
        """
        zeros = torch.zeros_like(x[:, 0])
        return cls(
            x,
            y,
            known=zeros,
            repeats=zeros + 1,
            replicates=zeros,
            scatter=zeros,
            covariates=x[:, :0],
            noisy=zeros + 1,
            group=zeros.long(),
        )

    def pick(self, rows: Tensor | slice) -> "Points":
        """Return the points that `rows` selects, which may be positions, a mask or a slice."""
        *columns, device = self
        return Points._make([*(column[rows] for column in columns), device])

    def on_device(self) -> "Points":
        """Return a copy whose tensors are on the points' `device`."""
        *columns, device = self
        return Points._make([*(column.to(device) for column in columns), device])


class Local(NamedTuple):
    """Holds what the kernel computes once for each of n points, before it forms covariances between them.

    That is the transformed inputs, the prior standard deviations and the noise variance.
    """

    x: Tensor  # (n, d), the embedded inputs
    warped: Tensor  # (n, d), the same after their warps
    scaled: list[Tensor]  # each term's coordinates z, (n, q)
    amplitude: Tensor  # (terms, n), the prior standard deviation of each term
    noise: Tensor  # (n,), the noise variance of one row of weight 1, without any known noise
    levels: Tensor  # (n, categorical inputs), the index of the point's category in each


class ExactKernel(Float64Module):
    """The exact GP's covariance: a constant, a linear trend, and a sum of Matérn, RBF or periodic terms.

    A categorical input enters by learned coordinates for its categories, and by a random intercept for each.

    A *switch* is an input with two values, or a coordinate of a categorical input. Along a switch the
    amplitude, the noise and the trend's slopes may change, so the response at one value can be a multiple of
    that at another, plus a plane.

    Args:
        categories: For each input, its number of categories, or 0 if it is numeric.
        terms: The structure of each term of the sum.
        cosines: The number of cosine basis functions per input. If it is not 0, each input is warped (as in
            Snoek et al. 2014), and the log amplitude and the log noise are sums of one curve per input. The
            curves and the warps' log slopes are cosine series with the prior of a random walk.
        grouped: Whether each group of points has a random offset. The offsets are noise, and no part of f.
    """

    span: Tensor  # (2, d), the least and the greatest value of each input
    gap: Tensor  # (d,), the distance between the levels of each stepped input, and 0 for other inputs
    switch: Tensor  # (d,), 1 for each switch and otherwise 0

    def __init__(
        self, categories: list[int], terms: Sequence[TermShape], cosines: int = 0, grouped: bool = False
    ) -> None:
        super().__init__()
        self.cosines = cosines
        self.grouped = grouped
        self.embedding = Embedding(categories)
        inputs = self.embedding.width
        self.terms: list[Term] = nn.ModuleList(shape.build(inputs) for shape in terms)  # type: ignore[assignment]
        # The log variances of the noise, the groups' offsets, the trend's slopes and the random intercepts.
        self.log_noise = frozen_zeros()
        self.log_offset = frozen_zeros(int(grouped))
        self.log_trend = frozen_zeros()
        self.log_intercept = frozen_zeros(len(self.embedding.categorical))
        # How the log amplitude, the trend's slopes and the noise change along the switches.
        self.switch_gain = frozen_zeros(inputs)
        self.log_switch_trend = frozen_zeros()
        self.log_switch_noise = frozen_zeros(inputs)
        # The coefficients on the cosine basis of the warps' log slopes, the log amplitude and the log noise.
        self.warp = frozen_zeros(inputs, cosines)
        self.amplitude_field = frozen_zeros(inputs, cosines)
        self.noise_field = frozen_zeros(inputs, cosines)
        self.register_buffer("span", torch.tensor([[-1.0], [1.0]], dtype=torch.float64).repeat(1, inputs))
        for name in ("gap", "switch"):
            self.register_buffer(name, torch.zeros(inputs, dtype=torch.float64))

    @property
    def shapes(self) -> list[TermShape]:
        return [term.shape for term in self.terms]

    @property
    def has_switches(self) -> bool:
        """Whether any input is a switch: one with two values, or a coordinate of a category's embedding.

        The amplitude, the noise and the trend may change along a switch. A traced graph cannot branch on a
        tensor's values, so this is always true during compilation.
        """
        return torch.compiler.is_compiling() or bool(self.switch.any())

    @property
    def has_trend(self) -> bool:
        return bool(self.log_trend > SWITCHED_OFF)

    def changed(
        self, terms: Sequence[Term] | None = None, cosines: int | None = None, grouped: bool | None = None
    ) -> "ExactKernel":
        """Return a copy of the kernel, with a new structure for each argument that is not None.

        `terms` are the covariance functions to sum. `cosines` is the number of basis functions per input that
        make the kernel non-stationary. `grouped` gives each group of rows a random offset. The copy keeps the
        hyperparameters' values, and those that are new start at zero.
        """
        kernel = ExactKernel(
            self.embedding.categories,
            [],
            self.cosines if cosines is None else cosines,
            self.grouped if grouped is None else grouped,
        )
        own = self.state_dict()
        for name, value in kernel.state_dict().items():
            if value.shape == own[name].shape:
                value.copy_(own[name])
        kernel.terms.extend(term.reshaped(term.shape) for term in terms or self.terms)
        return kernel

    def local(self, x: Tensor) -> Local:
        """Compute what the kernel needs at each of the standardised inputs x (n, inputs) to form covariances.

        That is the inputs after the embedding of categories and any learned warp, their scaled coordinates
        and prior standard deviation in each term of the kernel's sum, and the noise variance.
        """
        categories = torch.cat([x[:, :0], *(x[:, i, None] for i in self.embedding.categorical)], dim=1)
        x = self.embedding(x)
        warped = x
        log_noise = self.log_noise.expand(x.shape[0])
        log_amplitude = self.switches(x) @ self.switch_gain if self.has_switches else x.new_zeros(x.shape[0])
        if self.cosines:
            warped = self.warped(x)[:, :, 0]
            basis = self.field_basis(x)
            log_amplitude = log_amplitude + basis @ self.amplitude_field.flatten() * AMPLITUDE_STD
            log_noise = log_noise + basis @ self.noise_field.flatten() * NOISE_STD
        log_variances = torch.stack([term.log_variance for term in self.terms])
        amplitude = (log_amplitude + log_variances[:, None] / 2).exp()
        noise = log_noise.exp()
        if self.has_switches:
            noise = noise + self.switch_noises(x).sum(1)
        # A traced graph cannot branch on a tensor's values, so it includes this term even where it is zero.
        if torch.compiler.is_compiling() or self.gap.any():
            noise = noise + LEVEL_NOISE_SHARE * self._variance_between_levels() @ amplitude.square()
        scaled = [term.coordinates(x, warped) for term in self.terms]
        return Local(x, warped, scaled, amplitude, noise, categories)

    def switches(self, x: Tensor) -> Tensor:
        """Return the features (n, d) by which the kernel's amplitude, noise and trend depend on switches.

        A switch is an input with two values, or a coordinate of a category's embedding. Its column of the
        embedded inputs x (n, d) is clamped to its range and multiplied by `SWITCH_STD`. All other columns are
        zero.
        """
        return SWITCH_STD * x.clamp(*self.span) * self.switch

    def switch_noises(self, x: Tensor) -> Tensor:
        """Return the extra noise variance (n, d) that each switch adds at the embedded inputs x (n, d).

        A switch is an input with two values, or a coordinate of a category's embedding. It adds noise where
        it is positive. For example, the flag that marks a missing input is a switch, and the unknown value
        acts as noise.
        """
        return self.switches(x).relu() * self.log_switch_noise.exp()

    def _to_unit_interval(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the inputs x (n, d) with their training range mapped to [0, 1], and its width (d,)."""
        low, high = self.span
        width = (high - low).clamp(min=1e-6)
        return (x - low) / width, width

    def _cosines(self, unit: Tensor) -> Tensor:
        """Return cos(π k u) / k for k = 1, …, `cosines` along a new last axis, at the values u in `unit`.

        With standard normal coefficients, the factor 1 / k gives their sum the spectrum of a random walk.
        """
        order = torch.arange(1, self.cosines + 1, device=unit.device, dtype=unit.dtype)
        return (math.pi * unit[..., None] * order).cos() / order

    def field_basis(self, x: Tensor) -> Tensor:
        """Return the cosine basis (n, d × cosines) in which the log amplitude and log noise vary with x.

        x (n, d) holds the inputs after the embedding of categories.
        """
        unit, _ = self._to_unit_interval(x)
        return self._cosines(unit.clamp(0, 1)).flatten(1) / math.sqrt(x.shape[1])

    def warped(self, x: Tensor, derivative: bool = False) -> Tensor:
        """Apply a learned increasing warp to each of the embedded inputs x (n, d), and return (n, d, 1).

        The warp lets the length-scale vary along that input. With `derivative`, return instead the derivative
        of each warped input by its own coefficients in `warp`, (n, d, cosines). A warp is a spline through
        the running sum of its slopes, which are positive.
        """
        knots = torch.arange(INTERVALS + splines.EXTRA, device=x.device, dtype=x.dtype)
        unit, width = self._to_unit_interval(x)
        basis = WARP_STD * self._cosines((knots - 1) / INTERVALS)
        slopes = (self.warp @ basis.T).exp()[:, :, None]
        integral = (slopes * basis if derivative else slopes).cumsum(1) / INTERVALS
        return width[:, None] * splines.curves(integral - integral[:, -1:] / 2, unit)

    def _variance_between_levels(self) -> Tensor:
        """Estimate how much the kernel leaves unknown halfway between the values of gridded inputs.

        For each term of the kernel's sum, the result (terms,) is roughly its variance there given its values
        on the grid, over its prior variance. A part of that counts as noise, which discourages length-scales
        far shorter than the grid's step.
        """
        shares = [
            (0.02 * (self.gap * term.rates()) ** (term.correlation.order or 6)).sum() for term in self.terms
        ]
        return torch.stack(shares).tanh()

    def between(self, a: Local, b: Local) -> Tensor:
        """Return the prior covariance (n, m) of f between the n points `a` and the m points `b`."""
        slope_covariance = self.log_trend.exp()
        if self.has_switches:
            along_switches = self.log_switch_trend.exp() * self.switches(a.x) @ self.switches(b.x).T
            slope_covariance = slope_covariance + along_switches
        total = 1 + slope_covariance * (a.x @ b.x.T)
        for i in range(len(self.log_intercept)):
            total = total + self.log_intercept[i].exp() * (a.levels[:, i, None] == b.levels[:, i])
        for i, term in enumerate(self.terms):
            rho = term.correlation(squared_distances(a.scaled[i], b.scaled[i]))
            total = total + rho * a.amplitude[i][:, None] * b.amplitude[i]
        return total

    def variance(self, a: Local) -> Tensor:
        """Return the prior variance (n,) of f at the points `a`, which is the diagonal of `between(a, a)`."""
        slopes = self.log_trend.exp()
        if self.has_switches:
            slopes = slopes + self.log_switch_trend.exp() * self.switches(a.x).square().sum(1)
        return 1 + self.log_intercept.exp().sum() + slopes * a.x.square().sum(1) + a.amplitude.square().sum(0)

    def offset_variance(self) -> Tensor:
        """Return the variance of the random offset that the rows of a group share, or 0 without one."""
        return self.log_offset.exp().sum()

    def between_readings(self, a: Local, b: Local, a_group: Tensor, b_group: Tensor) -> Tensor:
        """Return the prior covariance (n, m) of observations at the points `a` and `b`, without white noise.

        It is the covariance of f, plus the variance of a group's random offset wherever the labels `a_group`
        (n,) and `b_group` (m,) are equal.
        """
        covariance = self.between(a, b)
        if self.grouped:
            covariance += self.offset_variance() * (a_group[:, None] == b_group)
        return covariance

    def diagonal(self, local: Local, points: Points) -> Tensor:
        """Return what independent noise and jitter add to the diagonal of the points' covariance, (n,).

        A point stands for all rows with the same inputs, and its target is their mean. So its noise is
        divided by their total weight.
        """
        return (points.noisy * local.noise + points.known) / points.repeats + JITTER * self.variance(local)

    def prior_precision(self) -> dict[str, Tensor]:
        """Return the precision matrix of the zero-mean normal prior on each flattened parameter, by name.

        Only the parameters that are in use are listed: not those of parts that are switched off, nor those
        for two-valued and categorical inputs if there are none. The coordinates of categories have no prior,
        because the embedding standardises them.
        """
        names = ["log_offset", "log_trend", "log_intercept"]
        precisions = {"log_noise": NOISE_PRECISION} | dict.fromkeys(names, SCALE_PRECISION)
        precisions |= {"warp": 1, "amplitude_field": 1, "noise_field": 1}
        if self.has_switches:
            precisions |= {
                "switch_gain": 1,
                "log_switch_trend": SCALE_PRECISION,
                "log_switch_noise": NOISE_PRECISION,
            }
        matrices = {
            f"terms.{i}.{name}": matrix
            for i, term in enumerate(self.terms)
            for name, matrix in term.prior_precision().items()
        }
        for name, precision in precisions.items():
            size = getattr(self, name).numel()
            if size and not (name.startswith("log") and getattr(self, name).max() <= SWITCHED_OFF):
                matrices[name] = precision * torch.eye(size, dtype=torch.float64)
        return matrices
