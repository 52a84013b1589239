"""From the experts' parameters to their shapes and priors, and back: the methods of `Experts`,
in one pass.
"""

import numpy as np

from prospar_lightning._backends.jit import allocating, helper, inlined, threaded
from prospar_lightning._backends.prospar.blocks import new_block, share_of, whole_vectors
from prospar_lightning._backends.prospar.records import Fixed, Parameters, Shapes
from prospar_lightning._backends.simd import at_least, at_most, exp, lanes, load, splat, store
from prospar_lightning._backends.simd import total as total_of
from prospar_lightning.gp.prospar.parameters import EVENNESS, LOG_LIMIT, MAP_RATE, NOISE_FLOOR, NUGGET_FLOOR

KL, PENALTY = range(2)
EXP_LIMIT = 86.0
# The hyperparameters after the length-scales.
VARIANCE, TEMPERATURE, NUGGET = range(3)


@inlined
def _bounded(value: float) -> float:
    return -LOG_LIMIT if value < -LOG_LIMIT else LOG_LIMIT if value > LOG_LIMIT else value


@inlined
def _free(value: float) -> bool:
    """Whether a gradient passes the bound."""
    return abs(value) <= LOG_LIMIT


@inlined
def _log_noise(weights: Parameters, j: int) -> float:
    return weights.shared_log_noise[0] + (weights.log_noise[j] if len(weights.log_noise) else 0.0)


@allocating
def _below(m: int, like: np.ndarray) -> np.ndarray:
    """1 below the diagonal of a flattened matrix.

    One long loop with it is quicker than a short one for each row.
    """
    mask = np.zeros(m * m, like.dtype)
    for i in range(m):
        for c in range(i):
            mask[i * m + c] = 1
    return mask


@helper
def _by_column(values: np.ndarray, m: int, out: np.ndarray) -> None:
    """Repeat the first row of `values` as each row of the flattened matrix `out`, which has room to spare."""
    for i in range(m):
        for c in range(0, m, lanes(out)):
            store(out, 0, i * m + c, load(values, 0, c))


@helper
def _sum_of_squares(rows: np.ndarray, j: int) -> float:
    rest, squares, count = 0.0, splat(rows, 0), rows.shape[1] - rows.shape[1] % lanes(rows)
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
def _ties(weights: Parameters, fixed: Fixed, j: int, grads: Parameters, pull: float) -> float:
    """Minus expert j's log hierarchical prior. Adds `pull` times its gradient to `grads`, unless it is 0."""
    (m, d), total, level = weights.offsets.shape[1:], 0.0, _mean(weights.log_nugget[j])
    typical, alike = weights.typical[0], pull * fixed.hyperparameter_precision
    for trait in range(d + 3):
        which = trait - d
        own = (
            weights.log_lengthscale[j]
            if which < 0
            else weights.log_variance
            if which == VARIANCE
            else weights.log_temperature
        )
        gap = (level if which == NUGGET else own[trait if which < 0 else j]) - typical[trait]
        total += fixed.hyperparameter_precision * gap * gap
        if pull:
            grads.typical[j, trait] = -alike * gap
    for i in range(m):
        gap = weights.log_nugget[j, i] - level
        total += EVENNESS * gap * gap
        if pull:
            grads.log_nugget[j, i] += pull * EVENNESS * gap - grads.typical[j, d + NUGGET] / m
        for e in range(d if len(fixed.home) else 0):
            gap = weights.offsets[j, i, e] - fixed.home[j, i, e]
            total += fixed.inducing_precision * gap * gap
            if pull:
                grads.offsets[j, i, e] += pull * fixed.inducing_precision * gap
    for e in range(d):
        for f in range(d if len(weights.map) else 0):
            turn = MAP_RATE * weights.map[j, e, f]
            total += fixed.hyperparameter_precision * turn * turn
            if pull:
                grads.map[j, e, f] += alike * MAP_RATE * turn
        if pull:
            grads.log_lengthscale[j, e] -= grads.typical[j, e]
    if pull:
        grads.log_variance[j] -= grads.typical[j, d + VARIANCE]
        grads.log_temperature[j] -= grads.typical[j, d + TEMPERATURE]
    return total / 2


@helper
def _place(weights: Parameters, fixed: Fixed, j: int, out: Shapes, work: np.ndarray) -> None:
    """W_j, and the inducing points that it maps."""
    (m, d), transform = weights.offsets.shape[1:], out.transform[j]
    for f in range(d):
        work[f] = np.exp(_bounded(-weights.log_lengthscale[j, f]))
    for e in range(d):
        for f in range(d):
            turn = weights.shared_map[0, e, f] if len(weights.shared_map) else 0.0
            turn += weights.map[j, e, f] if len(weights.map) else 0.0
            transform[e, f] = ((e == f) + MAP_RATE * turn) * work[f]
    turned = len(weights.shared_map) > 0
    for i in range(m):
        for e in range(d):
            work[e] = weights.offsets[j, i, e] * fixed.spread[j, e]
            out.points[j, i, e] = 0 if turned else work[e] * transform[e, e]
        for e in range(d * turned):
            for f in range(d):
                out.points[j, i, f] += work[e] * transform[e, f]


@threaded
def forward(
    worker: int, workers: int, work: np.ndarray, weights: Parameters, fixed: Fixed, out: Shapes
) -> None:
    """`work` has no entries, and gives the type."""
    experts, m, d = weights.offsets.shape
    work, below, one = np.empty(d, work.dtype), _below(m, work), np.int64(1)
    scales, nuggets = (
        new_block(one, whole_vectors(m, work), work),
        new_block(one, whole_vectors(m, work), work),
    )
    columns, shears, roots = (
        new_block(one, m * m + lanes(work), work),
        weights.q_shear.reshape(experts, -1),
        out.q_root.reshape(experts, -1),
    )
    for j in range(*share_of(worker, workers, experts)):
        _place(weights, fixed, j, out, work)
        for i in range(m):
            scales[0, i], nuggets[0, i] = weights.q_log_scale[j, i], _bounded(weights.log_nugget[j, i])
        for c in range(0, m, lanes(work)):
            store(scales, 0, c, exp(at_least(at_most(load(scales, 0, c), EXP_LIMIT), -EXP_LIMIT)))
            store(nuggets, 0, c, exp(load(nuggets, 0, c)) + NUGGET_FLOOR)
        _by_column(scales, m, columns)
        for c in range(m * m):
            roots[j, c] = shears[j, c] * below[c] * columns[0, c]
        kl = 0.0
        for i in range(m):
            out.nugget[j, i], out.q_root[j, i, i] = nuggets[0, i], scales[0, i]
            kl += (weights.q_mean[j, i] * weights.q_mean[j, i] - 1) / 2 - weights.q_log_scale[j, i]
        kl += _sum_of_squares(roots, j) / 2
        out.log_variance[j] = _bounded(weights.log_variance[j])
        out.temperature[j] = np.exp(_bounded(weights.log_temperature[j]))
        out.noise[j] = np.exp(_bounded(_log_noise(weights, j))) + NOISE_FLOOR
        penalty = weights.log_noise[j] * weights.log_noise[j] / 2 if len(weights.log_noise) else 0.0
        if len(weights.typical):
            penalty += fixed.strength * _ties(weights, fixed, j, weights, 0.0)
        out.priors[j, KL], out.priors[j, PENALTY] = kl, penalty


@helper
def _pull_back_place(
    weights: Parameters, fixed: Fixed, j: int, out: Shapes, given: Shapes, grads: Parameters, work: np.ndarray
) -> None:
    """`work` (d, d) becomes the whole gradient of W_j."""
    (m, d), transform, turned = weights.offsets.shape[1:], out.transform[j], len(weights.shared_map) > 0
    for e in range(d):
        for f in range(d):
            work[e, f] = given.transform[j, e, f]
    for i in range(m):
        for e in range(d):
            offset, total = weights.offsets[j, i, e] * fixed.spread[j, e], 0.0
            for f in range(np.uintp(0 if turned else e), np.uintp(d if turned else e + 1)):
                work[e, f] += offset * given.points[j, i, f]
                total += transform[e, f] * given.points[j, i, f]
            grads.offsets[j, i, e] = total * fixed.spread[j, e]
    for f in range(d):
        total, gain = 0.0, MAP_RATE * np.exp(_bounded(-weights.log_lengthscale[j, f]))
        for e in range(d * turned):
            grads.shared_map[j, e, f] = gain * work[e, f]
            if len(weights.map):
                grads.map[j, e, f] = gain * work[e, f]
        for e in range(d):
            total += work[e, f] * transform[e, f]
        grads.log_lengthscale[j, f] = -total * _free(weights.log_lengthscale[j, f])


@threaded
def backward(
    worker: int,
    workers: int,
    on_priors: np.ndarray,
    weights: Parameters,
    fixed: Fixed,
    out: Shapes,
    given: Shapes,
    grads: Parameters,
) -> None:
    """`given` holds the gradients of `out`, and `on_priors` those of the KL's and the penalty's sums."""
    experts, m, d = weights.offsets.shape
    work, on_kl, on_penalty = np.empty((d, d), on_priors.dtype), on_priors[KL], on_priors[PENALTY]
    below, one = _below(m, on_priors), np.int64(1)
    scales, pulls = new_block(one, whole_vectors(m, work), work), new_block(one, m * m + lanes(work), work)
    columns, roots = new_block(one, m * m + lanes(work), work), out.q_root.reshape(experts, -1)
    on_roots, on_shears = given.q_root.reshape(experts, -1), grads.q_shear.reshape(experts, -1)
    for j in range(*share_of(worker, workers, experts)):
        _pull_back_place(weights, fixed, j, out, given, grads, work)
        for i in range(m):
            scales[0, i] = out.q_root[j, i, i]
        _by_column(scales, m, columns)
        for c in range(m * m):
            whole = on_roots[j, c] + on_kl * roots[j, c]
            on_shears[j, c], pulls[0, c] = whole * below[c] * columns[0, c], whole * roots[j, c]
        for c in range(0, m, lanes(work)):
            on_scales = splat(work, -on_kl)
            for i in range(m):
                on_scales += load(pulls, 0, i * m + c)
            store(scales, 0, c, on_scales)
        for i in range(m):
            nugget = out.nugget[j, i] - NUGGET_FLOOR
            grads.log_nugget[j, i] = given.nugget[j, i] * nugget * _free(weights.log_nugget[j, i])
            grads.q_mean[j, i], grads.q_log_scale[j, i] = on_kl * weights.q_mean[j, i], scales[0, i]
        grads.log_variance[j] = given.log_variance[j] * _free(weights.log_variance[j])
        grads.log_temperature[j] = (
            given.temperature[j] * out.temperature[j] * _free(weights.log_temperature[j])
        )
        log_noise = _log_noise(weights, j)
        grads.shared_log_noise[j] = given.noise[j] * np.exp(_bounded(log_noise)) * _free(log_noise)
        if len(weights.log_noise):
            grads.log_noise[j] = grads.shared_log_noise[j] + on_penalty * weights.log_noise[j]
        if len(weights.typical):
            grads.typical[j] = 0
            _ties(weights, fixed, j, grads, on_penalty * fixed.strength)
