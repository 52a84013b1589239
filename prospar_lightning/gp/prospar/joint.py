"""Quantities that need each expert's part in a prediction, and not only the sums over the experts.

`ProSparGP` offers them to users. They are computed in plain torch. Under partitions, each rank works out its
own experts' terms, and the division by the total precision comes after the sum over the ranks, so that
gradients are right too.
"""

import torch
from torch import Tensor

from prospar_lightning.gp.partition import Partition
from prospar_lightning.gp.prospar import portable
from prospar_lightning.gp.prospar.factors import Factors
from prospar_lightning.gp.prospar.routing import Route


def expert_weights(
    x: Tensor, route: Route, factors: Factors, partition: Partition, num_experts: int
) -> Tensor:
    """Return w_j = p_j / Σ p, (n, J), at the standardised rows x (n, d). It is 0 for an unused expert."""
    precisions, _ = portable.precisions_and_loadings(x, route.slots, route.peak, factors)
    expert_numbers = factors.ids[route.slots.clamp(min=0)]
    own = precisions.new_zeros(x.shape[0], num_experts).scatter_add(1, expert_numbers, precisions)
    everyone = partition.sum(own.double())
    return everyone / everyone.sum(1, keepdim=True)


def variational_covariance(x: Tensor, route: Route, factors: Factors, partition: Partition) -> Tensor:
    """Return Σ_j w_j(x) w_j(x′) a_j(x)ᵀ S_j a_j(x′), (n, n), between the standardised rows x (n, d)."""
    precisions, loadings = portable.precisions_and_loadings(x, route.slots, route.peak, factors)
    places = route.slots.clamp(min=0)[:, :, None].expand_as(loadings)
    by_expert = loadings.new_zeros(x.shape[0], *factors.q_mean.shape).scatter_add(1, places, loadings)
    flat = by_expert.flatten(1).double()
    total_precision = partition.sum(precisions.double().sum(1))
    return partition.sum(flat @ flat.T) / torch.outer(total_precision, total_precision)
