"""Choosing the structure of an exact GP's kernel, by a greedy search on the evidence (Duvenaud et al. 2013).

The search starts from a Matérn kernel and makes each of the `MOVES` that raises the evidence. A *move* is a
change of structure, such as adding a periodic term. A kernel's evidence counts its hyperparameters' prior, so
a move must pay for the parameters that it adds.
"""

import math
from collections.abc import Callable, Iterator, Sequence

from torch import Tensor

from prospar_lightning.gp.exact import moves
from prospar_lightning.gp.exact.hyperparameters import (
    MOST_PARAMETERS,
    Fitted,
    best,
    fit_hyperparameters,
    neighbourhoods,
)
from prospar_lightning.gp.exact.kernel import ExactKernel, Points
from prospar_lightning.gp.exact.materns import materns, nearly_linear
from prospar_lightning.gp.exact.residuals import Residuals
from prospar_lightning.optim.budget import UNLIMITED, Budget

# A move takes the residuals of the best kernel so far, and yields kernels to start a fit from.
Move = Callable[[Residuals], Iterator[ExactKernel]]

# The moves, in the order in which they are tried. Those that explain most with fewest parameters come first.
MOVES: list[Move] = [
    moves.with_offsets,
    moves.with_rotation,
    moves.with_other_smoothness,
    moves.in_smooth_and_rough,
    moves.with_further_term,
    moves.with_shorter_period,
    moves.without_trend,
    moves.with_slow_trend,
    moves.with_polynomial_trend,
    moves.without_cycle,
    moves.with_free_lengthscales,
    moves.without_needless_term,
]
# The moves that simplify a kernel. They are still tried after the search has used up its allowance of work.
SIMPLIFICATIONS = (
    moves.with_shorter_period,
    moves.without_trend,
    moves.with_polynomial_trend,
    moves.without_cycle,
    moves.without_needless_term,
)
# The search goes through the moves at most this many times.
PASSES = 3
# Once the search has evaluated this many terms for each point, it only simplifies. That keeps a table of 100
# rows under a second, and does not depend on the speed of the machine.
WORK_PER_POINT = 1.5
# The search also only simplifies once it has evaluated this many terms in all.
MOST_WORK = 400
# A gain in log evidence that counts as strong (Kass and Raftery 1995).
STRONG_EVIDENCE = 3.0
# A move must raise the log evidence by this much, which is more than further steps of the same fit would.
LEAST_IMPROVEMENT = 0.5
# A move that adds parameters must also gain this much for each point, which lowers errors by 0.3%.
IMPROVEMENT_PER_POINT = 0.003


def candidates(
    points: Points, every_x: Tensor, categories: list[int], budget: Budget = UNLIMITED
) -> list[Fitted]:
    """Search for the kernel with the most evidence, and return every fit that was made on the way to it.

    The search goes on from the Matérn kernel with a length-scale for each input. Its last change makes the
    kernel non-stationary, which adds so many parameters that it is not combined with every other change.

    The kernels are fitted to `points`. `every_x` holds the standardised inputs of all points, held out or
    not. `categories` gives each input's number of categories, or 0 if it is numeric. `budget` limits the
    time.
    """
    fits = materns(points, every_x, categories, budget.share(0.3))
    matern = best(fits[1:] or fits)
    blocks = neighbourhoods(matern.kernel, points)
    linear = nearly_linear(fits[0].kernel)
    fits.append(fit_hyperparameters(linear, blocks, budget.share(0.05), rival_cost=best(fits).cost))
    if len(blocks) > 1:
        # The blocks have changed with the length-scales, and costs compare only on the same blocks.
        matern = fit_hyperparameters(matern.kernel, blocks, budget.share(0.05))
    path = greedy_search(matern, blocks, every_x, MOVES, budget.share(0.3))
    fits += path

    # Warps and varying amplitudes can replace much that the search has added, so they start without that.
    plain = [fit.kernel for fit in path if [shape.kernel for shape in fit.kernel.shapes] == ["matern52"]]
    starts = [moves.smooth_and_rough(plain[-1])]
    if any(shape.inputs or shape.cycle is not None for shape in path[-1].kernel.shapes):
        starts.append(path[-1].kernel)
    rival_cost = math.inf  # The first of these fits gains too slowly to be judged by its early steps.
    for stationary in starts:
        start = moves.non_stationary(stationary, len(points.y))
        if 2 * start.amplitude_field.numel() <= MOST_PARAMETERS and not budget.is_spent():
            share = budget.share(0.35 / len(starts))
            fits.append(fit_hyperparameters(start, blocks, share, rival_cost=rival_cost))
            rival_cost = best(fits).cost

    if points.known.min() > 0:
        # The known noise is taken to be all the noise there is, unless the evidence for more is strong.
        kernel = best(fits).kernel.changed()
        kernel.log_noise.copy_((1e-6 * points.known.min()).log())
        known_noise_only = fit_hyperparameters(kernel, blocks, budget.share(0.1))
        fits.append(known_noise_only._replace(cost=known_noise_only.cost - STRONG_EVIDENCE))
    return fits


def greedy_search(
    first: Fitted, blocks: list[Points], every_x: Tensor, allowed: Sequence[Move], budget: Budget
) -> list[Fitted]:
    """Improve the structure of the `first` fitted kernel greedily, keeping changes that raise the evidence.

    Each of the `allowed` moves proposes changed kernels, such as one with a further term. A move is repeated
    for as long as it gains, and the list is gone through several times. `blocks` are the training points, and
    `every_x` holds the standardised inputs of all points, held out or not.

    Returns the `first` fit, and the fit after each move that was made. The last is the best.
    """
    path = [first]
    residuals = Residuals(first.kernel, blocks, every_x)
    points = sum(len(block.y) for block in blocks)
    work_left = min(MOST_WORK, WORK_PER_POINT * points)
    failed: set[Move] = set()  # the moves that have not improved the present kernel
    for move in PASSES * list(allowed):
        simplifies = move in SIMPLIFICATIONS
        worthwhile = LEAST_IMPROVEMENT
        if not simplifies and move is not moves.with_other_smoothness:
            worthwhile = max(LEAST_IMPROVEMENT, IMPROVEMENT_PER_POINT * points)
        while move not in failed and (simplifies or work_left > 0) and not budget.is_spent():
            failed.add(move)
            for start in move(residuals):
                to_beat = path[-1].cost - worthwhile
                fit = fit_hyperparameters(start, blocks, budget, rival_cost=to_beat)
                work_left -= fit.evaluations * len(start.terms)
                if fit.cost < to_beat:
                    path.append(fit)
                    residuals = Residuals(fit.kernel, blocks, every_x)
                    failed.clear()
                    break
    return path
