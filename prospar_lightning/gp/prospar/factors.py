"""The quantities that depend on the experts' parameters but not on the rows, such as Cholesky factors.

A back end (the code that evaluates the experts) computes them once for each training step, or once for any
number of predictions, and then uses them for every row. The constants here are shared by all back ends.
docs/model.md defines the symbols.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

# Experts meet only in these sums per row: Σp, Σpλ, Σpμ, Σp²v and Σpγ².
SUMS = 5
# The least λ_j / s_j². Below it, rounding decides the value.
RESIDUAL_FLOOR = 1e-6
# c log λ is clamped to this size, which keeps λ^c finite.
MAX_POWER = 40.0
# Experts are ranked by a key, which is log p_j − TIE_BREAK × j in float64. Keys never tie, so all partitions
# agree on the best k.
TIE_BREAK = 2.0**-36
# In a key, log p_j is first raised to at least this, so that the tie-break is not rounded away.
LOWEST_SCORE = -1e4


class Prepared(NamedTuple):
    """Holds what is computed from the experts' parameters before any row is seen, such as Cholesky factors.

    `Factors` describes each field. `ModelView.factors` adds those that need no computation.
    """

    transform: Tensor
    points: Tensor
    whitener: Tensor
    q_root: Tensor
    log_variance: Tensor
    temperature: Tensor
    noise: Tensor
    priors: Tensor
    exponent: Tensor
    envelopes: Tensor | None  # None unless the envelopes are learned


class Factors(NamedTuple):
    """Holds all that is needed to evaluate J experts at any row, such as their inverse Cholesky factors.

    Each expert has m inducing points in d inputs. The kernels have unit variance here, and each expert's own
    standard deviation s_j is applied later.
    """

    centre: Tensor  # (J, d), the centre of the cluster on which each expert started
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
    sparse: bool  # whether many of a row's slots are empty, as they are if other ranks hold its experts
    priors: Tensor  # (2,), the KL and minus the log prior, summed over these experts
    cache: dict[str, Any]  # for a back end's own copies of the above


def log_precision(log_lambda: Tensor, temperature: Tensor, exponent: Tensor) -> Tensor:
    """Return an expert's log precision, log p_j = −T_j λ_j^c − log λ_j.

    An expert's weight in a prediction is proportional to p_j. λ_j is the variance that its inducing points
    leave unexplained at the row. The `temperature` T_j and the `exponent` c set how fast the weight falls as
    λ_j grows.
    """
    return -temperature * (exponent * log_lambda).clamp(-MAX_POWER, MAX_POWER).exp() - log_lambda
