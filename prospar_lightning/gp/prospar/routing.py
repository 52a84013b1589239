"""Chooses each row's experts: first a cheap shortlist, and then those on it with the largest precision.

The shortlist comes from each expert's *envelope*, a quadratic in x that guesses how much the expert matters
there. The back ends call `route`. To *score* an expert is to compute its precision p_j at a row exactly.
docs/model.md describes the method under "Finding a row's experts".
"""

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

# The softmax of the learned envelopes is trained toward the experts' shares of p_j^(1 / SOFTNESS). The root
# gives the minor experts some weight in that target.
SOFTNESS = 3.0
# A candidate is not scored if its learned envelope predicts a smaller log share than this.
LEAST_LOG_SHARE = math.log(2e-3)
# With learned envelopes, an expert is also left out if its log p_j lies this far below the largest.
LEAST_LOG_WEIGHT = math.log(1e-5)
# One step in every J / FULL_SCORING_COST scores all J experts. On average that costs as much as this many
# more candidates in each step.
FULL_SCORING_COST = 8


class Rule(NamedTuple):
    """Says how many experts each row uses, and how the candidates for them are shortlisted."""

    active: int | None  # how many experts a row uses, or None for all
    shortlist: int | None  # how many candidates are scored to find those, or None for all
    learned: bool  # whether the envelopes are learned

    @property
    def depth(self) -> int:
        """How many candidate experts a row's shortlist takes from each group of experts.

        Expert j is in group j mod `GROUPS`. Taking equally many from each group makes the shortlist the same
        however the groups are divided among processes.
        """
        return -(-(self.shortlist or 0) // GROUPS)


class StepRouting(NamedTuple):
    """Says how a training step's choice of each row's experts differs from that of a prediction.

    Dropout may leave some experts out, and all experts may be evaluated in place of a shortlist.
    """

    kept: Tensor | None = None  # (J,), a mask of the experts that dropout leaves in, or None for all
    score_all: bool = False  # score every expert, so that learned envelopes learn of those that they overlook

    @classmethod
    def at(cls, step: int, dropout: float, ids: Tensor, num_experts: int, learned: bool) -> StepRouting:
        """Decide which experts training step `step` leaves out, and whether it evaluates all the others.

        A share `dropout` of the experts is left out. They are drawn from the whole model with the step as the
        seed, so they are the same however the experts are divided among processes. `ids` are those that this
        process holds. If the shortlist of candidate experts is `learned`, some steps bypass it, to find the
        experts that it overlooks.
        """
        score_all = learned and step % -(-num_experts // FULL_SCORING_COST) == 0
        if not dropout:
            return cls(None, score_all)
        order = torch.randperm(num_experts, generator=torch.Generator().manual_seed(step))
        kept = order >= int(dropout * num_experts)
        return cls(kept.to(ids.device, non_blocking=True)[ids], score_all)


# The routing of a step that leaves no expert out, and scores only the shortlist.
ORDINARY = StepRouting()


class Route(NamedTuple):
    """Holds the experts that were chosen for each of B rows, and each row's largest log precision."""

    slots: Tensor  # (B, k), this partition's share of each row's experts, with −1 in empty slots
    peak: Tensor  # (B,), the largest log p_j
    # The gradient of the learned envelopes' cross-entropy, in the shape of their weights.
    envelope_gradient: Tensor | None = None


def route(
    x: Tensor,
    factors: Factors,
    rule: Rule,
    partition: Partition,
    step: StepRouting | None,
    best: Callable[[Tensor, Tensor, Factors, int], tuple[Tensor, Tensor]],
) -> Route:
    """Choose the experts with the largest precision for each of the standardised rows x (B, d).

    Candidates are shortlisted by the experts' envelopes, which are cheap quadratic scores. `best` then
    computes the candidates' precisions exactly, and returns the largest. In training, the result also has the
    gradient that trains learned envelopes. Outside training, `step` is None and there is no such gradient.
    """
    kept, score_all = step or ORDINARY
    weights = factors.envelopes if rule.active else None
    count = rule.active or 1  # If a row uses all experts, only the largest p_j is needed, for the peak.
    with torch.no_grad():
        if weights is not None:
            features = envelopes.features(x, weights.shape[1])
            listed, predicted_shares = _candidates(features, weights, rule, partition, kept)
        candidates = _all_experts(factors, kept) if weights is None or score_all else listed
        keys, slots = best(x, candidates, factors, min(count, candidates.shape[-1]))

        # The top keys are those of the whole model. A partition keeps only its experts that are among them.
        top_keys = keys
        if partition.count > 1:
            padded = pad(keys, (0, count - keys.shape[1]), value=-torch.inf)
            top_keys = partition.gather(padded).topk(count).values
            slots = torch.where(keys >= top_keys[:, -1:], slots, -1)
        if rule.learned:
            slots = torch.where(keys >= top_keys[:, :1] + LEAST_LOG_WEIGHT, slots, -1)
        used = slots if rule.active else candidates.expand(x.shape[0], -1)
        found = Route(used, top_keys[:, 0].to(x.dtype))
    if weights is None or step is None or not weights.requires_grad:
        return found

    # The gradient of a softmax's cross-entropy is the features times the predicted less the target shares.
    with torch.no_grad():
        softened = _softened_precisions(keys, top_keys, x.dtype)
        target_shares = softened / _softened_precisions(top_keys, top_keys, x.dtype).sum(1, keepdim=True)
        predicted = tally(features, listed, predicted_shares, factors)
        gradient = predicted - tally(features, slots, target_shares, factors)
    return found._replace(envelope_gradient=gradient)


def _softened_precisions(keys: Tensor, top_keys: Tensor, dtype: torch.dtype) -> Tensor:
    """Return the unnormalised targets on which the shortlisting of experts is trained.

    Each is (an expert's precision / the row's largest)^(1 / SOFTNESS), or 0 if the log of that ratio is below
    `LEAST_LOG_WEIGHT`. `keys` (B, k) are log precisions, and the first column of `top_keys` is the largest.
    """
    gaps = keys - top_keys[:, :1]
    return (gaps.to(dtype) / SOFTNESS).exp() * (gaps >= LEAST_LOG_WEIGHT)


def _all_experts(factors: Factors, kept: Tensor | None) -> Tensor:
    """Return the indices (J,) of this process's experts, with −1 for those that dropout has not `kept`."""
    numbers = torch.arange(len(factors.centre), device=factors.centre.device)
    return numbers if kept is None else torch.where(kept, numbers, -1)


def _candidates(
    features: Tensor,
    weights: Tensor,
    rule: Rule,
    partition: Partition,
    kept: Tensor | None,
) -> tuple[Tensor, Tensor]:
    """Shortlist each row's candidate experts, and return their indices and scores, each (B, S).

    An expert's score is its envelope, a quadratic with the coefficients `weights` (J, F) on the row's
    monomials `features` (B, F). `kept` (J,) masks the experts that dropout leaves in.

    If the envelopes are learned, the second result is instead the softmax of the scores over the candidates
    of all processes. A candidate whose softmax is too small is then replaced by −1.
    """
    if kept is not None:
        # The last weight is the constant term, so an expert that is not kept scores −∞.
        weights = torch.cat([weights[:, :-1], torch.where(kept, weights[:, -1], -torch.inf)[:, None]], dim=1)
    candidates, scores = shortlist(features, weights, partition.groups, rule.depth)
    if not rule.learned:
        return candidates, scores
    log_shares = scores - partition.gather(scores.logsumexp(1, keepdim=True)).logsumexp(1, keepdim=True)
    return torch.where(log_shares >= LEAST_LOG_SHARE, candidates, -1), log_shares.exp()


def shortlist(features: Tensor, weights: Tensor, groups: int, depth: int) -> tuple[Tensor, Tensor]:
    """Shortlist the `depth` best-scoring experts of each group for each row, and return indices and scores.

    Both are (B, depth × groups). A score cheaply guesses how much an expert matters at a row. It is the dot
    product of the row's `features` (B, F) with the expert's `weights` (J, F). Expert j is in group j mod
    `groups`. A group with too few experts is padded with −1.
    """
    group_size = max(depth, -(-len(weights) // groups))
    # Dummy experts make all groups the same size. The last feature is 1, so they score −∞.
    padding = pad(
        weights.new_zeros(group_size * groups - len(weights), weights.shape[1] - 1), (0, 1), value=-torch.inf
    )
    weights = torch.cat([weights, padding])
    group = torch.arange(groups, device=weights.device)

    def shortlist_of_block(block: Tensor) -> tuple[Tensor, Tensor]:
        top, chosen = (block @ weights.T).view(-1, group_size, groups).topk(depth, dim=1, sorted=False)
        return torch.where(top > -torch.inf, chosen * groups + group, -1).flatten(1), top.flatten(1)

    candidates, scores = zip(*map(shortlist_of_block, in_blocks(features, len(weights))), strict=True)
    return joined(candidates), joined(scores)


def tally(features: Tensor, slots: Tensor, amounts: Tensor, factors: Factors) -> Tensor:
    """Return, for each expert, the weighted sum of the features of the rows that use it, (J, F).

    Such sums make up the gradient that trains the shortlisting of experts. `features` is (B, F). `slots`
    (B, k) holds each row's experts, with −1 for none, and `amounts` (B, k) the weight of each.
    """
    total = features.new_zeros(len(factors.centre), features.shape[1])
    numbers_per_row = slots.shape[1] * features.shape[1]
    blocks = (in_blocks(part, numbers_per_row) for part in (features, slots, amounts))
    for block_features, block_slots, block_amounts in zip(*blocks, strict=True):
        tiles = tile(block_slots, len(total), pairs_in(block_slots, factors))
        tiled_amounts = block_features.new_zeros(tiles.rows.numel()).scatter(
            0, tiles.places.flatten(), (block_amounts * (block_slots >= 0)).flatten()
        )
        tile_sums = tiled_amounts.view_as(tiles.rows)[:, None] @ take(block_features, tiles.rows)
        total.index_add_(0, tiles.experts, tile_sums[:, 0])
    return total
