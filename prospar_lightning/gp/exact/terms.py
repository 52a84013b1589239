"""The terms whose sum is the exact GP's covariance.

Every term is σ² ρ(‖z − z′‖²), where ρ is one of the built-in kernels. The classes differ in how they turn the
inputs into the coordinates z. They are not part of the public interface: `search.py` chooses them.

In the shapes below, n is the number of points, d the number of embedded inputs, and q the number of a term's
coordinates.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from prospar_lightning.gp.kernels import BUILT_IN
from prospar_lightning.gp.scaling import Float64Module

# The precision of the normal prior on a term's log length-scales, about their mean.
LENGTHSCALE_PRECISION = 0.1
# The precision of the zero-mean normal prior on the other log hyperparameters, such as the log variances.
SCALE_PRECISION = 0.03
# The precision of the zero-mean normal prior on the entries that turn a term's axes.
SHEAR_PRECISION = 1.0
# The precision of the zero-mean normal prior on the log width of a cycle's features.
WIDTH_PRECISION = 0.5

# Takes coordinates u (n, c), and their derivatives (n, c, p) by p parameters θ. Returns what each
# coordinate contributes to (∂K / ∂θ) α, (n, c, p). See `Likelihood.information`.
Differentiate = Callable[[Tensor, Tensor], Tensor]


def frozen_zeros(*shape: int) -> nn.Parameter:
    """Return a parameter of zeros in float64. It has a gradient only while it is being fitted."""
    return nn.Parameter(torch.zeros(shape, dtype=torch.float64), requires_grad=False)


class TermShape(NamedTuple):
    """The structure of one term of the exact GP's sum of kernels, without its hyperparameters.

    It gives the correlation function, the inputs, and any rotation or period. A checkpoint stores it as plain
    values.
    """

    kernel: str  # the name of a built-in kernel
    inputs: list[int] | None = None  # the embedded inputs that it depends on, or None for all
    rotated: list[int] = []  # the inputs among which its axes may turn
    cycle: int | None = None  # the input along which it repeats

    def build(self, width: int) -> "Term":
        """Create the kernel term with this structure for `width` embedded inputs, with parameters of zero."""
        if not {*(self.inputs or []), *self.rotated, self.cycle or 0} <= set(range(width)):
            raise ValueError(f"{self} names an input that is not among the kernel's {width}.")
        if self.cycle is not None:
            return PeriodicTerm(self, width)
        return RotatedTerm(self, width) if self.rotated else Term(self, width)


class Term(Float64Module):
    """One term of the exact GP's sum of kernels: a stationary kernel with a length-scale ℓ for each input.

    It is σ² ρ(‖z − z′‖²), with the scaled coordinates z = x / ℓ.

    Attributes:
        tied: Whether a fit must change all its length-scales by the same factor. That saves parameters.
        fixed: Whether a fit must leave its length-scales as they are.
        slow: Whether it was added as a slow trend, which the prior favours.
    """

    used: Tensor  # (d,), 1 for each input that it depends on, and otherwise 0

    def __init__(self, shape: TermShape, width: int) -> None:
        super().__init__()
        self.shape = shape
        self.tied = False
        self.fixed = False
        self.slow = False
        self.correlation = BUILT_IN[shape.kernel]()
        self.log_variance = frozen_zeros()
        self.log_lengthscale = frozen_zeros(width)
        used = [shape.inputs is None or i in shape.inputs for i in range(width)]
        self.register_buffer("used", torch.tensor(used, dtype=torch.float64), persistent=False)

    def reshaped(self, shape: TermShape) -> "Term":
        """Return a copy of this kernel term with the structure `shape`, such as another smoothness.

        Hyperparameters that both structures have keep their values, and new ones start at zero.
        """
        term = shape.build(len(self.used))
        term.tied = self.tied
        term.fixed = self.fixed
        term.slow = self.slow
        own = dict(self.named_parameters())
        for name, parameter in term.named_parameters():
            if name in own:
                parameter.copy_(own[name])
        return term

    def rates(self) -> Tensor:
        """Return the inverse length-scales (d,), with 0 for each input that this kernel term ignores."""
        return self.used * (-self.log_lengthscale).exp()

    def coordinates(self, x: Tensor, warped: Tensor) -> Tensor:
        """Return the scaled coordinates z (n, q) between which this kernel term measures distances.

        x (n, d) holds the inputs with their categories embedded, and `warped` (n, d) the same after any
        learned warp of each input.
        """
        return warped * self.rates()

    def pulled_back(self, z: Tensor) -> Tensor:
        """Map this kernel term's scaled coordinates z (n, q) back to the inputs' axes, for the chain rule.

        The result is z Jᵀ, (n, d), where J (d, q) is the derivative of z by the warped inputs. It gives the
        gradient of a squared distance by those inputs.
        """
        return z * self.rates()

    def further_derivatives(
        self, x: Tensor, warped: Tensor, z: Tensor, differentiate: Differentiate
    ) -> dict[str, Tensor]:
        """Return (∂K / ∂θ) α, (n, p), by name, for any hyperparameters θ that a subclass adds.

        K is the targets' covariance, and α = K⁻¹ y. The results go into the approximate Hessian of the
        marginal likelihood. The caller handles the variance and the length-scales. `differentiate` turns the
        derivatives of the scaled coordinates z by θ into such results.
        """
        return {}

    def prior_precision(self) -> dict[str, Tensor]:
        """Return the precision matrix of the prior on each flattened parameter, by name."""
        # This matrix projects the log length-scales onto their mean, which has a weaker prior than the rest.
        count = self.used.sum()
        mean = self.used[:, None] * self.used / count
        lengthscales = LENGTHSCALE_PRECISION * (self.used.diag() - mean) + SCALE_PRECISION / count * mean
        return {"log_variance": mean.new_full((1, 1), SCALE_PRECISION), "log_lengthscale": lengthscales}


class RotatedTerm(Term):
    """A kernel term whose axes may point in any direction, which geostatistics calls geometric anisotropy.

    Its scaled coordinates are z = (x / ℓ) (I + S), where ℓ holds the length-scales. S is symmetric, with
    zeros on its diagonal, so the order of the inputs does not matter. `shear` holds one entry of S for each
    pair of the inputs that may turn.
    """

    generators: Tensor  # (pairs, d, d), the derivative of S by each entry of `shear`

    def __init__(self, shape: TermShape, width: int) -> None:
        super().__init__(shape, width)
        pairs = list(itertools.combinations(shape.rotated, 2))
        upper = torch.zeros(len(pairs), width, width, dtype=torch.float64)
        for pair, (row, column) in enumerate(pairs):
            upper[pair, row, column] = 1
        self.register_buffer("generators", upper + upper.mT, persistent=False)
        self.shear = frozen_zeros(len(pairs))

    def _sheared(self, rows: Tensor) -> Tensor:
        """Multiply `rows` (n, d) by I + S, where S is the learned symmetric matrix that turns the axes."""
        return rows + rows @ (self.shear[:, None, None] * self.generators).sum(0)

    def coordinates(self, x: Tensor, warped: Tensor) -> Tensor:
        return self._sheared(warped * self.rates())

    def pulled_back(self, z: Tensor) -> Tensor:
        return self._sheared(z) * self.rates()

    def further_derivatives(
        self, x: Tensor, warped: Tensor, z: Tensor, differentiate: Differentiate
    ) -> dict[str, Tensor]:
        """Return (∂K / ∂θ) α, (n, pairs), for the parameters θ in `shear`, which turn the kernel's axes.

        K is the targets' covariance, and α = K⁻¹ y. The result goes into the approximate Hessian of the
        marginal likelihood.
        """
        # Entry (c, e) of S moves coordinate c by scaled input e.
        turned = self.shape.rotated
        scaled = (warped * self.rates())[:, None, turned].expand(-1, len(turned), -1)
        by_entry = differentiate(z[:, turned], scaled)
        return {"shear": by_entry.flatten(1) @ self.generators[:, turned][:, :, turned].flatten(1).T}

    def prior_precision(self) -> dict[str, Tensor]:
        return super().prior_precision() | {"shear": SHEAR_PRECISION * torch.ones_like(self.shear).diag()}


class PeriodicTerm(Term):
    """A locally periodic kernel term, which repeats along one input t in a shape that may drift.

    It measures distances between the coordinates x / ℓ, followed by cos(ω t) / w and sin(ω t) / w. The width
    w says how smooth the cycle's shape is. The length-scales ℓ say how quickly that shape changes, so long
    ones make it periodic. See Rasmussen and Williams (2006), equation 5.16.
    """

    def __init__(self, shape: TermShape, width: int) -> None:
        super().__init__(shape, width)
        assert shape.cycle is not None
        self.column = shape.cycle
        self.log_frequency = frozen_zeros()  # log ω
        self.log_width = frozen_zeros()

    @property
    def period(self) -> float:
        """The period, in standard deviations of its input."""
        return 2 * math.pi / float(self.log_frequency.exp())

    @property
    def lasting_periods(self) -> float:
        """The number of periods over which the cycle's shape changes."""
        return float(self.log_lengthscale[self.column].exp()) / self.period

    def _angles(self, x: Tensor) -> Tensor:
        return x[:, self.column, None] * self.log_frequency.exp()

    def coordinates(self, x: Tensor, warped: Tensor) -> Tensor:
        angles = self._angles(x)
        circle = torch.cat([angles.cos(), angles.sin()], dim=1) * (-self.log_width).exp()
        return torch.cat([warped * self.rates(), circle], dim=1)

    def pulled_back(self, z: Tensor) -> Tensor:
        return z[:, :-2] * self.rates()

    def further_derivatives(
        self, x: Tensor, warped: Tensor, z: Tensor, differentiate: Differentiate
    ) -> dict[str, Tensor]:
        """Return (∂K / ∂θ) α, each (n, 1), for the cycle's log frequency and log width as θ.

        K is the targets' covariance, and α = K⁻¹ y. The results go into the approximate Hessian of the
        marginal likelihood.
        """
        circle = z[:, -2:]
        tangent = torch.stack([-circle[:, 1], circle[:, 0]], dim=1)
        moves = torch.stack([tangent * self._angles(x), -circle], dim=2)
        by_frequency, by_width = differentiate(circle, moves).sum(1).split(1, dim=1)
        return {"log_frequency": by_frequency, "log_width": by_width}

    def prior_precision(self) -> dict[str, Tensor]:
        one = self.used.new_ones(1, 1)
        own = {"log_frequency": SCALE_PRECISION * one, "log_width": WIDTH_PRECISION * one}
        return super().prior_precision() | own
