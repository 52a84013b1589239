"""Chooses and evaluates each row's experts in plain torch, which works on any device and with any kernel.

`ProSparGP` uses this back end wherever the Numba code for the CPU does not apply. Start reading at
`statistics`, which is one training step. Throughout, x is a batch of standardised inputs, (B, d), and `slots`
(B, k) holds the indices of each row's experts, with −1 in an empty slot. The work is batched in *tiles*, each
of which is a fixed number of rows that use one expert. docs/model.md defines the symbols.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from prospar_lightning.gp.partition import Partition
from prospar_lightning.gp.prospar import envelopes, routing
from prospar_lightning.gp.prospar.backend import ModelView, Statistics
from prospar_lightning.gp.prospar.factors import (
    LOWEST_SCORE,
    RESIDUAL_FLOOR,
    TIE_BREAK,
    Factors,
    Prepared,
    log_precision,
)
from prospar_lightning.gp.prospar.parameters import (
    EXPONENT_RATE,
    LOG_LIMIT,
    NOISE_FLOOR,
    Experts,
    Shared,
    positive,
)
from prospar_lightning.gp.prospar.tiles import (
    TILE_ROWS,
    Tiles,
    in_blocks,
    joined,
    pairs_in,
    tile,
    whole_tiles,
)
from prospar_lightning.gp.tensors import cutoff, squared_distances, take


def _project(x: Tensor, tiles: Tiles, factors: Factors) -> Tensor:
    """Return the whitened cross-covariances a = L⁻¹ k(Z, x) of rows with their experts' inducing points.

    A tile is a fixed number of rows of x (B, d) that use one expert. The result is (tiles, m, rows per tile).
    """
    centre, transform, points, whitener = (
        factor.index_select(0, tiles.experts)
        for factor in (factors.centre, factors.transform, factors.points, factors.whitener)
    )
    mapped = (take(x, tiles.rows) - centre[:, None]) @ transform
    return whitener @ factors.kernel(squared_distances(points, mapped))


def whiten(points: Tensor, nugget: Tensor, kernel: Callable[[Tensor], Tensor]) -> Tensor:
    """Return the inverse Cholesky factor L⁻¹ (J, m, m) of each expert's inducing-point kernel matrix.

    Here L Lᵀ = kernel(points, points) + diag(nugget). `points` is (J, m, d), and `nugget` is (J, m). The
    matrix is factorised in float64, and the result has the precision of `points`.
    """
    precise = points.double()
    eye = torch.eye(points.shape[1], dtype=torch.float64, device=points.device)
    matrix = kernel(squared_distances(precise, precise)) * (1 - eye)
    matrix = matrix + torch.diag_embed(1 + nugget.double())
    with torch.no_grad():
        # Where the factorisation fails, add enough jitter to make the matrix diagonally dominant.
        failed = torch.linalg.cholesky_ex(matrix).info > 0
        jitter = failed[:, None] * matrix.abs().sum(-1)
    root = torch.linalg.cholesky_ex(matrix + torch.diag_embed(jitter)).L
    return torch.linalg.solve_triangular(root, eye, upper=False).to(points.dtype)


def prepare(experts: Experts, shared: Shared) -> Prepared:
    """Compute all that depends on the experts' parameters but not on the rows, such as Cholesky factors.

    The result also holds the KL term and the prior's penalty.
    """
    transform = experts.transform(shared.map)
    q_root = experts.q_root()
    points = (experts.offsets * experts.spread[:, None]) @ transform
    own_noise = torch.zeros_like(experts.log_variance) if experts.log_noise is None else experts.log_noise
    prepared = Prepared(
        transform=transform,
        points=points,
        whitener=whiten(points, experts.nugget(), shared.kernel),
        q_root=q_root,
        log_variance=experts.log_variance.clamp(-LOG_LIMIT, LOG_LIMIT),
        temperature=positive(experts.log_temperature),
        noise=positive(shared.log_noise + own_noise) + NOISE_FLOOR,
        priors=torch.stack([experts.kl(q_root), experts.penalty(shared)]),
        exponent=positive(EXPONENT_RATE * shared.log_exponent),
        envelopes=None,
    )
    if experts.envelope is None:
        return prepared
    return prepared._replace(envelopes=envelopes.learned(experts, prepared, shared.tilted))


def _precisions(a: Tensor, tiles: Tiles, peak: Tensor, factors: Factors) -> tuple[Tensor, Tensor, Tensor]:
    """Return the experts' precisions p and unexplained variances λ at their rows, and their kernels' scales.

    A tile is a fixed number of rows that use one expert, and `a` (tiles, m, rows per tile) holds their
    whitened cross-covariances. p and λ are (tiles, rows per tile), and the kernels' standard deviations are
    (tiles, 1).

    p is divided by e^peak, where `peak` (B,) is each row's largest log p. The division keeps p in range, and
    cancels in the weights.
    """
    log_variance, log_lambda, log_p = _log_precisions(a, tiles, factors)
    limit = cutoff(a.dtype)
    p = (log_p - take(peak, tiles.rows)).clamp(-limit, limit).exp()
    return p, log_lambda.exp(), (log_variance / 2).exp()


def _log_precisions(a: Tensor, tiles: Tiles, factors: Factors) -> tuple[Tensor, Tensor, Tensor]:
    """Return the logs of the experts' kernel variances, unexplained variances and precisions at their rows.

    A tile is a fixed number of rows that use one expert, and `a` (tiles, m, rows per tile) holds their
    whitened cross-covariances. The first result is (tiles, 1), and the others are (tiles, rows per tile).
    """
    owner = tiles.experts[:, None]
    log_variance = take(factors.log_variance, owner)
    log_lambda = (1 - (a * a).sum(1)).clamp(min=RESIDUAL_FLOOR).log() + log_variance
    log_p = log_precision(log_lambda, take(factors.temperature, owner), factors.exponent)
    return log_variance, log_lambda, log_p


def _by_slot(values: Tensor, tiles: Tiles, slots: Tensor) -> Tensor:
    """Rearrange `values` that were computed expert by expert into the order of the batch's rows, (B, k, n).

    `values` is (tiles, rows per tile, n), where a tile is a fixed number of rows that use one expert. `slots`
    (B, k) holds each row's experts, and the result is zero where it holds −1.
    """
    return take(values.flatten(0, 1), tiles.places) * (slots >= 0)[:, :, None]


def sums(x: Tensor, slots: Tensor, peak: Tensor, factors: Factors) -> Tensor:
    """Return the five precision-weighted sums (B, 5) over each row's experts that give its prediction.

    They are Σp, Σpλ, Σpμ, Σp²v and Σpγ². p is an expert's precision, λ the variance that its inducing points
    leave unexplained, and γ² its noise variance. μ = s_j aᵀ m_j and v = s_j² aᵀ S_j a are its mean and its
    variance from the variational posterior. `Moments.from_sums` turns the sums into a prediction.

    `slots` (B, k) holds each row's experts, with −1 for none. p is divided by e^peak, where `peak` (B,) is
    the row's largest log p.
    """
    tiles = tile(slots, len(factors.centre), pairs_in(slots, factors))
    a = _project(x, tiles, factors)
    b = factors.q_root.index_select(0, tiles.experts).mT @ a  # ‖b‖² = aᵀ S a
    mean = (factors.q_mean.index_select(0, tiles.experts)[:, None] @ a)[:, 0]
    p, lam, s = _precisions(a, tiles, peak, factors)
    scaled = p * s
    noise = take(factors.noise, tiles.experts[:, None])
    terms = p, p * lam, scaled * mean, scaled.square() * (b * b).sum(1), p * noise
    return _by_slot(torch.stack(terms, dim=2), tiles, slots).sum(1)


def precisions_and_loadings(
    x: Tensor, slots: Tensor, peak: Tensor, factors: Factors
) -> tuple[Tensor, Tensor]:
    """Return the precisions (B, k) of each row's experts, and their parts (B, k, m) in a covariance root.

    Divided by the row's total precision, the first is the experts' weights. The second, p_j a_jᵀ S_j^½, then
    says how f(x) depends on the standard normal variables behind expert j's m inducing values, which gives
    joint covariances and draws.

    `slots` (B, k) holds each row's experts, with −1 for none. Both results are divided by e^peak, where
    `peak` (B,) is the row's largest log precision.
    """
    tiles = tile(slots, len(factors.centre), slots.numel())
    a = _project(x, tiles, factors)
    p, _, s = _precisions(a, tiles, peak, factors)
    b = (p * s)[:, :, None] * (a.mT @ factors.q_root.index_select(0, tiles.experts))
    return _by_slot(p[:, :, None], tiles, slots)[:, :, 0], _by_slot(b, tiles, slots)


def best(x: Tensor, candidates: Tensor, factors: Factors, count: int) -> tuple[Tensor, Tensor]:
    """Return each row's `count` candidate experts with the largest precision, as keys and indices.

    Both are (B, count). `candidates` is (B, S), or (S,) if all rows have the same, and −1 stands for no
    expert. A key is the expert's log precision at the row in float64, with a tiny term that breaks ties, or
    −∞ for no expert.
    """
    common = candidates.clamp(min=0) if candidates.ndim == 1 else None
    candidates = candidates.expand(x.shape[0], -1)

    def best_in_block(x: Tensor, candidates: Tensor) -> tuple[Tensor, Tensor]:
        """Return the log precisions and the indices of the best candidate experts for one block of rows."""
        if common is None:
            tiles = tile(candidates, len(factors.centre), pairs_in(candidates, factors), 2 * TILE_ROWS)
        else:
            tiles = whole_tiles(common, x.shape[0])
        _, _, log_p = _log_precisions(_project(x, tiles, factors), tiles, factors)
        keys = log_p.clamp(min=LOWEST_SCORE).double()
        keys = keys - TIE_BREAK * factors.ids[tiles.experts[:, None]].double()
        keys, order = torch.where(candidates >= 0, take(keys.flatten(), tiles.places), -torch.inf).topk(count)
        return keys, candidates.gather(1, order)

    numbers_per_row = candidates.shape[1] * max(factors.points.shape[1:])
    blocks = map(best_in_block, in_blocks(x, numbers_per_row), in_blocks(candidates, numbers_per_row))
    keys, slots = zip(*blocks, strict=True)
    return joined(keys), joined(slots)


def route(x: Tensor, factors: Factors, rule: routing.Rule, partition: Partition) -> routing.Route:
    """Choose the experts that predict each row of x (B, d): those with the largest precision there."""
    return routing.route(x, factors, rule, partition, None, best)


def statistics(view: ModelView, x: Tensor, step: routing.StepRouting) -> Statistics:
    """Return the experts' part of one training step's ELBO: each row's sums, the KL term and the prior.

    It factorises the experts' kernel matrices, chooses the experts of each row of x (B, d), and adds up their
    precision-weighted means and variances.
    """
    factors = view.factors(prepare(view.experts, view.shared))
    slots, peak, envelope_gradient = routing.route(x, factors, view.rule, view.partition, step, best)
    total = sums(x, slots, peak, factors)
    priors = factors.priors
    if view.partition.count > 1:
        # One exchange carries the rows' sums and the experts' own terms.
        whole = view.partition.sum(torch.cat([total.flatten(), priors]))
        total = whole[: total.numel()].view_as(total)
        priors = whole[total.numel() :]
    routing_loss: Tensor | float = 0.0
    if envelope_gradient is not None and factors.envelopes is not None:
        # This loss is zero, but autograd gives the envelopes `envelope_gradient` from it.
        linearized = (factors.envelopes * envelope_gradient).sum()
        routing_loss = linearized - linearized.detach()
    kl, penalty = priors
    return Statistics(total, kl, penalty, routing_loss, slots)
