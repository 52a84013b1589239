"""Cheap tests of what a fitted exact GP leaves unexplained, which show what kernels are worth fitting next.

Each test takes O(n²) time once the covariance K is factorised, and a fit takes O(n³) for every step. As in
`likelihood.py`, α = K⁻¹ y, which holds the residuals divided by their variances.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from prospar_lightning.gp.exact.hyperparameters import FreeParameters
from prospar_lightning.gp.exact.kernel import ExactKernel, Points
from prospar_lightning.gp.exact.likelihood import Likelihood

# A cycle must fit into its input's range this many times.
FEWEST_CYCLES = 3
# Cycles are sought only along an input that has at least this many distinct values.
FEWEST_VALUES = 16
# The periodogram has this many frequencies within the width of a peak.
OVERSAMPLING = 4
# The periodograms of all inputs together have at most about this many frequencies.
MOST_FREQUENCIES = 2**19


class Score(NamedTuple):
    """The result of a score test for adding a matrix C, times a variance v, to a GP's covariance."""

    gain: float  # the predicted rise of the log likelihood, which is 0 unless the best v is positive
    variance: float  # the best v


class Peak(NamedTuple):
    """A peak in the periodogram of a GP's residuals along one input, which suggests a periodic kernel."""

    surprise: float  # the log likelihood that it gains, less what the best of all frequencies would by chance
    column: int
    frequency: float  # in radians for each standard deviation of the input


class Residuals:
    """Tests a fitted exact GP's residuals cheaply, to predict which changes to its kernel would gain.

    Nothing is computed until a test needs it.

    Args:
        kernel: The kernel, at the mode of its hyperparameters.
        blocks: The points that it was fitted to.
        every_x: The standardised inputs of all points, including any that it was not fitted to.
    """

    def __init__(self, kernel: ExactKernel, blocks: list[Points], every_x: Tensor) -> None:
        self.kernel = kernel
        self.blocks = blocks
        self.every_x = every_x

    @cached_property
    def likelihoods(self) -> list[Likelihood]:
        return [Likelihood(self.kernel, block) for block in self.blocks]

    @cached_property
    def _nuisance(self) -> tuple[list[Tensor], Tensor]:
        """What a score test needs to allow for the way in which the q fitted hyperparameters θ would adjust.

        That is L⁻¹ (∂K / ∂θ) K⁻¹ y, (n, q), for each block of points with the covariance K = L Lᵀ, and the
        posterior covariance (q, q) of θ.
        """
        free = FreeParameters(self.kernel, self.blocks)
        derivatives = [each.whitened_derivatives(free.names) @ free.directions for each in self.likelihoods]
        information = sum(each.T @ each for each in derivatives) / 2
        return derivatives, torch.linalg.inv(information + free.prior_curvature)

    def score(self, addition: Callable[[Likelihood], Tensor]) -> Score:
        """Predict the gain in log likelihood from adding a multiple of a matrix C to the GP's covariance.

        This is Rao's (1948) score test, and the result also has the best multiple. `addition` returns C
        (n, n) for one block of the training points. The test allows for the way in which the present
        hyperparameters would adjust, so a C that they can imitate is not held against them.
        """
        derivatives, covariance = self._nuisance
        slope = 0.0
        information = 0.0
        coupling = torch.zeros_like(covariance[0])
        for likelihood, others in zip(self.likelihoods, derivatives, strict=True):
            matrix = likelihood.to_device(addition(likelihood))
            moved = likelihood.product(matrix, likelihood.alpha)
            slope += float(likelihood.alpha @ moved - (likelihood.precision * matrix).sum().cpu()) / 2
            whitened = likelihood.whitened(moved[:, None])[:, 0]
            information += float(whitened @ whitened) / 2
            coupling += whitened @ others[: len(whitened)] / 2
        information -= float(coupling @ covariance @ coupling)
        if not (slope > 0 and information > 0):
            return Score(0.0, 0.0)
        return Score(slope**2 / information / 2, slope / information)

    def peaks(self) -> list[Peak]:
        """Find cycles in the residuals, and return them with the most significant first.

        They are the strongest sinusoid in each octave of frequency along each numeric input. A periodogram of
        K⁻¹ y finds them. Each is then judged by the likelihood that it gains as a further term of the mean,
        which allows for the kernel's own spectrum and for gaps between the points.
        """
        numeric = self.kernel.embedding.numeric
        x = torch.cat([each.local.x for each in self.likelihoods])
        alpha = torch.cat([each.alpha for each in self.likelihoods])
        columns: list[int] = []
        frequencies: list[float] = []
        searched = 0
        for column, position in enumerate(numeric):
            values = self.every_x[:, position].unique()
            if len(values) < FEWEST_VALUES:
                continue
            extent = float(values[-1] - values[0])
            # This is the Nyquist frequency of the typical spacing, in cycles over the whole range.
            nyquist = round(extent / float(values.diff().median()) / 2)
            most_cycles = min(nyquist, MOST_FREQUENCIES // OVERSAMPLING // len(numeric))
            cycles = _strongest_in_each_octave((x[:, column] - values[0]) / extent, alpha, most_cycles)
            columns += [column] * len(cycles)
            frequencies += [2 * math.pi * count / extent for count in cycles]
            searched += most_cycles
        if not columns:
            return []
        gains = self._gains_of_sinusoids(columns, x.new_tensor(frequencies))
        surprises = (gains - math.log(searched)).nan_to_num(-math.inf).tolist()
        return sorted(map(Peak, surprises, columns, frequencies), reverse=True)

    def _gains_of_sinusoids(self, columns: list[int], frequencies: Tensor) -> Tensor:
        """Return the log likelihood (f,) that the GP gains if each of f sinusoids is added to its mean.

        Sinusoid i has the angular frequency `frequencies[i]` along the embedded input `columns[i]`, and is
        fitted by generalised least squares. By chance, a sinusoid gains 1 on average.
        """
        products = frequencies.new_zeros(len(columns), 2)
        gram = frequencies.new_zeros(len(columns), 2, 2)
        for likelihood in self.likelihoods:
            angles = likelihood.local.x[:, columns] * frequencies
            sinusoids = torch.stack([angles.cos(), angles.sin()], dim=2)
            products += torch.einsum("n,nfi->fi", likelihood.alpha, sinusoids)
            whitened = likelihood.whitened(sinusoids.flatten(1))
            gram += torch.einsum("nfi,nfj->fij", whitened.view_as(sinusoids), whitened.view_as(sinusoids))
        # At the Nyquist frequency of a grid, the cosine and the sine are linearly dependent.
        inverse = torch.linalg.pinv(gram.nan_to_num(), hermitian=True, rtol=1e-8)
        return torch.einsum("fi,fij,fj->f", products, inverse, products) / 2


def _strongest_in_each_octave(unit: Tensor, values: Tensor, most_cycles: int) -> list[float]:
    """Return the frequency of the highest point in each octave of a periodogram, in cycles over [0, 1].

    The `values` (n,) lie at the places `unit` (n,) in [0, 1]. They are moved to the nearest node of a grid
    with four nodes to the shortest period, so that a fast Fourier transform gives the periodogram.
    """
    nodes = 2 ** math.ceil(math.log2(4 * max(1, most_cycles)))
    on_grid = torch.bincount((unit * nodes).round().long(), values)
    power = torch.fft.rfft(on_grid, OVERSAMPLING * nodes).abs()[: OVERSAMPLING * most_cycles + 1]
    found = []
    low = OVERSAMPLING * FEWEST_CYCLES
    while low < len(power):
        found.append((low + int(power[low : 2 * low].argmax())) / OVERSAMPLING)
        low *= 2
    return found
