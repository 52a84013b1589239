"""The predictive distributions of classes, counts and heavy-tailed targets.

Each is a `Predictive` whose `location` and `scale` are the mean and the standard deviation of the latent
function f, and whose target transform is the likelihood's link function. So the same three values also
describe the noise-free quantity: a probability or a rate. `ProSparGP` and the automatic fit get these
distributions from `outcome_of`.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor
from torch.special import gammaincc, ndtr

from prospar_lightning.gp.likelihoods import Likelihood, StudentT, formulas_of, name_of
from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.predictive import Predictive, normal_nodes, normal_quantile
from prospar_lightning.gp.quadrature import log_marginal
from prospar_lightning.gp.warps import IDENTITY, LOGARITHM, Warp

# The inverse of each warp takes f to the mean of y.
LINKS = {"student_t": IDENTITY, "bernoulli": Warp(low=0.0, high=1.0), "poisson": LOGARITHM}
# The scores in `scores.py` that suit each likelihood, by its name. None stands for one of the user's own.
SCORES = {
    "gaussian": ("rmse", "rmspe", "crps", "nlpd", "coverage"),
    "student_t": ("rmse", "mae", "nlpd", "coverage"),
    "bernoulli": ("log_loss", "brier", "accuracy"),
    "poisson": ("rmse", "nlpd", "coverage"),
    None: ("rmse", "nlpd"),
}
# A distribution function is integrated over this many nodes.
NODES = 33
# That integral is taken for this many rows at a time.
BLOCK_ROWS = 8192
# The nodes on a gamma distribution span all but this probability at each end.
GAMMA_TAIL = 1e-7
# Larger counts cannot be told from their neighbours in float64.
LARGEST_COUNT = 2.0**52
# A quantile under Student-t noise is found by this many steps of bisection.
BISECTIONS = 30


class Outcome(Predictive):
    """The predictive distribution of a new observation under any likelihood, with its mean and its density.

    Quantiles and draws of the observation need a subclass, which only the built-in likelihoods have.
    """

    @property
    def mean(self) -> Tensor:
        moments = Moments(self.location, self.scale.square(), torch.zeros_like(self.scale), self._noise)
        return formulas_of(self.likelihood).observed_moments(self.likelihood, moments)[0]

    @property
    def median(self) -> Tensor:
        return self.quantile(self.location.new_zeros(()))

    @property
    def noise_free(self) -> Predictive:
        """The distribution of the mean of y given f, such as the rate."""
        return Predictive(self.location, self.scale, self.warps, self.usual)

    @property
    def _noise(self) -> Tensor:
        return self.noise + torch.zeros_like(self.scale)

    def log_density(self, y: Tensor) -> Tensor:
        """Return the log density, or the log probability, of each row's target."""
        given_f = partial(formulas_of(self.likelihood).log_density, self.likelihood, y, self._noise)
        return log_marginal(given_f, self.location, self.scale.square())

    def draw(self, f: Tensor, rng: np.random.Generator) -> Tensor:
        """Return new observations (draws, n), given draws of f."""
        raise NotImplementedError

    def _in_blocks(self, function: Callable[..., Tensor], values: Tensor) -> Tensor:
        """Evaluate a method of this distribution on blocks of rows, to save memory, and join the results.

        `function` takes the distribution of one block, and that block's part of `values`, which is (n,) or
        ().
        """
        values = values.expand(self.location.shape)
        blocks = (slice(start, start + BLOCK_ROWS) for start in range(0, max(1, len(values)), BLOCK_ROWS))
        return torch.cat([function(self.part(rows), values[rows]) for rows in blocks])


class Classes(Outcome):
    """The predictive distribution of a label that is 0 or 1. Its mean is the probability of a 1.

    An interval for the label would say nothing, so quantiles and intervals are those of that probability.
    """

    @property
    def mean(self) -> Tensor:
        return self.noise_free.mean

    def draw(self, f: Tensor, rng: np.random.Generator) -> Tensor:
        return (torch.from_numpy(rng.random(f.shape)).to(f) < f.sigmoid()).to(f)


class Counts(Outcome):
    """The predictive distribution of a count, which is Poisson with a log-normal rate exp(f)."""

    @property
    def mean(self) -> Tensor:
        return self.noise_free.mean

    @property
    def std(self) -> Tensor:
        return (self.mean + self.noise_free.std.square()).sqrt()

    def quantile(self, z: Tensor) -> Tensor:
        return self._in_blocks(Counts._least_count_reaching, z)

    def at_most(self, y: Tensor) -> Tensor:
        """Return each row's probability (n,) of a count of at most y, a whole number of shape (n,) or ()."""
        return self._in_blocks(Counts._at_most, y)

    def draw(self, f: Tensor, rng: np.random.Generator) -> Tensor:
        return torch.from_numpy(rng.poisson(f.exp().clamp(max=LARGEST_COUNT).cpu().numpy())).to(f)

    def _at_most(self, count: Tensor) -> Tensor:
        """Return P(y ≤ count), which is the chance that a Gamma(count + 1) variable exceeds the rate.

        The quadrature runs over whichever of the rate and the gamma variable has the narrower distribution,
        so that the other's distribution function is smooth on the nodes.
        """
        shape = count.clamp(0, LARGEST_COUNT) + 1
        result = torch.empty_like(shape)
        on_rate = self.scale.square() * shape < 1
        z, weights = normal_nodes(NODES, shape)
        rates = (self.location[on_rate] + self.scale[on_rate] * z).exp()
        result[on_rate] = (weights * gammaincc(shape[on_rate], rates)).sum(0)
        logs, weights = _log_gamma_nodes(shape[~on_rate])
        logs = logs + shape[~on_rate].log()
        result[~on_rate] = (weights * ndtr((logs - self.location[~on_rate]) / self.scale[~on_rate])).sum(0)
        result = torch.where(count >= LARGEST_COUNT, 1, result)
        return torch.where(count < 0, 0, result)

    def _least_count_reaching(self, z: Tensor) -> Tensor:
        """Return each row's quantile (n,) at the probability Φ(z), for standard normal values z (n,).

        That is the least count whose distribution function reaches Φ(z). The search starts from a log-normal
        approximation, and doubles its steps until it has bracketed the count. It then bisects the bracket.
        """
        spread = (self.scale.square() + (-self.location).exp().log1p()).sqrt()
        centre = self.location + (self.scale.square() - spread.square()) / 2
        probe = (centre + spread * z).exp().floor().nan_to_num().clamp(max=LARGEST_COUNT - 1)
        too_low = torch.full_like(probe, -1)
        enough = torch.full_like(probe, LARGEST_COUNT)
        step = 1.0
        open_rows = enough - too_low > 1  # the rows whose count is still to be found
        while open_rows.any():
            reaches = torch.zeros_like(open_rows)
            reaches[open_rows] = self.part(open_rows).at_most(probe[open_rows]) >= ndtr(z[open_rows])
            enough = torch.where(open_rows & reaches, probe, enough)
            too_low = torch.where(open_rows & ~reaches, probe, too_low)
            middle = ((too_low + enough) / 2).floor()
            probe = torch.where(reaches, middle.maximum(enough - step), middle.minimum(too_low + step))
            step *= 2
            open_rows = enough - too_low > 1
        return enough


class HeavyTailed(Outcome):
    """The predictive distribution under Student-t noise: a normal f plus an independent t variable.

    `noise` is the squared scale of that variable. The likelihood's degrees of freedom must be fixed.
    """

    @property
    def mean(self) -> Tensor:
        return self.location

    @property
    def median(self) -> Tensor:
        return self.location

    @property
    def std(self) -> Tensor:
        """Roughly the standard deviation of a normal distribution with the same 95% interval.

        The true standard deviation may not exist.
        """
        factor = float(stdtrit(self.likelihood.fixed_df, 0.975)) / normal_quantile(0.95)
        return (self.scale.square() + factor**2 * self._noise).sqrt()

    def quantile(self, z: Tensor) -> Tensor:
        return self.location + z.sign() * self._in_blocks(HeavyTailed._distance_leaving, ndtr(-z.abs()))

    def at_most(self, y: Tensor) -> Tensor:
        """Return each row's probability (n,) of an observation of at most y, which has shape (n,) or ()."""
        return self._in_blocks(HeavyTailed._at_most, y)

    def _at_most(self, limit: Tensor) -> Tensor:
        """Compute `at_most` for one block of rows."""
        stds, weights = self._normal_mixture()
        return weights @ ndtr((limit - self.location) / stds)

    def draw(self, f: Tensor, rng: np.random.Generator) -> Tensor:
        errors = torch.from_numpy(rng.standard_t(self.likelihood.fixed_df, f.shape))
        return f + self._noise.sqrt() * errors.to(f)

    def _normal_mixture(self) -> tuple[Tensor, Tensor]:
        """Return the error as a mixture of normals: their standard deviations (k, n) and weights (k,).

        Student's t is normal with a precision that has a gamma distribution.
        """
        logs, weights = _log_gamma_nodes(self.scale.new_tensor([self.likelihood.fixed_df / 2]))
        return (self.scale.square() + self._noise * (-logs).exp()).sqrt(), weights[:, 0]

    def _distance_leaving(self, tail: Tensor) -> Tensor:
        """Return how far above its mean each row's observation lies with the probability `tail` (n,).

        That is the distance to the upper `tail` quantile, which is found by bisection.
        """
        stds, weights = self._normal_mixture()
        z = -torch.special.ndtri(tail)
        low = stds.amin(0)
        high = stds.amax(0)
        for _ in range(BISECTIONS):
            middle = low.sqrt() * high.sqrt()
            is_short = weights @ ndtr(-z * middle / stds) > tail
            low = torch.where(is_short, middle, low)
            high = torch.where(is_short, high, middle)
        return z * high


def _log_gamma_nodes(shape: Tensor) -> tuple[Tensor, Tensor]:
    """Return quadrature nodes and weights, each (NODES, n), for expectations over gamma variables.

    The nodes are evenly spaced values of log(G / shape), where G ~ Gamma(shape, 1) and `shape` is (n,).
    """
    fall = -math.log(GAMMA_TAIL) / shape
    low = -(fall + (2 * fall).sqrt())
    high = (fall + (2 * fall).sqrt()).log1p()
    logs = low + (high - low) * torch.linspace(0, 1, NODES).to(shape)[:, None]
    return logs, (shape * (logs - logs.expm1())).softmax(0)


# The class of the predictive distribution under each built-in likelihood other than the Gaussian.
_KINDS: dict[str | None, type[Outcome]] = {"bernoulli": Classes, "poisson": Counts, "student_t": HeavyTailed}


def score_names(likelihood: Likelihood | None) -> tuple[str, ...]:
    """Return the names of the scores that suit a likelihood. None stands for Gaussian noise."""
    return SCORES["gaussian" if likelihood is None else name_of(likelihood)]


def outcome_of(likelihood: Likelihood, moments: Moments, usual: Tensor | float = 1.0) -> Outcome:
    """Return the distribution of a new observation under a non-Gaussian likelihood, given the moments of f.

    `usual` is the share of f's variance that remains without the widening of error bars far from the data.
    Only that share raises the mean of a count.
    """
    name = name_of(likelihood) or ""
    likelihood = with_fixed_parameters(likelihood) if name else likelihood
    # Doubt far from the data should pull a probability toward a half, but should not inflate a count.
    usual = torch.ones_like(moments.mean) if name == "bernoulli" else usual
    std = moments.latent_variance.sqrt()
    link = LINKS.get(name, IDENTITY)
    return _KINDS.get(name, Outcome)(moments.mean, std, [link], usual, None, likelihood, moments.noise)


def with_fixed_parameters(likelihood: Likelihood) -> Likelihood:
    """Return a likelihood whose learned parameters are frozen as plain numbers, which an export can trace.

    This affects only the degrees of freedom of `StudentT`. Any other likelihood is returned as it is.
    """
    if isinstance(likelihood, StudentT) and likelihood.fixed_df is None:
        return StudentT(df=float(likelihood.df.detach()))
    return likelihood
