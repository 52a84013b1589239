"""The experts' weights and the joint posterior covariance, which need each expert's part in a prediction.

`ProSparGP` offers them to users. They are computed in plain torch. If the experts are divided among
processes, each rank works out its own experts' terms, and the division by the total precision comes after the
sum over the ranks, so that gradients are right too.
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
    """Return each expert's weight (n, J) in the prediction at the standardised rows x (n, d).

    It is the expert's share of the total precision of the experts that `route` chose for the row, and 0 for
    all other experts.
    """
    precisions, _ = portable.precisions_and_loadings(x, route.slots, route.peak, factors)
    expert_numbers = factors.ids[route.slots.clamp(min=0)]
    own = precisions.new_zeros(x.shape[0], num_experts).scatter_add(1, expert_numbers, precisions)
    everyone = partition.sum(own.double())
    return everyone / everyone.sum(1, keepdim=True)


def variational_covariance(x: Tensor, route: Route, factors: Factors, partition: Partition) -> Tensor:
    """Return the covariance (n, n) of f between the standardised rows x (n, d) that comes from q(u).

    q(u) is the variational posterior of the inducing values. The result is Σ_j w_j(x) w_j(x′) a_j(x)ᵀ S_j
    a_j(x′), where w_j is expert j's weight, a_j its whitened cross-covariance with the row, and S_j its
    variational covariance.
    """
    precisions, loadings = portable.precisions_and_loadings(x, route.slots, route.peak, factors)
    places = route.slots.clamp(min=0)[:, :, None].expand_as(loadings)
    by_expert = loadings.new_zeros(x.shape[0], *factors.q_mean.shape).scatter_add(1, places, loadings)
    flat = by_expert.flatten(1).double()
    total_precision = partition.sum(precisions.double().sum(1))
    return partition.sum(flat @ flat.T) / torch.outer(total_precision, total_precision)
