"""What the per-row work needs of the experts, computed once a step or once for all predictions."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

# Experts meet only in these sums per row: Σp, Σpλ, Σpμ, Σp²v and Σpγ².
SUMS = 5
# The least λ_j / s_j². Below it, rounding decides the value.
RESIDUAL_FLOOR = 1e-6
# Keeps λ^c finite.
MAX_POWER = 40.0
# An expert's key is log p_j − TIE_BREAK × j in float64. Keys never tie, so all partitions agree on
# the best k. The floor keeps the tie-break from being rounded away.
TIE_BREAK = 2.0**-36
LOWEST_SCORE = -1e4


class Prepared(NamedTuple):
    """The fields of `Factors` that a back end works out from the parameters."""

    transform: Tensor
    points: Tensor
    whitener: Tensor
    q_root: Tensor
    log_variance: Tensor
    temperature: Tensor
    noise: Tensor
    priors: Tensor
    exponent: Tensor
    envelopes: Tensor | None  # if they are learned


class Factors(NamedTuple):
    """J experts, m inducing points, d inputs. Kernels have unit variance here; s_j enters later."""

    centre: Tensor  # (J, d)
    transform: Tensor  # (J, d, d), W_j
    points: Tensor  # (J, m, d), (Z_j − centre) W_j
    whitener: Tensor  # (J, m, m), L_j⁻¹
    q_mean: Tensor  # (J, m), m_j
    q_root: Tensor  # (J, m, m), lower triangular, S_j = q_root q_rootᵀ
    log_variance: Tensor  # (J,), log s_j²
    temperature: Tensor  # (J,), T_j
    noise: Tensor  # (J,), γ_j²
    exponent: Tensor  # (), c
    ids: Tensor  # (J,), each expert's number in the whole model
    envelopes: Tensor | None  # (J, features), for the shortlist
    kernel: Callable[[Tensor], Tensor]  # ρ, from squared distances
    sparse: bool  # many of a row's slots are empty, as they are if other ranks hold the rest
    priors: Tensor  # (2,), the KL and minus the log prior, summed over these experts
    cache: dict[str, Any]  # for a back end's own copies of the above


def log_precision(log_lambda: Tensor, temperature: Tensor, exponent: Tensor) -> Tensor:
    """log p_j = −T_j λ_j^c − log λ_j."""
    return -temperature * (exponent * log_lambda).clamp(-MAX_POWER, MAX_POWER).exp() - log_lambda
