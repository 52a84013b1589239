"""The back end for export to ONNX, which evaluates every expert at every row and then masks the results.

That wastes work, but needs only products and gathers, which any ONNX runtime has. The functions have the same
arguments and results as those in `portable.py`. `auto/members/experts/posterior.py` selects this back end.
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
    """Evaluate all J experts at all rows x (n, d), and return three tensors.

    They are the whitened cross-covariances a_j = L_j⁻¹ k(Z_j, x), (J, m, n), the log of the variance λ_j that
    the inducing points leave unexplained, (J, n), and the log of the expert's precision p_j, (J, n).
    """
    mapped = (x - factors.centre[:, None]) @ factors.transform
    a = factors.whitener @ factors.kernel(squared_distances(factors.points, mapped))
    log_lambda = (1 - (a * a).sum(1)).clamp(min=RESIDUAL_FLOOR).log() + factors.log_variance[:, None]
    return a, log_lambda, log_precision(log_lambda, factors.temperature[:, None], factors.exponent)


def best(x: Tensor, candidates: Tensor, factors: Factors, count: int) -> tuple[Tensor, Tensor]:
    """Return each row's `count` candidate experts with the largest precision, as keys and indices.

    Both are (B, count). A key is the expert's log precision at the row, with a tiny term that breaks ties.
    `candidates` is (B, S) or (S,), and −1 stands for no expert.
    """
    _, _, log_p = _project(x, factors)
    candidates = candidates.expand(x.shape[0], -1)
    keys = log_p.clamp(min=LOWEST_SCORE).T - TIE_BREAK * factors.ids.double()
    keys = keys.gather(1, candidates.clamp(min=0))
    keys, order = torch.where(candidates >= 0, keys, -torch.inf).topk(count)
    return keys, candidates.gather(1, order)


def route(x: Tensor, factors: Factors, rule: routing.Rule, partition: Partition) -> routing.Route:
    """Choose the experts that predict each row of x (B, d): those with the largest precision there."""
    return routing.route(x, factors, rule, partition, None, best)


def sums(x: Tensor, slots: Tensor, peak: Tensor, factors: Factors) -> Tensor:
    """Return the five precision-weighted sums (B, 5) over each row's experts that give its prediction.

    They are Σp, Σpλ, Σpμ, Σp²v and Σpγ², for an expert's precision p, unexplained variance λ, mean μ,
    variational variance v and noise variance γ². `slots` (B, k) holds each row's experts, with −1 for none. p
    is divided by e^peak, where `peak` (B,) is the row's largest log p.
    """
    a, log_lambda, log_p = _project(x, factors)
    limit = cutoff(x.dtype)
    p = (log_p - peak).clamp(-limit, limit).exp()
    s = (factors.log_variance[:, None] / 2).exp()
    b = factors.q_root.mT @ a  # ‖b‖² = aᵀ S a
    mean = (factors.q_mean[:, :, None] * a).sum(1)
    variance = (b * b).sum(1)
    terms = p, p * log_lambda.exp(), p * s * mean, (p * s) ** 2 * variance, p * factors.noise[:, None]
    return torch.stack(
        [(term.T.gather(1, slots.clamp(min=0)) * (slots >= 0)).sum(1) for term in terms], dim=1
    )
