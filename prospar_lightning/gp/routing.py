"""Choosing each row's experts: a cheap shortlist by envelope, then the exact best within it."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from prospar_lightning.gp.backend import Backend
from prospar_lightning.gp.factors import Factors
from prospar_lightning.gp.partition import GROUPS, Partition

# An expert's key is log p_j − TIE_BREAK × j in float64. Keys never tie, so all partitions agree on
# the best k. The floor keeps the tie-break from being rounded away.
TIE_BREAK = 2.0**-36
LOWEST_SCORE = -1e4

# Past this many inputs an envelope keeps to the axes: its cross terms would cost more than they save.
MAX_TILTED_INPUTS = 12
ENVELOPE_MARGIN = 0.1
PEAK_WEIGHT = 0.15


def _quadratic(outer: Tensor) -> Tensor:
    """The entries of (n, d, d) matrices that envelopes use."""
    d = outer.shape[-1]
    return torch.cat([outer[:, i, i:] for i in range(d)], dim=1)


def features(x: Tensor) -> Tensor:
    """Monomials of x. An envelope's score is their product with its weights."""
    tilted = x.shape[1] <= MAX_TILTED_INPUTS
    products = _quadratic(x[:, :, None] * x[:, None]) if tilted else x * x
    return torch.cat([products, x, torch.ones_like(x[:, :1])], dim=1)


@torch.no_grad()
def envelopes(centre: Tensor, offsets: Tensor, transform: Tensor, peak: Tensor) -> Tensor:
    """Weights of height − (x − mean)ᵀ P (x − mean): an ellipsoid round each expert's inducing points.

    It is their spread in the expert's own metric, widened by a part of a length-scale. The height
    follows `peak`, the expert's largest log p_j, or experts that never win would crowd out the rest.
    """
    d, middle = centre.shape[1], offsets.mean(1, keepdim=True)
    spread = ((offsets - middle) @ transform).square().mean(1, keepdim=True) + ENVELOPE_MARGIN
    precision = (transform / spread) @ transform.mT
    eye = torch.eye(d, dtype=centre.dtype, device=centre.device)
    if d > MAX_TILTED_INPUTS:
        precision = precision * eye
    products = _quadratic(precision * (2 - eye)) if d <= MAX_TILTED_INPUTS else precision.sum(2)
    mean = centre + middle[:, 0]
    pull = (precision * mean[:, None]).sum(2)
    constant = PEAK_WEIGHT * peak.clamp(min=LOWEST_SCORE) - (pull * mean).sum(1)
    return torch.cat([-products, 2 * pull, constant[:, None]], dim=1)


@torch.no_grad()
def route(
    x: Tensor,
    factors: Factors,
    active: int | None,
    shortlist: int,
    partition: Partition,
    backend: Backend,
    awake: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """This partition's share of each row's `active` experts (None: all), and the row's largest log p_j.

    The experts come as (B, slots), with −1 in empty slots. Only `awake` experts, if given, are chosen.
    """
    if factors.envelopes is None or active is None:
        candidates = torch.arange(len(factors.centre), device=x.device)
        if awake is not None:
            candidates = torch.where(awake, candidates, -1)
    else:
        weights = factors.envelopes
        if awake is not None:
            weights = torch.cat(
                [weights[:, :-1], torch.where(awake, weights[:, -1], -torch.inf)[:, None]], dim=1
            )
        candidates = backend.shortlist(features(x), weights, partition.groups, -(-shortlist // GROUPS))
    count = active or 1
    keys, slots = backend.best(x, candidates, factors, min(count, candidates.shape[-1]))
    leaders = keys
    if partition.count > 1:
        leaders = partition.gather(pad(keys, (0, count - keys.shape[1]), value=-torch.inf)).topk(count).values
        slots = torch.where(keys >= leaders[:, -1:], slots, -1)
    return candidates.expand(x.shape[0], -1) if active is None else slots, leaders[:, 0].to(x.dtype)
