"""Exchanges variogram parameters between processes during a training step of the local kriging model.

An *expert* is one set of variogram parameters at one place, and each process trains the experts of one
region. A row near the region's border also needs a few experts from beyond it, which domain decomposition
calls the *halo*. Exchanging only those keeps a step's traffic small, however many experts there are.
`auto/members/nearest/member.py` calls `experts_for` in every step.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from prospar_lightning.gp.nearest.model import FAMILY, NearestGP, Parameters
from prospar_lightning.gp.tensors import send


class LocalExperts(NamedTuple):
    """The experts (sets of local variogram parameters) that one process needs to train on a batch.

    They are its own experts, followed by the halo: those that were fetched from other processes' regions.
    """

    parameters: Parameters  # with only those experts
    numbers: Tensor  # on the host, the number of each of those experts in the whole model
    positions: Tensor  # on the host, the position among them of each expert that the batch needs
    mean: Tensor  # the mean of the raw parameters of all J experts
    log_metrics: Tensor  # on the host, `Parameters.log_metrics` of the whole model, (1 + J, d)


def experts_for(gp: NearestGP, needed: Tensor) -> LocalExperts:
    """Return this process's experts (sets of local variogram parameters) with those that a batch also needs.

    `needed`, a CPU tensor of any shape, holds the numbers of the batch's experts. Those that other processes
    hold are fetched, and their gradients flow back to those processes. Every process must call this. The CPU
    waits for the device once.
    """
    partition = gp.partition
    own = gp.own_parameters()
    total = gp.num_experts * FAMILY**2
    if partition.count == 1:
        return LocalExperts(own, torch.arange(total), needed, own.experts.mean(0), own.log_metrics().cpu())

    device = own.experts.device
    start = gp.num_experts * partition.index // partition.count * FAMILY**2
    stop = start + len(own.experts)
    is_own = (needed >= start) & (needed < stop)

    # One sum tells every partition all the metrics, for its next search, and which experts any halo holds.
    own_metrics = own.log_metrics()
    requests = torch.zeros(total, 1, dtype=own_metrics.dtype)
    requests[needed[~is_own]] = 1
    padded_metrics = torch.nn.functional.pad(own_metrics[1:], (0, 0, start, total - stop))
    table = partition.sum(torch.cat([padded_metrics, send(requests, device)], dim=1))
    table = torch.cat([torch.nn.functional.pad(own_metrics[:1], (0, 1)), table]).cpu()
    halo = table[1:, -1].nonzero()[:, 0]

    # Each partition supplies the halo's experts that it holds. A last row adds up all the experts.
    supplied = halo[(halo >= start) & (halo < stop)]
    before = int((halo < start).sum())
    after = len(halo) - before - len(supplied)
    rows = own.experts.index_select(0, send(supplied - start, device))
    rows = torch.cat([torch.nn.functional.pad(rows, (0, 0, before, after)), own.experts.sum(0, keepdim=True)])
    rows = partition.sum_with_gradient(rows)

    in_halo = len(own.experts) + torch.searchsorted(halo, needed.contiguous())
    return LocalExperts(
        own._replace(experts=torch.cat([own.experts, rows[:-1]])),
        torch.cat([torch.arange(start, stop), halo]),
        torch.where(is_own, needed - start, in_halo),
        rows[-1] / total,
        table[:, :-1].contiguous(),
    )
