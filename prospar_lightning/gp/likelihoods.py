"""Likelihoods, which say how an observation y depends on the latent function f.

Users import them as `prospar_lightning.likelihoods`. `quadrature.py` integrates them.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import torch
from torch import Tensor, distributions, nn
from torch.distributions import Distribution
from torch.nn.functional import logsigmoid

from prospar_lightning.errors import ProSparError, require_at_least, require_one_of
from prospar_lightning.gp.moments import Moments
from prospar_lightning.gp.predictive import MOMENT_NODES, normal_nodes
from prospar_lightning.gp.scaling import Scaling

# A search for the f that gives some mean widens its bracket, and then halves it, up to this many times.
BISECTIONS = 60
# Starting values take a heavy-tailed target to lie at most this many median deviations from its median.
MOST_DEVIATIONS = 5.0


class Likelihood(nn.Module, ABC):
    """The distribution p(y | f) of an observation. Subclass it and write `forward` to get one of your own.

    The targets stay in your own units. Any parameters are trained with the rest of the model.

    Examples:
        >>> import torch
        >>> class Laplace(likelihoods.Likelihood):
        ...     def forward(self, f):
        ...         return torch.distributions.Laplace(f, 0.1)
        >>> gp = ProSparGP(num_inputs=2, likelihood=Laplace())
    """

    possible_targets: ClassVar[str] = "a value within its distribution's support"  # for messages

    @abstractmethod
    def forward(self, f: Tensor) -> Distribution:
        """Return the distribution of the observations.

        Args:
            f: Values of the latent function, of any shape, in float64. Any real number may occur.

        Returns:
            A distribution with that batch shape, in the target's own units.
        """

    def initial_latent(self, y: Tensor) -> Tensor:
        """Return a rough value of the latent function f for each target, from which to start a model.

        The model standardises f by the mean and the spread of these values. By default, each is the f whose
        distribution has its mean halfway between the target and the targets' average, as in generalised
        linear models, moved twice as far from the f of that average.

        Args:
            y: A sample of the targets, (n,).

        Returns:
            The values of f, (n,).
        """
        average = y.mean()[None]
        halfway = self._latent_with_mean(torch.cat([average, (y + average) / 2]))
        return halfway[0] + 2 * (halfway[1:] - halfway[1:].mean())

    # What follows serves the rest of the package, and is not part of the public interface. Its `noise` is the
    # model's γ² at each row, which only a `NoisyLikelihood` uses.

    def log_density(self, y: Tensor, noise: Tensor, f: Tensor) -> Tensor:
        """Return log p(y | f) for targets (n,) and latent values (..., n).

        `noise` (n,) is the model's noise variance at each row. A likelihood without a noise scale ignores it.
        """
        return self(f).log_prob(y)

    def observed_moments(self, moments: Moments) -> tuple[Tensor, Tensor]:
        """Return the mean and the variance (n,) of a new observation, given the moments of f."""
        z, weights = normal_nodes(MOMENT_NODES, moments.mean)
        given_f = self(moments.mean + moments.latent_variance.sqrt() * z)
        mean = (weights * given_f.mean).sum(0)
        return mean, (weights * (given_f.variance + (given_f.mean - mean).square())).sum(0)

    def is_impossible(self, y: Tensor) -> Tensor:
        """Return whether each target is one that this likelihood cannot have produced."""
        try:
            return ~(self(torch.zeros_like(y)).support.check(y) & y.isfinite())
        except NotImplementedError:  # A user's own distribution need not declare its support.
            return ~y.isfinite()

    def refusal(self, where: str, value: float) -> ProSparError:
        """Return the error to raise for an impossible target `value`. `where` names its row for the user."""
        return ProSparError(
            f"{where} is {value:.15g}, but the likelihood {type(self).__name__} needs "
            f"{self.possible_targets}. Correct that row, name another target, or choose another likelihood."
        )

    def _latent_with_mean(self, wanted: Tensor) -> Tensor:
        """Find by bisection the latent values f at which the mean of p(y | f) takes the `wanted` values.

        For a distribution that has no mean, the mode is used.
        """

        def centre(f: Tensor) -> Tensor:
            given_f = self(f)
            return given_f.mean if not given_f.mean.isnan().any() else given_f.mode

        direction = (centre(wanted.new_ones(1)) - centre(wanted.new_zeros(1))).sign()
        reach = torch.ones_like(wanted)
        for _ in range(BISECTIONS):
            is_beyond = (centre(reach) - wanted) * (centre(-reach) - wanted) > 0
            if not is_beyond.any():
                break
            reach = torch.where(is_beyond, 2 * reach, reach)
        # No f gives a mean at the very edge of the possible, as when all targets are zero.
        reach = torch.where(is_beyond, 8, reach)
        f = torch.zeros_like(wanted)
        for _ in range(BISECTIONS):
            reach = reach / 2
            f = f - reach * direction * (centre(f) - wanted).sign()
        return f


class NoisyLikelihood(Likelihood):
    """A likelihood of the form y = f + γ ε, whose scale γ is the noise level that the model learns."""

    possible_targets = "a finite number"

    def __init__(self, noise_std: float | None) -> None:
        super().__init__()
        self.noise_std = noise_std
        self._learned_noise: tuple[Tensor, Scaling] | None = None

    def follow(self, log_noise: Tensor, scaling: Scaling) -> None:
        """Link this likelihood to a model's noise parameter, so that it always uses the learned noise.

        `log_noise` is the log noise variance in standardised units, and `scaling` converts it to the target's
        units. The model owns that parameter, because its experts may each add their own part to it. The tuple
        keeps torch from registering it here a second time.
        """
        self._learned_noise = (log_noise, scaling)

    def scale_for(self, f: Tensor) -> Tensor:
        """Return the noise scale γ, fixed or learned, in the target's units and in the dtype of f.

        It is the value that is common to all experts, without any part that a single expert adds.
        """
        if self.noise_std is not None:
            return f.new_tensor(max(self.noise_std, torch.finfo(f.dtype).tiny))
        if self._learned_noise is None:
            return f.new_ones(())  # No model has learned anything yet.
        log_noise, scaling = self._learned_noise
        return (scaling.y_scale * (log_noise / 2).exp()).to(f.dtype)

    def is_impossible(self, y: Tensor) -> Tensor:
        return ~y.isfinite()


class Gaussian(NoisyLikelihood):
    """Normal noise, y = f + ε, as in Li and Mak's paper on ProSpar-GP.

    Args:
        noise_std: The noise's standard deviation in the target's units, if you know it. Default: it is
            learned. `ProSparGP.noise_variance` gives the result.
    """

    def __init__(self, noise_std: float | None = None) -> None:
        require_at_least("noise_std", noise_std, 0)
        super().__init__(noise_std)

    def forward(self, f: Tensor) -> Distribution:
        return distributions.Normal(f, self.scale_for(f))

    def initial_latent(self, y: Tensor) -> Tensor:
        return y

    def expected_log_density(self, y: Tensor, moments: Moments) -> Tensor:
        """Return each row's term of the ELBO, (n,), for targets y (n,) in the same units as the `moments`.

        Given the inducing values u, y is normal with the variance λ + γ², where λ is what u leaves
        unexplained and γ² is the noise. Under the variational posterior q(u), its mean is normal with the
        mean μ and the variance v. So

            E_q log p(y | u) = log N(y; μ, λ + γ²) − v / (2 (λ + γ²)).
        """
        variance = moments.residual + moments.noise
        misfit = ((y - moments.mean).square() + moments.variational) / variance
        return -0.5 * ((2 * math.pi * variance).log() + misfit)


class StudentT(NoisyLikelihood):
    """Heavy-tailed noise, y = f + scale × t, with t from Student's distribution. Outliers hardly move f.

    Args:
        df: The degrees of freedom. Fewer give heavier tails. Default: they are learned, starting near 4.
        scale: The scale in the target's units. Default: it is learned, by each expert with `local_noise`.
            `ProSparGP.noise_variance` gives its square.
        least_df: Learned degrees of freedom stay above this. At 2 or fewer, y has an infinite variance.
    """

    least_df: Tensor

    def __init__(self, df: float | None = None, scale: float | None = None, least_df: float = 2.0) -> None:
        for name, value in {"df": df, "scale": scale, "least_df": least_df}.items():
            if value is not None and not 0 < value < math.inf:
                raise ProSparError(f"{name} is {value}; it must be above 0.")
        super().__init__(scale)
        self.fixed_df = df
        self.register_buffer("least_df", torch.tensor(0.0 if df else float(least_df)))
        self.log_excess_df = nn.Parameter(torch.tensor(math.log(df or 2.0)), requires_grad=df is None)

    @property
    def df(self) -> Tensor:
        """The degrees of freedom, as given or as learned so far."""
        if self.fixed_df is not None:
            return self.least_df.new_tensor(self.fixed_df, dtype=torch.float64)
        return self.least_df + self.log_excess_df.double().clamp(-5, 8).exp()

    def forward(self, f: Tensor) -> Distribution:
        return distributions.StudentT(self.df.to(f), f, self.scale_for(f))

    def initial_latent(self, y: Tensor) -> Tensor:
        median = y.median()
        reach = MOST_DEVIATIONS * (y - median).abs().median()
        return y.clamp(median - reach, median + reach) if reach > 0 else y

    def log_density(self, y: Tensor, noise: Tensor, f: Tensor) -> Tensor:
        df = self.df.to(f.device)
        log_height = ((df + 1) / 2).lgamma() - (df / 2).lgamma() - (math.pi * df * noise).log() / 2
        return log_height - (df + 1) / 2 * ((y - f).square() * (df * noise).reciprocal()).log1p()

    def observed_moments(self, moments: Moments) -> tuple[Tensor, Tensor]:
        return moments.mean, moments.latent_variance + moments.noise * self.df / (self.df - 2).relu()


class Bernoulli(Likelihood):
    """Two classes, 0 and 1. The probability of a 1 is the logistic function of f."""

    possible_targets = "0 or 1"

    def forward(self, f: Tensor) -> Distribution:
        return distributions.Bernoulli(logits=f)

    def log_density(self, y: Tensor, noise: Tensor, f: Tensor) -> Tensor:
        return logsigmoid((2 * y - 1) * f)

    def is_impossible(self, y: Tensor) -> Tensor:
        return (y != 0) & (y != 1)

    def _latent_with_mean(self, wanted: Tensor) -> Tensor:
        return wanted.logit(eps=1e-4)


class Poisson(Likelihood):
    """Counts of independent events. The expected count, or rate, is exp(f)."""

    possible_targets = "a count: 0, 1, 2 and so on"

    def forward(self, f: Tensor) -> Distribution:
        return distributions.Poisson(f.exp())

    def initial_latent(self, y: Tensor) -> Tensor:
        return (y + y.mean().clamp(1e-4, 1) / 2).log()

    def log_density(self, y: Tensor, noise: Tensor, f: Tensor) -> Tensor:
        return y * f - f.clamp(max=200).exp() - (y + 1).lgamma()

    def observed_moments(self, moments: Moments) -> tuple[Tensor, Tensor]:
        mean = (moments.mean + moments.latent_variance / 2).exp()
        return mean, mean + mean.square() * moments.latent_variance.expm1()

    def is_impossible(self, y: Tensor) -> Tensor:
        return (y < 0) | (y % 1 != 0)


# The class of each built-in likelihood, by its name.
BUILT_IN: dict[str, type[Likelihood]] = {
    "gaussian": Gaussian,
    "student_t": StudentT,
    "bernoulli": Bernoulli,
    "poisson": Poisson,
}


def as_likelihood(likelihood: Likelihood | str | None) -> Likelihood:
    """Turn a user's `likelihood` argument into a `Likelihood`. It is an instance, a built-in name, or None.

    None gives Gaussian noise.
    """
    if likelihood is None or isinstance(likelihood, str):
        require_one_of("likelihood", likelihood, list(BUILT_IN))
        return BUILT_IN[likelihood or "gaussian"]()
    if not isinstance(likelihood, Likelihood):
        raise ProSparError(
            f"likelihood is {likelihood!r}. Give an instance of a subclass of likelihoods.Likelihood, such "
            "as likelihoods.Bernoulli()."
        )
    return likelihood


def name_of(likelihood: Likelihood) -> str | None:
    """Return a likelihood's built-in name, such as "poisson", or None if it is a user's own.

    A subclass of a built-in likelihood keeps the name unless it overrides `forward`.
    """
    return next((name for name, kind in BUILT_IN.items() if type(likelihood).forward is kind.forward), None)


def formulas_of(likelihood: Likelihood) -> type[Likelihood]:
    """Return the class whose `log_density` and `observed_moments` methods to call on a likelihood.

    That is its own class if it has a built-in `forward`, and otherwise the generic base class. A subclass
    that overrides `forward` must not inherit the closed forms that were written for the built-in one.
    """
    return type(likelihood) if name_of(likelihood) else Likelihood


def refuse_impossible(likelihood: Likelihood, y: Tensor, where: Callable[[int], str]) -> None:
    """Raise an error for the first target that the likelihood cannot produce, such as a negative count.

    `where` turns that target's index in y into the words that name it in the message.
    """
    rows = formulas_of(likelihood).is_impossible(likelihood, y.double()).nonzero()
    if len(rows):
        raise likelihood.refusal(where(int(rows[0])), float(y[rows[0]]))
