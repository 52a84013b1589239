"""The changes of structure that the search in `search.py` may make to an exact GP's kernel.

The kernel is a sum of *terms*, each a Matérn, RBF or periodic covariance function. A *move* takes the
`Residuals` of the best kernel so far, and yields changed kernels to start a fit from. It yields none if a
cheap test of those residuals rules it out. A move that adds no term needs no test of its own, since a fit is
given up before its first step if that promises too little.
"""

import math
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

from prospar_lightning.gp.exact.kernel import SWITCHED_OFF, ExactKernel
from prospar_lightning.gp.exact.likelihood import Likelihood
from prospar_lightning.gp.exact.residuals import Residuals
from prospar_lightning.gp.exact.terms import PeriodicTerm, Term, TermShape
from prospar_lightning.gp.stepped_inputs import constant_within
from prospar_lightning.gp.tensors import squared_distances

# A move is fitted only if its test predicts at least this gain in log likelihood. The tests fall short of
# what a fit then gains, so this is less than a move must gain in the end.
LEAST_GAIN = 1.0
# A kernel has at most this many terms.
MOST_TERMS = 4
# Rotations, and terms in all inputs but one, are tried with up to this many inputs. With more inputs there
# would be too many of them.
MOST_ROTATED = 5
# Terms in a single input are tried with up to this many inputs, for the same reason.
MOST_FOR_SUBSETS = 12
# The built-in kernels, from the roughest to the smoothest.
SMOOTHNESS = ["matern12", "matern32", "matern52", "rbf"]
# A further term starts from one of these length-scales, each times √d for a term in d inputs.
LENGTHSCALES = (1.0, 0.2, 0.04)
# A term that is made one step smoother starts with log length-scales that are shorter by this much.
SCALE_STEP = 0.3
# A cycle is tried only if a sinusoid of its period gains this much more log likelihood than chance would.
LEAST_SURPRISE = 2.0
# A term acts as a polynomial of low degree if the range of the inputs is this share of its length-scale.
POLYNOMIAL_SPAN = 0.3
# The strongest sinusoid in the residuals may be an overtone, so these multiples of its period are tried.
OVERTONES = (1, 2, 3)
# A fraction of a fitted period is tried if it loses less than this log likelihood before any further fit.
SHORTER_PERIOD_LOSS = 10.0
# The shape of a drifting cycle starts out as lasting for this many periods.
DRIFTING_PERIODS = 4.0
# The shape of a steady cycle starts out as lasting for this many standard deviations of its input.
STEADY_LENGTHSCALE = 10.0
# A term with less than this share of the noise's variance may have become needless.
NEEDLESS_SHARE = 0.1
# A term may also be needless if it correlates the typical point with its nearest neighbour by less than this.
NEEDLESS_CORRELATION = 0.5
# The inputs of a non-stationary kernel share out up to this many cosine basis functions, but get two or more
# each.
MOST_COSINES = 24
# Each of those basis functions needs this many points. With more functions, the kernel would overfit a small
# table.
POINTS_PER_COSINE = 8


def with_offsets(residuals: Residuals) -> Iterator[ExactKernel]:
    """Propose a kernel with a random offset for each group of rows, if a score test predicts a gain.

    If some inputs tell a row's group, as a station's coordinates do, then the offset can be predicted at that
    station. It is then a further Matérn term in those inputs, whose length-scale starts out too short to
    reach another station.
    """
    kernel = residuals.kernel
    if kernel.grouped or not any(block.group.any() for block in residuals.blocks):
        return
    x = torch.cat([block.local.x for block in residuals.likelihoods])
    group = torch.cat([block.group for block in residuals.blocks])
    site_inputs = constant_within(group.numpy(), x.numpy())
    if not site_inputs:
        score = residuals.score(lambda block: (block.points.group[:, None] == block.points.group).double())
        if score.gain > LEAST_GAIN:
            kernel = kernel.changed(grouped=True)
            kernel.log_offset.fill_(math.log(score.variance))
            yield kernel
    elif all(shape.inputs != site_inputs for shape in kernel.shapes):
        term = Term(TermShape("matern12", site_inputs), kernel.embedding.width)
        term.log_lengthscale.fill_(math.log(LENGTHSCALES[-1]))
        term.tied = True
        yield from _with_most_promising(residuals, [term])


def with_rotation(residuals: Residuals) -> Iterator[ExactKernel]:
    """Propose kernels in which one term of the sum has rotated axes, so that it can follow oblique ridges.

    Each is a changed copy of `residuals.kernel`, for the structure search to fit.
    """
    kernel = residuals.kernel
    for i, term in enumerate(kernel.terms):
        inputs = [column for column in _continuous_inputs(kernel) if term.used[column]]
        if type(term) is Term and not term.tied and 2 <= len(inputs) <= MOST_ROTATED:
            yield _replacing(kernel, i, term.reshaped(term.shape._replace(rotated=inputs)))


def with_other_smoothness(residuals: Residuals) -> Iterator[ExactKernel]:
    """Propose kernels in which one term of the sum is a step rougher or smoother, for the structure search.

    The steps are Matérn 1/2, 3/2 and 5/2, and the squared exponential. Only changes for which a score test
    predicts a gain are yielded, the most promising first.
    """
    kernel = residuals.kernel
    options = []
    for i, term in enumerate(kernel.terms):
        rank = SMOOTHNESS.index(term.shape.kernel)
        for name in SMOOTHNESS[max(0, rank - 1) : rank] + SMOOTHNESS[rank + 1 : rank + 2]:
            other = with_smoothness(term, name)
            options.append((residuals.score(partial(_change_of_covariance, i, other)).gain, i, other))
    for gain, i, other in sorted(options, key=lambda option: -option[0]):
        if gain > LEAST_GAIN:
            yield _replacing(kernel, i, other)


def with_smoothness(term: Term, name: str) -> Term:
    """Return a copy of one term of a kernel's sum, with the built-in correlation function `name`.

    Its hyperparameters are adjusted so that it resembles the original. A rough kernel imitates a smooth
    surface with long length-scales and a large variance. A smoother one needs neither, so both are reduced.
    """
    other = term.reshaped(term.shape._replace(kernel=name))
    if SMOOTHNESS.index(name) > SMOOTHNESS.index(term.shape.kernel):
        excess = term.log_variance.relu()
        other.log_lengthscale.sub_(excess / 4 + SCALE_STEP)
        other.log_variance.sub_(excess)
    elif name != term.shape.kernel:
        other.log_lengthscale.add_(SCALE_STEP)
    return other


def with_further_term(residuals: Residuals) -> Iterator[ExactKernel]:
    """Propose the kernel with one more term in its sum, for the structure search to fit.

    The term is periodic, depends on only some of the inputs, or has another length-scale. The one for which a
    score test predicts the largest gain is taken, if that gain is large enough.
    """
    yield from _with_most_promising(residuals, [*_cycles(residuals), *_plain_terms(residuals.kernel)])


def with_cycle(residuals: Residuals) -> Iterator[ExactKernel]:
    """Propose the kernel plus the periodic term for which a score test predicts the largest gain.

    Nothing is yielded if the residuals show no clear cycle.
    """
    yield from _with_most_promising(residuals, list(_cycles(residuals)))


def with_plain_term(residuals: Residuals) -> Iterator[ExactKernel]:
    """Propose the kernel plus the non-periodic term for which a score test predicts the largest gain."""
    yield from _with_most_promising(residuals, list(_plain_terms(residuals.kernel)))


def _cycles(residuals: Residuals) -> Iterator[Term]:
    """Yield candidate periodic terms for the kernel, if the residuals hold a sinusoid stronger than chance.

    Their periods are that of the most significant sinusoid and its multiples. Each comes with a shape that
    drifts and with one that is steady.
    """
    peaks = residuals.peaks()
    if not peaks or peaks[0].surprise < LEAST_SURPRISE:
        return
    _, column, frequency = peaks[0]
    kernel = residuals.kernel
    for multiple in OVERTONES:
        period = multiple * 2 * math.pi / frequency
        for lengthscale in (DRIFTING_PERIODS * period, STEADY_LENGTHSCALE):
            term = PeriodicTerm(TermShape("rbf", cycle=column), kernel.embedding.width)
            term.log_frequency.fill_(math.log(frequency / multiple))
            term.log_lengthscale.copy_(kernel.terms[0].log_lengthscale.clamp(min=1))
            term.log_lengthscale[column] = math.log(lengthscale)
            yield term


def _plain_terms(kernel: ExactKernel) -> Iterator[Term]:
    """Yield non-periodic Matérn 3/2 terms that the structure search might add to the kernel's sum.

    They depend on all inputs, on one alone or on all but one, and each comes at several length-scales.
    """
    inputs = kernel.embedding.in_use().nonzero()[:, 0].tolist()
    subsets: list[list[int] | None] = [None]
    if 2 <= len(inputs) <= MOST_FOR_SUBSETS:
        subsets += [[column] for column in _continuous_inputs(kernel)]
    if 3 <= len(inputs) <= MOST_ROTATED:
        subsets += [[i for i in inputs if i != left_out] for left_out in inputs]
    for subset in subsets:
        for lengthscale in LENGTHSCALES:
            term = Term(TermShape("matern32", subset), kernel.embedding.width)
            term.log_lengthscale.fill_(math.log(lengthscale * math.sqrt(len(subset or inputs))))
            term.tied = True
            yield term


def with_slow_trend(residuals: Residuals) -> Iterator[ExactKernel]:
    """Propose a kernel in which a smooth term with long length-scales replaces the linear trend.

    The first term of the kernel's sum is split into that slow term and a finer one. No test of the residuals
    can rule this out, because a rough term with long length-scales imitates the two. The finer term starts as
    rough at short distances as the whole was, and the slow one at least as steep as the linear trend.
    """
    kernel = residuals.kernel
    first, *others = kernel.terms
    has_second_scale = first.slow or any(
        term.shape.inputs is None and term.shape.cycle is None for term in others
    )
    if has_second_scale or len(kernel.terms) >= MOST_TERMS:
        return
    # This is the log of the shortest length-scale, over the typical distance between two points.
    shortest = -math.log(first.rates().max() * math.sqrt(kernel.embedding.in_use().sum()))
    fine = first.reshaped(first.shape)
    if first.correlation.order:
        shrink = max(2 * SCALE_STEP, shortest - math.log(LENGTHSCALES[1]))
        fine.log_lengthscale.sub_(shrink)
        fine.log_variance.sub_(shrink * first.correlation.order)
    slow = first.reshaped(first.shape._replace(kernel="rbf", cycle=None))
    slow.tied = True
    slow.slow = True
    slow.log_lengthscale.add_(max(SCALE_STEP, -shortest))
    as_steep = kernel.log_trend + 2 * slow.log_lengthscale.min()
    slow.log_variance.copy_(torch.maximum(first.log_variance.clamp(max=0), as_steep))
    split = kernel.changed([fine, slow, *others])
    split.log_trend.fill_(SWITCHED_OFF)
    yield split


def in_smooth_and_rough(residuals: Residuals) -> Iterator[ExactKernel]:
    """Propose splitting a kernel that has a single term into the sum of a smooth term and a rough one.

    When they are fitted, the two can come to follow different inputs.
    """
    kernel = residuals.kernel
    if len(kernel.terms) == 1 and kernel.shapes[0].kernel != "matern12":
        yield smooth_and_rough(kernel)


def smooth_and_rough(kernel: ExactKernel) -> ExactKernel:
    """Return a copy of a kernel whose first term is split into an RBF and a smaller Matérn 3/2 term."""
    first, *others = kernel.terms
    smooth = with_smoothness(first, "rbf")
    rough = smooth.reshaped(smooth.shape._replace(kernel="matern32"))
    rough.log_lengthscale.add_(2 * SCALE_STEP)
    rough.log_variance.sub_(2)
    split = kernel.changed([smooth, rough, *others])
    if split.log_noise > SWITCHED_OFF:
        split.log_noise.clamp_(min=-14)
    return split


def with_free_lengthscales(residuals: Residuals) -> Iterator[ExactKernel]:
    """Propose kernels in which one term's length-scales, so far scaled together, are fitted separately.

    Each is a changed copy of `residuals.kernel`, for the structure search to fit.
    """
    kernel = residuals.kernel
    for i, term in enumerate(kernel.terms):
        if term.tied and not term.fixed and (term.used * kernel.embedding.in_use()).sum() > 1:
            freed = kernel.changed()
            freed.terms[i].tied = False
            yield freed


def with_polynomial_trend(residuals: Residuals) -> Iterator[ExactKernel]:
    """Propose kernels in which a slowly varying term of the sum acts as a polynomial trend.

    A term whose length-scales exceed the inputs' range becomes a squared exponential with still longer ones,
    which are then held fixed. The rows say little about such a length-scale, and at its likeliest value a
    forecast stops bending early.
    """
    kernel = residuals.kernel
    for i, term in enumerate(kernel.terms if len(kernel.terms) > 1 else []):
        spanned = float((term.rates() * (kernel.span[1] - kernel.span[0])).max())
        if not term.fixed and type(term) is Term and POLYNOMIAL_SPAN < spanned < 1:
            longer = term.reshaped(term.shape._replace(kernel="rbf"))
            longer.fixed = True
            longer.log_lengthscale.add_(math.log(spanned / POLYNOMIAL_SPAN))
            # This lies between keeping the term's slope and keeping its curvature.
            longer.log_variance.add_(3 * math.log(spanned / POLYNOMIAL_SPAN))
            yield _replacing(kernel, i, longer)


def without_trend(residuals: Residuals) -> Iterator[ExactKernel]:
    """Propose the kernel without its linear trend, so that a chance slope is not extrapolated."""
    if residuals.kernel.has_trend:
        kernel = residuals.kernel.changed()
        kernel.log_trend.fill_(SWITCHED_OFF)
        yield kernel


def with_shorter_period(residuals: Residuals) -> Iterator[ExactKernel]:
    """Propose kernels in which the period of a periodic term is divided by a small whole number.

    The fitted period may be a multiple of the true one, since that fits nearly as well.
    """
    kernel = residuals.kernel
    for i, term in enumerate(kernel.terms):
        for divisor in OVERTONES[1:] if isinstance(term, PeriodicTerm) else []:
            shorter = term.reshaped(term.shape)
            for name in ("log_frequency", "log_width"):
                shorter.get_parameter(name).add_(math.log(divisor))
            start = _replacing(kernel, i, shorter)
            loss = sum(Likelihood(start, block.points).value - block.value for block in residuals.likelihoods)
            if loss < SHORTER_PERIOD_LOSS:
                yield start


def without_cycle(residuals: Residuals) -> Iterator[ExactKernel]:
    """Propose kernels in which a periodic term is made non-periodic, if its shape lasts under a period."""
    kernel = residuals.kernel
    for i, term in enumerate(kernel.terms):
        if isinstance(term, PeriodicTerm) and term.lasting_periods < 1:
            yield _replacing(kernel, i, term.reshaped(term.shape._replace(cycle=None)))


def without_needless_term(residuals: Residuals) -> Iterator[ExactKernel]:
    """Propose kernels without a term of the sum that cannot be told from the noise.

    Such a term has a far smaller variance than the noise, or is too short to correlate neighbouring points.
    That often happens to the first term, when later ones take over its work. The removed term's variance goes
    to the noise.
    """
    kernel = residuals.kernel
    if len(kernel.terms) == 1 or kernel.log_noise <= SWITCHED_OFF:
        return
    for term, (correlation, _) in zip(kernel.terms, residuals.likelihoods[0].correlations, strict=True):
        with_nearest = correlation.clone().fill_diagonal_(0).amax(1).median()
        is_white = with_nearest < NEEDLESS_CORRELATION
        if is_white or term.log_variance < kernel.log_noise + math.log(NEEDLESS_SHARE):
            simpler = kernel.changed([other for other in kernel.terms if other is not term])
            simpler.log_noise.copy_(torch.logaddexp(kernel.log_noise, term.log_variance))
            yield simpler


def non_stationary(kernel: ExactKernel, points: int) -> ExactKernel:
    """Return a copy of a kernel with learned input warps, and an amplitude and noise that vary with x.

    `points`, the number of training points, limits how many basis functions those get.
    """
    total_cosines = min(MOST_COSINES, points // POINTS_PER_COSINE)
    return kernel.changed(cosines=max(2, total_cosines // kernel.embedding.width))


def _continuous_inputs(kernel: ExactKernel) -> list[int]:
    """Return the positions, among the embedded inputs, of the numeric ones that have over two values."""
    low, high = kernel.span
    return [i for i in range(len(kernel.embedding.numeric)) if low[i] < high[i] and not kernel.switch[i]]


def _replacing(kernel: ExactKernel, index: int, term: Term) -> ExactKernel:
    """Return a copy of the kernel with `term` in place of term number `index` of its sum."""
    return kernel.changed([term if i == index else own for i, own in enumerate(kernel.terms)])


def _covariance(term: Term, block: Likelihood) -> Tensor:
    """Return the covariance (n, n) that a kernel term of variance 1 would add among n training points.

    `block` is the marginal likelihood of those points, and holds their inputs.
    """
    z = block.to_device(term.coordinates(block.local.x, block.local.warped))
    return term.correlation(squared_distances(z, z).fill_diagonal_(0))


def _change_of_covariance(index: int, other: Term, block: Likelihood) -> Tensor:
    """Return how the covariance (n, n) changes if `other` replaces term `index` of the kernel's sum.

    `block` is the marginal likelihood of the n training points under the present kernel.
    """
    present, _ = block.correlations[index]
    ratio = torch.exp(other.log_variance - block.kernel.terms[index].log_variance)
    amplitude = block.to_device(block.local.amplitude[index])
    return (ratio * _covariance(other, block) - present) * amplitude[:, None] * amplitude


def _with_most_promising(residuals: Residuals, terms: list[Term]) -> Iterator[ExactKernel]:
    """Yield the kernel plus the one of the candidate `terms` for which a score test predicts most gain.

    Nothing is yielded if that gain in log likelihood is too small, or if the kernel's sum has no room for a
    further term.
    """
    kernel = residuals.kernel
    if len(kernel.terms) >= MOST_TERMS or not terms:
        return
    scores = {term: residuals.score(partial(_covariance, term)) for term in terms}
    term = max(scores, key=lambda term: scores[term].gain)
    if scores[term].gain > LEAST_GAIN:
        term.log_variance.fill_(math.log(scores[term].variance))
        yield kernel.changed([*kernel.terms, term])
