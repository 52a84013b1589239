"""Choosing each row's experts: a cheap shortlist by envelope, then the exact best within it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from prospar_lightning.gp.names import GROUPS
from prospar_lightning.gp.partition import Partition
from prospar_lightning.gp.prospar import envelopes
from prospar_lightning.gp.prospar.factors import Factors
from prospar_lightning.gp.prospar.tiles import in_blocks, joined, pairs_in, tile
from prospar_lightning.gp.tensors import take

# Learned envelopes aim at the experts' shares of p_j^(1 / SOFTNESS), which gives the minor ones a voice.
SOFTNESS = 3.0
# A candidate whose envelope promises less of that share is not scored.
LEAST_LOG_SHARE = math.log(2e-3)
# With learned envelopes, an expert with less than this share of the largest p_j is left out too.
LEAST_LOG_WEIGHT = math.log(1e-5)
# Steps that score every expert come so often that they cost as much as this many more candidates a step.
SCORED_IN_PASSING = 8


class Rule(NamedTuple):
    active: int | None  # None: all
    shortlist: int | None  # None: all
    learned: bool  # whether the envelopes are

    @property
    def depth(self) -> int:
        return -(-(self.shortlist or 0) // GROUPS)


class StepRouting(NamedTuple):
    """What is special about one training step."""

    kept: Tensor | None = None  # only these experts are chosen
    score_all: bool = False  # score every expert, so that learned envelopes hear of those they overlook

    @classmethod
    def at(cls, step: int, dropout: float, ids: Tensor, num_experts: int, learned: bool) -> StepRouting:
        """For the partition that holds these `ids`. The dropout is the same under every layout."""
        score_all = learned and step % -(-num_experts // SCORED_IN_PASSING) == 0
        if not dropout:
            return cls(None, score_all)
        order = torch.randperm(num_experts, generator=torch.Generator().manual_seed(step))
        return cls((order >= int(dropout * num_experts)).to(ids.device, non_blocking=True)[ids], score_all)


ORDINARY = StepRouting()


class Route(NamedTuple):
    slots: Tensor  # (B, k), this partition's share of each row's experts, with −1 in empty slots
    peak: Tensor  # (B,), the largest log p_j
    envelope_gradient: Tensor | None = None  # of the learned envelopes' cross-entropy, by their weights


def route(
    x: Tensor,
    factors: Factors,
    rule: Rule,
    partition: Partition,
    step: StepRouting | None,
    best: Callable[[Tensor, Tensor, Factors, int], tuple[Tensor, Tensor]],
) -> Route:
    """Outside training there is no `step`, and no gradient for the envelopes."""
    kept, score_all = step or ORDINARY
    weights, count = factors.envelopes if rule.active else None, rule.active or 1
    with torch.no_grad():
        if weights is not None:
            features = envelopes.features(x, weights.shape[1])
            listed, promised = _candidates(features, weights, rule, partition, kept)
        candidates = _everyone(factors, kept) if weights is None or score_all else listed
        keys, slots = best(x, candidates, factors, min(count, candidates.shape[-1]))
        leaders = keys
        if partition.count > 1:
            leaders = (
                partition.gather(pad(keys, (0, count - keys.shape[1]), value=-torch.inf)).topk(count).values
            )
            slots = torch.where(keys >= leaders[:, -1:], slots, -1)
        if rule.learned:
            slots = torch.where(keys >= leaders[:, :1] + LEAST_LOG_WEIGHT, slots, -1)
        found = Route(slots if rule.active else candidates.expand(x.shape[0], -1), leaders[:, 0].to(x.dtype))
    if weights is None or step is None or not weights.requires_grad:
        return found
    with torch.no_grad():
        earned = _softened(keys, leaders, x.dtype) / _softened(leaders, leaders, x.dtype).sum(1, keepdim=True)
        gradient = tally(features, listed, promised, factors) - tally(features, slots, earned, factors)
    return found._replace(envelope_gradient=gradient)


def _softened(keys: Tensor, leaders: Tensor, dtype: torch.dtype) -> Tensor:
    gaps = keys - leaders[:, :1]
    return (gaps.to(dtype) / SOFTNESS).exp() * (gaps >= LEAST_LOG_WEIGHT)


def _everyone(factors: Factors, kept: Tensor | None) -> Tensor:
    numbers = torch.arange(len(factors.centre), device=factors.centre.device)
    return numbers if kept is None else torch.where(kept, numbers, -1)


def _candidates(
    features: Tensor,
    weights: Tensor,
    rule: Rule,
    partition: Partition,
    kept: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """The candidates and, if the envelopes are learned, the shares that those promise."""
    if kept is not None:
        weights = torch.cat([weights[:, :-1], torch.where(kept, weights[:, -1], -torch.inf)[:, None]], dim=1)
    candidates, scores = shortlist(features, weights, partition.groups, rule.depth)
    if not rule.learned:
        return candidates, scores
    log_shares = scores - partition.gather(scores.logsumexp(1, keepdim=True)).logsumexp(1, keepdim=True)
    return torch.where(log_shares >= LEAST_LOG_SHARE, candidates, -1), log_shares.exp()


def shortlist(features: Tensor, weights: Tensor, groups: int, depth: int) -> tuple[Tensor, Tensor]:
    """The `depth` best experts of each group by envelope and their scores, each (B, depth × groups).

    −1 pads small groups.
    """
    members = max(depth, -(-len(weights) // groups))
    # The last feature is 1, so the added experts score −∞.
    absent = pad(
        weights.new_zeros(members * groups - len(weights), weights.shape[1] - 1), (0, 1), value=-torch.inf
    )
    weights, group = torch.cat([weights, absent]), torch.arange(groups, device=weights.device)

    def of_block(block: Tensor) -> tuple[Tensor, Tensor]:
        top, chosen = (block @ weights.T).view(-1, members, groups).topk(depth, dim=1, sorted=False)
        return torch.where(top > -torch.inf, chosen * groups + group, -1).flatten(1), top.flatten(1)

    candidates, scores = zip(*map(of_block, in_blocks(features, len(weights))), strict=True)
    return joined(candidates), joined(scores)


def tally(features: Tensor, slots: Tensor, amounts: Tensor, factors: Factors) -> Tensor:
    """For each expert, the sum of its rows' features times its slots' `amounts`."""
    total, size = (
        features.new_zeros(len(factors.centre), features.shape[1]),
        slots.shape[1] * features.shape[1],
    )
    for rows, chosen, sizes in zip(
        *(in_blocks(part, size) for part in (features, slots, amounts)), strict=True
    ):
        tiles = tile(chosen, len(total), pairs_in(chosen, factors))
        by_tile = rows.new_zeros(tiles.rows.numel()).scatter(
            0, tiles.places.flatten(), (sizes * (chosen >= 0)).flatten()
        )
        total.index_add_(
            0, tiles.experts, (by_tile.view_as(tiles.rows)[:, None] @ take(rows, tiles.rows))[:, 0]
        )
    return total
