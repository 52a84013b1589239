"""The heavy steps with every expert at every row, masked afterwards.

It wastes work, but needs only products and gathers, which any ONNX runtime has.
"""

import torch
from torch import Tensor

from prospar_lightning.gp.partition import Partition
from prospar_lightning.gp.prospar import portable, routing
from prospar_lightning.gp.prospar.factors import (
    LOWEST_SCORE,
    RESIDUAL_FLOOR,
    TIE_BREAK,
    Factors,
    log_precision,
)
from prospar_lightning.gp.tensors import cutoff, squared_distances

statistics = portable.statistics


def _project(x: Tensor, factors: Factors) -> tuple[Tensor, Tensor, Tensor]:
    """a = L⁻¹ k(Z, x) as (J, m, n), and log λ_j and log p_j as (J, n)."""
    mapped = (x - factors.centre[:, None]) @ factors.transform
    a = factors.whitener @ factors.kernel(squared_distances(factors.points, mapped))
    log_lambda = (1 - (a * a).sum(1)).clamp(min=RESIDUAL_FLOOR).log() + factors.log_variance[:, None]
    return a, log_lambda, log_precision(log_lambda, factors.temperature[:, None], factors.exponent)


def best(x: Tensor, candidates: Tensor, factors: Factors, count: int) -> tuple[Tensor, Tensor]:
    (_, _, scores), candidates = _project(x, factors), candidates.expand(x.shape[0], -1)
    keys = (scores.clamp(min=LOWEST_SCORE).T - TIE_BREAK * factors.ids.double()).gather(
        1, candidates.clamp(min=0)
    )
    keys, order = torch.where(candidates >= 0, keys, -torch.inf).topk(count)
    return keys, candidates.gather(1, order)


def route(x: Tensor, factors: Factors, rule: routing.Rule, partition: Partition) -> routing.Route:
    return routing.route(x, factors, rule, partition, None, best)


def sums(x: Tensor, slots: Tensor, peak: Tensor, factors: Factors) -> Tensor:
    (a, log_lambda, log_p), limit = _project(x, factors), cutoff(x.dtype)
    p, s = (log_p - peak).clamp(-limit, limit).exp(), (factors.log_variance[:, None] / 2).exp()
    b = factors.q_root.mT @ a
    mean, variance = (factors.q_mean[:, :, None] * a).sum(1), (b * b).sum(1)
    terms = p, p * log_lambda.exp(), p * s * mean, (p * s) ** 2 * variance, p * factors.noise[:, None]
    return torch.stack(
        [(term.T.gather(1, slots.clamp(min=0)) * (slots >= 0)).sum(1) for term in terms], dim=1
    )
