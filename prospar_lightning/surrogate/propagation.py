"""The distribution of a target under uncertain inputs, with intervals for each of its statistics.

`Surrogate.propagate` evaluates many draws of the function at one sample of the inputs. Each draw gives a
value of a statistic, and their spread is the surrogate's uncertainty (Oakley and O'Hagan 2002). Each draw
also gets its own bootstrap resample of the inputs (Efron 1979), which adds the sampling error.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from prospar_lightning.errors import ProSparError, ProSparWarning, require_at_least
from prospar_lightning.gp.predictive import normal_quantile
from prospar_lightning.surrogate.limits import Limits

# The values of all draws at all samples must fit in this many numbers, which is 1 GB.
MOST_VALUES = 2**27
# This many samples of the inputs are checked for their distance from the training rows.
FAR_SAMPLES = 4000
# If more than this share of the checked samples are far from the training rows, the user gets a warning.
OFTEN_FAR = 0.05


class FarInputsWarning(ProSparWarning):
    """A warning that samples of the uncertain inputs often lie where the model has no data."""


class Estimate(NamedTuple):
    """An estimated statistic, with the lower and the upper end of an interval that shows its uncertainty."""

    value: Any
    lower: Any
    upper: Any

    @classmethod
    def of(cls, value: Any, draws: np.ndarray, level: float) -> "Estimate":
        """Return the `value` with the central interval of `draws` (s, ...) that has the coverage `level`.

        The interval is widened, if need be, to hold the value.
        """
        normal_quantile(level)  # This call only checks that the coverage lies between 0 and 1.
        lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
        return cls(value, np.minimum(lower, value), np.maximum(upper, value))


def require_room(samples: int, draws: int, targets: int) -> None:
    """Check the size of a request to evaluate `draws` posterior functions at `samples` values of the inputs.

    Raises an error if there are under two draws, or if the values for all `targets` would take over 1 GB.
    """
    require_at_least("draws", draws, 2)
    if samples * draws * targets > MOST_VALUES:
        advice = "Ask for fewer samples or draws"
        if targets > 1:
            advice += ", or name one target"
        raise ProSparError(
            f"{samples:,} samples of {draws:,} draws of {targets:,} target(s) are over the limit of "
            f"{MOST_VALUES:,} values. {advice}."
        )


def warn_if_far(share: float) -> None:
    """Warn if the `share` of the sampled inputs that lie far from the training rows is over `OFTEN_FAR`."""
    if share > OFTEN_FAR:
        warnings.warn(
            f"{share:.0%} of the inputs lie far from the training rows, so the results rest on "
            "extrapolation. Check the distributions' units, or add runs there.",
            FarInputsWarning,
            stacklevel=3,
        )


class Propagation:
    """The distribution of a target under uncertain inputs, as `Surrogate.propagate` returns it.

    Each statistic is an `Estimate`: a value, and the lower and the upper end of an interval. The interval
    shows both the model's own uncertainty and the sampling error from the finite number of samples.

    Attributes:
        values: The value of each draw of the function at each sample of the inputs, (draws, samples).
        far_share: The share of those samples that lie far from the training rows.

    Examples:
        >>> from scipy import stats
        >>> inputs = {"speed": stats.norm(5200, 20), "angle": stats.uniform(0, 0.2)}
        >>> result = load("model.ckpt").propagate(inputs, samples=1000)
        >>> result.values.shape
        (200, 1000)
    """

    def __init__(self, values: np.ndarray, far_share: float, rng: np.random.Generator) -> None:
        self.values = values
        self.far_share = far_share
        self._seed = int(rng.integers(2**63))

    def __repr__(self) -> str:
        return "<The target's distribution, from {:,} draws at {:,} samples>".format(*self.values.shape)

    def mean(self, level: float = 0.95) -> Estimate:
        """Estimate the target's mean over the distribution of the inputs.

        Args:
            level: The coverage of the interval.

        Returns:
            The value, and the ends of its interval.

        Examples:
            >>> value, lower, upper = result.mean()
        """
        return self._estimate(lambda values: values.mean(axis=0), level)

    def std(self, level: float = 0.95) -> Estimate:
        """Estimate the target's standard deviation over the distribution of the inputs.

        Args:
            level: The coverage of the interval.

        Returns:
            The value, and the ends of its interval.

        Examples:
            >>> value, lower, upper = result.std()
        """
        return self._estimate(lambda values: values.std(axis=0, ddof=1), level)

    def quantile(self, q: Any, level: float = 0.95) -> Estimate:
        """Estimate the value that the target stays under with the probability q.

        Args:
            q: A probability, or a list of them.
            level: The coverage of the interval.

        Returns:
            The value, and the ends of its interval.

        Examples:
            >>> value, lower, upper = result.quantile(0.99)
        """
        if not np.all((np.asarray(q) > 0) & (np.asarray(q) < 1)):
            raise ProSparError(f"The quantile is {q}; give a probability between 0 and 1, such as 0.99.")
        return self._estimate(lambda values: np.quantile(values, q, axis=0), level)

    def probability(
        self, *, above: float | None = None, below: float | None = None, level: float = 0.95
    ) -> Estimate:
        """Estimate the probability that the target lies above or below a limit.

        Args:
            above: The limit that the target must exceed.
            below: The limit that the target must stay under. With both limits, it must lie between them.
            level: The coverage of the interval.

        Returns:
            The value, and the ends of its interval. If no sample passes, the upper end is still above 0.

        Examples:
            >>> value, lower, upper = result.probability(above=3.0)
        """
        samples = self.values.shape[1]
        counts = Limits.checked(above, below).hold(self.values).sum(axis=1)
        # If no sample passes the limit, neither does any bootstrap resample, and the interval would have no
        # width. So the sampling error comes from Jeffreys' beta posterior instead.
        draws = np.random.default_rng(self._seed).beta(counts + 0.5, samples - counts + 0.5)
        return Estimate.of(counts.mean(axis=0) / samples, draws, level)

    def _estimate(self, statistic: Callable[[np.ndarray], np.ndarray], level: float) -> Estimate:
        """Return the mean of a statistic over the drawn functions, with an interval of coverage `level`.

        `statistic` reduces one function's values (samples, ...) along their first axis. For the interval,
        each function's values are first resampled with replacement.
        """
        rng = np.random.default_rng(self._seed)
        value = np.mean([statistic(values) for values in self.values], axis=0)
        resampled = [statistic(values[rng.integers(len(values), size=len(values))]) for values in self.values]
        return Estimate.of(value, np.array(resampled), level)
