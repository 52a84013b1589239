"""Kernels that compute the experts' matrices and priors from their parameters, and the gradient of that.

`preparing.py` calls `forward` and `backward`. In one pass over the experts, they do the work of the methods
of `Experts` in gp/prospar/parameters.py.
"""

import numpy as np

from prospar_lightning._backends.jit import allocating, helper, inlined, threaded
from prospar_lightning._backends.prospar.blocks import new_block, share_of, whole_vectors
from prospar_lightning._backends.prospar.records import Fixed, Parameters, Shapes
from prospar_lightning._backends.simd import at_least, at_most, exp, lanes, load, splat, store
from prospar_lightning._backends.simd import total as total_of
from prospar_lightning.gp.prospar.parameters import EVENNESS, LOG_LIMIT, MAP_RATE, NOISE_FLOOR, NUGGET_FLOOR

# The columns of `Shapes.priors`.
KL, PENALTY = range(2)
# The log scales of q are clamped to this size, which keeps them in the range of `simd.exp`.
EXP_LIMIT = 86.0
# The positions of the hyperparameters in `Parameters.typical`, counted from the end of the d length-scales.
VARIANCE, TEMPERATURE, NUGGET = range(3)


@inlined
def _clamped(value: float) -> float:
    """Return the logarithm of a positive parameter, clamped to ±`LOG_LIMIT`."""
    if value < -LOG_LIMIT:
        return -LOG_LIMIT
    if value > LOG_LIMIT:
        return LOG_LIMIT
    return value


@inlined
def _within_limit(value: float) -> bool:
    """Return whether a log parameter lies within ±`LOG_LIMIT`, where its clamp lets a gradient through."""
    return abs(value) <= LOG_LIMIT


@inlined
def _log_noise(params: Parameters, j: int) -> float:
    """Return expert j's log noise variance, which is the shared one plus any of its own."""
    return params.shared_log_noise[0] + (params.log_noise[j] if len(params.log_noise) else 0.0)


@allocating
def _below_diagonal(m: int, like: np.ndarray) -> np.ndarray:
    """Return a flattened m × m mask, in the dtype of `like`, with ones below the diagonal.

    One long loop with the mask is quicker than a short loop for each row.
    """
    mask = np.zeros(m * m, like.dtype)
    for i in range(m):
        for c in range(i):
            mask[i * m + c] = 1
    return mask


@helper
def _repeat_row(values: np.ndarray, m: int, out: np.ndarray) -> None:
    """Copy the m `values` (1, ≥ m) into each row of the flattened m × m matrix `out` (1, ≥ m²).

    Whole vectors are written, so `out` must have room for one more vector at its end.
    """
    for i in range(m):
        for c in range(0, m, lanes(out)):
            store(out, 0, i * m + c, load(values, 0, c))


@helper
def _sum_of_squares(rows: np.ndarray, j: int) -> float:
    """Return the sum of the squares of `rows[j]`."""
    rest = 0.0
    squares = splat(rows, 0)
    count = rows.shape[1] - rows.shape[1] % lanes(rows)
    for c in range(0, count, lanes(rows)):
        squares += load(rows, j, c) * load(rows, j, c)
    for c in range(count, rows.shape[1]):
        rest += rows[j, c] * rows[j, c]
    return rest + total_of(squares)


@helper
def _mean(values: np.ndarray) -> float:
    total = 0.0
    for value in values:
        total += value
    return total / len(values)


@helper
def _hierarchical_prior(
    params: Parameters, fixed: Fixed, j: int, grads: Parameters, on_prior: float
) -> float:
    """Return expert j's part of minus the log of the hierarchical prior, as in `Experts.hierarchical_prior`.

    That normal prior keeps the expert's log hyperparameters near values that all experts share, its log
    nuggets near their mean, its own linear map near zero, and its inducing points near their start.
    `on_prior` is the loss's gradient with respect to the result. Unless it is 0, the parameters' gradients
    are also added to `grads`.
    """
    m, d = params.offsets.shape[1:]
    total = 0.0
    mean_log_nugget = _mean(params.log_nugget[j])
    typical = params.typical[0]
    scaled_precision = on_prior * fixed.hyperparameter_precision
    for column in range(d + 3):
        which = column - d
        if which < 0:
            own = params.log_lengthscale[j]
        elif which == VARIANCE:
            own = params.log_variance
        else:
            own = params.log_temperature
        gap = (mean_log_nugget if which == NUGGET else own[column if which < 0 else j]) - typical[column]
        total += fixed.hyperparameter_precision * gap * gap
        if on_prior:
            grads.typical[j, column] = -scaled_precision * gap
    for i in range(m):
        gap = params.log_nugget[j, i] - mean_log_nugget
        total += EVENNESS * gap * gap
        if on_prior:
            grads.log_nugget[j, i] += on_prior * EVENNESS * gap - grads.typical[j, d + NUGGET] / m
        for e in range(d if len(fixed.home) else 0):
            gap = params.offsets[j, i, e] - fixed.home[j, i, e]
            total += fixed.inducing_precision * gap * gap
            if on_prior:
                grads.offsets[j, i, e] += on_prior * fixed.inducing_precision * gap
    for e in range(d):
        for f in range(d if len(params.map) else 0):
            entry = MAP_RATE * params.map[j, e, f]
            total += fixed.hyperparameter_precision * entry * entry
            if on_prior:
                grads.map[j, e, f] += scaled_precision * MAP_RATE * entry
        if on_prior:
            grads.log_lengthscale[j, e] -= grads.typical[j, e]
    if on_prior:
        grads.log_variance[j] -= grads.typical[j, d + VARIANCE]
        grads.log_temperature[j] -= grads.typical[j, d + TEMPERATURE]
    return total / 2


@helper
def _transform_and_points(params: Parameters, fixed: Fixed, j: int, out: Shapes, work: np.ndarray) -> None:
    """Write expert j's matrix W_j and its mapped inducing points (Z_j − centre) W_j to `out`.

    W_j (d, d) maps the inputs to coordinates in which the expert's length-scales are 1, and equals
    `Experts.transform`. `work` (d,) is working space.
    """
    m, d = params.offsets.shape[1:]
    transform = out.transform[j]
    for f in range(d):
        work[f] = np.exp(_clamped(-params.log_lengthscale[j, f]))
    for e in range(d):
        for f in range(d):
            entry = params.shared_map[0, e, f] if len(params.shared_map) else 0.0
            entry += params.map[j, e, f] if len(params.map) else 0.0
            transform[e, f] = ((e == f) + MAP_RATE * entry) * work[f]
    has_map = len(params.shared_map) > 0
    for i in range(m):
        for e in range(d):
            work[e] = params.offsets[j, i, e] * fixed.spread[j, e]
            out.points[j, i, e] = 0 if has_map else work[e] * transform[e, e]
        for e in range(d if has_map else 0):
            for f in range(d):
                out.points[j, i, f] += work[e] * transform[e, f]


@threaded
def forward(
    worker: int, workers: int, like: np.ndarray, params: Parameters, fixed: Fixed, out: Shapes
) -> None:
    """Compute each expert's matrices, variances, KL term and prior from its raw parameters, into `out`.

    The matrices are its linear map of the inputs, its mapped inducing points, and the Cholesky factor of its
    variational covariance. This is `portable.prepare`, apart from factorising the kernel matrices and
    preparing the experts' shortlist. The priors are each expert's terms of `Experts.kl` and
    `Experts.penalty`. `like` is an empty array that only gives the dtype.
    """
    experts, m, d = params.offsets.shape
    work = np.empty(d, like.dtype)
    below = _below_diagonal(m, like)
    one = np.int64(1)
    scales = new_block(one, whole_vectors(m, work), work)
    nuggets = new_block(one, whole_vectors(m, work), work)
    columns = new_block(one, m * m + lanes(work), work)
    shears = params.q_shear.reshape(experts, -1)
    roots = out.q_root.reshape(experts, -1)
    for j in range(*share_of(worker, workers, experts)):
        _transform_and_points(params, fixed, j, out, work)
        for i in range(m):
            scales[0, i] = params.q_log_scale[j, i]
            nuggets[0, i] = _clamped(params.log_nugget[j, i])
        for c in range(0, m, lanes(work)):
            store(scales, 0, c, exp(at_least(at_most(load(scales, 0, c), EXP_LIMIT), -EXP_LIMIT)))
            store(nuggets, 0, c, exp(load(nuggets, 0, c)) + NUGGET_FLOOR)
        _repeat_row(scales, m, columns)
        for c in range(m * m):
            roots[j, c] = shears[j, c] * below[c] * columns[0, c]
        kl = 0.0
        for i in range(m):
            out.nugget[j, i] = nuggets[0, i]
            out.q_root[j, i, i] = scales[0, i]
            kl += (params.q_mean[j, i] * params.q_mean[j, i] - 1) / 2 - params.q_log_scale[j, i]
        kl += _sum_of_squares(roots, j) / 2
        out.log_variance[j] = _clamped(params.log_variance[j])
        out.temperature[j] = np.exp(_clamped(params.log_temperature[j]))
        out.noise[j] = np.exp(_clamped(_log_noise(params, j))) + NOISE_FLOOR
        penalty = params.log_noise[j] * params.log_noise[j] / 2 if len(params.log_noise) else 0.0
        if len(params.typical):
            penalty += fixed.strength * _hierarchical_prior(params, fixed, j, params, 0.0)
        out.priors[j, KL] = kl
        out.priors[j, PENALTY] = penalty


@helper
def _pull_back_transform_and_points(
    params: Parameters, fixed: Fixed, j: int, out: Shapes, given: Shapes, grads: Parameters, work: np.ndarray
) -> None:
    """Backpropagate through expert j's linear map W_j of the inputs, and its mapped inducing points.

    `out` holds their values, and `given` their gradients. This sets the gradients of the inducing points'
    offsets, of the length-scales and of the maps in `grads`. `work` (d, d) is left holding the whole gradient
    of W_j.
    """
    m, d = params.offsets.shape[1:]
    transform = out.transform[j]
    has_map = len(params.shared_map) > 0
    for e in range(d):
        for f in range(d):
            work[e, f] = given.transform[j, e, f]
    for i in range(m):
        for e in range(d):
            offset = params.offsets[j, i, e] * fixed.spread[j, e]
            total = 0.0
            for f in range(np.uintp(0 if has_map else e), np.uintp(d if has_map else e + 1)):
                work[e, f] += offset * given.points[j, i, f]
                total += transform[e, f] * given.points[j, i, f]
            grads.offsets[j, i, e] = total * fixed.spread[j, e]
    for f in range(d):
        total = 0.0
        gain = MAP_RATE * np.exp(_clamped(-params.log_lengthscale[j, f]))
        for e in range(d if has_map else 0):
            grads.shared_map[j, e, f] = gain * work[e, f]
            if len(params.map):
                grads.map[j, e, f] = gain * work[e, f]
        for e in range(d):
            total += work[e, f] * transform[e, f]
        grads.log_lengthscale[j, f] = -total * _within_limit(params.log_lengthscale[j, f])


@threaded
def backward(
    worker: int,
    workers: int,
    on_priors: np.ndarray,
    params: Parameters,
    fixed: Fixed,
    out: Shapes,
    given: Shapes,
    grads: Parameters,
) -> None:
    """Backpropagate from the experts' matrices, variances and prior terms to their raw parameters.

    `out` holds those values as `forward` computed them, and `given` their gradients, except for the priors.
    `on_priors` (2,) holds the gradients of the total KL term and of minus the total log prior. The
    parameters' gradients are written to `grads`.
    """
    experts, m, d = params.offsets.shape
    work = np.empty((d, d), on_priors.dtype)
    on_kl = on_priors[KL]
    on_penalty = on_priors[PENALTY]
    below = _below_diagonal(m, on_priors)
    one = np.int64(1)
    scales = new_block(one, whole_vectors(m, work), work)
    pulls = new_block(one, m * m + lanes(work), work)
    columns = new_block(one, m * m + lanes(work), work)
    roots = out.q_root.reshape(experts, -1)
    on_roots = given.q_root.reshape(experts, -1)
    on_shears = grads.q_shear.reshape(experts, -1)
    for j in range(*share_of(worker, workers, experts)):
        _pull_back_transform_and_points(params, fixed, j, out, given, grads, work)
        for i in range(m):
            scales[0, i] = out.q_root[j, i, i]
        _repeat_row(scales, m, columns)
        for c in range(m * m):
            whole = on_roots[j, c] + on_kl * roots[j, c]
            on_shears[j, c] = whole * below[c] * columns[0, c]
            pulls[0, c] = whole * roots[j, c]
        for c in range(0, m, lanes(work)):
            on_scales = splat(work, -on_kl)
            for i in range(m):
                on_scales += load(pulls, 0, i * m + c)
            store(scales, 0, c, on_scales)
        for i in range(m):
            nugget = out.nugget[j, i] - NUGGET_FLOOR
            grads.log_nugget[j, i] = given.nugget[j, i] * nugget * _within_limit(params.log_nugget[j, i])
            grads.q_mean[j, i] = on_kl * params.q_mean[j, i]
            grads.q_log_scale[j, i] = scales[0, i]
        grads.log_variance[j] = given.log_variance[j] * _within_limit(params.log_variance[j])
        grads.log_temperature[j] = (
            given.temperature[j] * out.temperature[j] * _within_limit(params.log_temperature[j])
        )
        log_noise = _log_noise(params, j)
        grads.shared_log_noise[j] = given.noise[j] * np.exp(_clamped(log_noise)) * _within_limit(log_noise)
        if len(params.log_noise):
            grads.log_noise[j] = grads.shared_log_noise[j] + on_penalty * params.log_noise[j]
        if len(params.typical):
            grads.typical[j] = 0
            _hierarchical_prior(params, fixed, j, grads, on_penalty * fixed.strength)
