"""Fits plain Matérn kernels, from which the search for an exact GP's kernel structure starts.

These fits are quick, so they also serve to choose the columns' transforms and to find rows with a wrong
target.
"""

import math

import torch
from torch import Tensor

from prospar_lightning.gp.exact.hyperparameters import (
    MOST_PARAMETERS,
    TOLERANCE,
    Fitted,
    best,
    fit_hyperparameters,
    neighbourhoods,
)
from prospar_lightning.gp.exact.kernel import SWITCHED_OFF, ExactKernel, Points
from prospar_lightning.gp.exact.likelihood import Likelihood
from prospar_lightning.gp.exact.terms import TermShape
from prospar_lightning.gp.stepped_inputs import level_gaps
from prospar_lightning.optim.budget import UNLIMITED, Budget

# The first fit starts from the likeliest of these length-scales, each times √d for d numeric inputs. They
# range from a smooth surface to fine detail.
START_LENGTHSCALES = (1.0, 3.0, 0.3, 0.1, 0.03, 0.01)
# The noise variance with which those length-scales are tried, and from which the first fit starts.
START_NOISE = 0.02
# The log variance that a nearly linear start gives to the Matérn term, and to the noise.
LINEAR_REST = -5.0
# A pilot fit only has to get the length-scales about right, so it ends much sooner.
PILOT_TOLERANCE = 1e-2
# At most this many coordinates are fitted, counted over all categories of all categorical inputs.
MOST_COORDINATES = 200
# Each of those coordinates needs this many points. With more coordinates, the kernel would overfit a small
# table.
POINTS_PER_COORDINATE = 5


def materns(
    points: Points,
    every_x: Tensor,
    categories: list[int],
    budget: Budget = UNLIMITED,
    tolerance: float = TOLERANCE,
) -> list[Fitted]:
    """Fit up to three Matérn 5/2 kernels, and return them from the simplest to the richest.

    The first has one length-scale, the second has one for each input, and the third also has coordinates for
    the categories of categorical inputs. The last two are skipped if they add nothing or are too large.

    Args:
        points: The points to fit to.
        every_x: The standardised inputs of all points, including any that are not fitted to. They give each
            input's range and distinct values.
        categories: For each input, its number of categories, or 0 if it is numeric.
        budget: The time that the fits may take.
        tolerance: The least gain in log posterior, per point, that a further step of a fit must promise.
    """
    kernel = _initial_matern(points, every_x, categories, budget.share(0.1))
    blocks = neighbourhoods(kernel, points)
    numeric_inputs = len(kernel.embedding.numeric)
    fits = [fit_hyperparameters(kernel, blocks, budget.share(1 / 3), tolerance)]
    if 1 < numeric_inputs <= MOST_PARAMETERS:
        starts = [fits[0].kernel.changed()]
        smooth_log_lengthscale = math.log(numeric_inputs) / 2
        if fits[0].kernel.terms[0].log_lengthscale[0] < smooth_log_lengthscale - 1:
            # If only a few inputs matter, a single length-scale shrinks until the targets look like white
            # noise. The likelihood is flat there, so a start with long length-scales is tried as well.
            starts.append(kernel.changed())
            starts[-1].terms[0].log_lengthscale.fill_(smooth_log_lengthscale)
        for start in starts:
            start.terms[0].tied = False
        fits.append(
            best(
                fit_hyperparameters(start, blocks, budget.share(1 / 3 / len(starts)), tolerance=tolerance)
                for start in starts
            )
        )
    if any(categories) and sum(map(Tensor.numel, kernel.parameters())) <= MOST_PARAMETERS:
        kernel = _with_coordinates(fits[-1].kernel, points, every_x)
        if kernel.embedding.in_use().sum() > numeric_inputs:
            fits.append(fit_hyperparameters(kernel, blocks, budget.share(1 / 3), tolerance=tolerance))
    return fits


def _initial_matern(points: Points, every_x: Tensor, categories: list[int], budget: Budget) -> ExactKernel:
    """Return a Matérn 5/2 kernel to start a fit from, with the likeliest of the `START_LENGTHSCALES`.

    The likelihood is that of the training `points`. `every_x` holds the standardised inputs of all points,
    held out or not, which give each input's range and distinct values. `categories` gives each input's number
    of categories, or 0 if it is numeric. `budget` limits the time.
    """
    kernel = ExactKernel(categories, [TermShape("matern52")])
    (term,) = kernel.terms
    term.tied = True
    embedding = kernel.embedding
    kernel.span[:, : len(embedding.numeric)] = torch.stack(every_x[:, embedding.numeric].aminmax(dim=0))
    kernel.gap[: len(embedding.numeric)] = level_gaps(every_x[:, embedding.numeric].numpy())
    inputs = max(1, len(embedding.numeric))
    block = neighbourhoods(kernel, points)[0]
    log_noise = math.log(START_NOISE) if points.noisy.any() else SWITCHED_OFF
    kernel.log_noise.fill_(log_noise)
    kernel.log_trend.fill_(math.log(0.1 / inputs))
    kernel.log_switch_trend.copy_(kernel.log_trend)
    kernel.log_switch_noise.fill_(log_noise)
    kernel.log_intercept.fill_(math.log(0.1))
    two_valued = torch.tensor([len(every_x[:, i].unique()) == 2 for i in embedding.numeric])
    kernel.switch[: len(embedding.numeric)] = two_valued * (kernel.gap[: len(embedding.numeric)] == 0)
    if not points.noisy.any():
        kernel.gap.zero_()  # A gap would add noise.

    def negative_log_likelihood(lengthscale: float) -> float:
        term.log_lengthscale.fill_(math.log(lengthscale * math.sqrt(inputs)))
        return Likelihood(kernel, block).value

    # The first length-scale is always tried, and the others only as long as time remains.
    in_time = (each for i, each in enumerate(START_LENGTHSCALES) if not i or not budget.is_spent())
    likeliest = min(in_time, key=negative_log_likelihood)
    term.log_lengthscale.fill_(math.log(likeliest * math.sqrt(inputs)))
    return kernel


def nearly_linear(matern: ExactKernel) -> ExactKernel:
    """Return a copy of a kernel whose linear trend dominates, to start a fit from nearly ridge regression.

    A fit does not get there from the usual start. Among correlated inputs, the optimiser finds no path from
    gentle slopes to steep ones.
    """
    kernel = matern.changed()
    kernel.log_trend.zero_()
    kernel.terms[0].log_variance.fill_(LINEAR_REST)
    if kernel.log_noise > SWITCHED_OFF:
        kernel.log_noise.fill_(LINEAR_REST)
    return kernel


def _with_coordinates(original: ExactKernel, points: Points, every_x: Tensor) -> ExactKernel:
    """Return a copy of a Matérn kernel in which categorical inputs are embedded, to start a fit from.

    Each category gets a few coordinates, which are estimated from the training `points`. Coordinates that
    there are too few points to fit stay at zero, which takes them out of use. `every_x` holds the
    standardised inputs of all points, which give the inputs' range.
    """
    kernel = original.changed()
    (term,) = kernel.terms
    term.tied = False
    embedding = kernel.embedding
    # A coordinate along which the categories hardly differ starts with a long length-scale.
    spreads = torch.cat([spread / spread.max() for spread in embedding.fit(points.x, points.y, every=True)])
    term.log_lengthscale[len(embedding.numeric) :] = (
        math.log(1.5 * embedding.width**0.5) - spreads.clamp(min=0.1).log()
    )
    kernel.switch[len(embedding.numeric) :] = 1
    affordable = min(MOST_COORDINATES, len(points.y) // POINTS_PER_COORDINATE) // len(embedding.tables)
    for table in embedding.tables:
        table[:, affordable // len(table) :] = 0
    kernel.span.copy_(embedding.bounds(torch.stack(every_x.aminmax(dim=0))))
    return kernel
