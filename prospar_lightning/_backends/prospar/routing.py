"""The choice of the few experts that predict each row, and the sums of their predictions, on the CPU.

`backend.py` and `step.py` use these functions, which call the compiled code in turn. Together they equal
`route` in gp/prospar/routing.py and `portable.sums`. They work on NumPy arrays, because a tensor's overhead
would outweigh the work. Throughout, x is a batch of standardised inputs, (B, d).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import from_numpy

from prospar_lightning._backends.prospar import envelopes, pairs, select
from prospar_lightning._backends.prospar.records import Arrays, Gates, Matrices, Offers, Pairs
from prospar_lightning.gp.names import GROUPS
from prospar_lightning.gp.partition import Partition
from prospar_lightning.gp.prospar.factors import SUMS
from prospar_lightning.gp.prospar.routing import (
    LEAST_LOG_SHARE,
    LEAST_LOG_WEIGHT,
    ORDINARY,
    SOFTNESS,
    Rule,
    StepRouting,
)

# Waking other threads costs more than this many rows do.
FEW_ROWS = 32


class Siblings(NamedTuple):
    """What a process that holds only some of the experts needs, to choose a row's experts with the others.

    The experts are dealt into a fixed number of groups, and each process's part (its partition) consists of
    whole groups.
    """

    groups: int = GROUPS  # how many of the groups of experts this partition holds
    gather: Callable[[np.ndarray], np.ndarray] | None = None  # `Partition.gather`, if there are others


# The siblings of a model that is not partitioned.
ALONE = Siblings()


def siblings_of(partition: Partition) -> Siblings:
    """Return what the compiled code needs to choose experts across processes: `partition`, for arrays."""
    if partition.count == 1:
        return ALONE
    return Siblings(partition.groups, lambda values: partition.gather(from_numpy(values)).numpy())


class Gradients(NamedTuple):
    """The gradients of the loss with respect to the experts' matrices, their scalars, and the rows x."""

    matrices: Matrices
    gates: Gates
    x: np.ndarray | None  # (B, d), if it was asked for


class Listed(NamedTuple):
    """Each row's shortlist: the experts that are promising enough to have their precision computed exactly.

    They are picked by their envelopes, which are quadratics in x that cheaply estimate the log precisions.
    """

    features: np.ndarray  # (B, F), the rows' monomials, padded with zeros to a whole number of vectors
    candidates: np.ndarray  # (B, S), with −1 for no expert
    log_shares: np.ndarray  # (B, S), the log softmax of their scores, used only with learned envelopes


class Chosen(NamedTuple):
    """The experts that were chosen for each row by their exact precision p_j."""

    keys: np.ndarray  # (B, k), this partition's best keys, in descending order; see `expert.key`
    slots: np.ndarray  # (B, k), the experts that have those keys, or −1 for one that is not used
    top_keys: np.ndarray  # (B, k), the best keys of all partitions together
    peak: np.ndarray  # (B,), the largest log p_j


def _threads(x: np.ndarray) -> int | None:
    """Return how many threads to use for the rows x: 1 for a few, or else None for torch's thread count."""
    return 1 if len(x) <= FEW_ROWS else None


def shortlist(x: np.ndarray, weights: np.ndarray, rule: Rule, siblings: Siblings = ALONE) -> Listed:
    """Shortlist the experts whose precision is worth computing exactly at each row of x (B, d).

    Experts are ranked by their envelopes, which are quadratics in x that estimate their log precisions.
    `weights` (J, F) holds the quadratics' coefficients. This equals `_candidates` in gp/prospar/routing.py,
    but for the order and the padding of the candidates, and it returns the log softmax of the estimates
    rather than the softmax.
    """
    features = envelopes.features(x, weights.shape[1])
    shape = (len(x), siblings.groups * rule.depth)
    least = LEAST_LOG_SHARE if rule.learned else -np.inf
    counts = np.zeros(len(x), np.int32)
    offers = Offers(np.empty(shape, np.int32), np.empty(shape, x.dtype), counts, np.empty(len(x), x.dtype))
    select.shortlist(features, weights, siblings.groups, least, offers, threads=_threads(x))
    totals = offers.totals
    if siblings.gather and rule.learned:
        totals = np.logaddexp.reduce(siblings.gather(totals[:, None]), axis=1)
    return Listed(features, *select.packed(offers, totals, least))


def choose(
    x: np.ndarray, candidates: np.ndarray, experts: Arrays, rule: Rule, siblings: Siblings = ALONE
) -> Chosen:
    """Compute the precision p_j of each row's candidate experts, and choose the `rule.active` largest.

    `candidates` is (B, S), or (S,) if all rows of x (B, d) have the same, and −1 stands for no expert. If the
    experts are spread over processes, the choice is among those of all of them, which `siblings` reaches.
    This equals `portable.best`, and the lines that follow its call in `route` of gp/prospar/routing.py.
    """
    count = rule.active or 1
    keys = np.empty((len(x), count))
    slots = np.empty((len(x), count), np.int64)
    threads = _threads(x)
    if candidates.ndim == 1:
        select.best_of_all(x, candidates, experts, keys, slots, threads=threads)
    else:
        found = pairs.sort_pairs(candidates, len(experts.ids))
        scores = np.empty(len(found.rows))
        pairs.score(x, found, experts, scores, threads=threads)
        select.best_of_scored(keys, scores, found, candidates, slots, threads=threads)
    top_keys = keys
    if siblings.gather:
        top_keys = np.ascontiguousarray(np.sort(siblings.gather(keys), axis=1)[:, : -count - 1 : -1])
    select.drop(keys, top_keys, LEAST_LOG_WEIGHT if rule.learned else -np.inf, slots)
    return Chosen(keys, slots, top_keys, top_keys[:, 0].astype(x.dtype))


def route(
    x: np.ndarray,
    experts: Arrays,
    weights: np.ndarray | None,
    rule: Rule,
    siblings: Siblings = ALONE,
    step: StepRouting = ORDINARY,
) -> tuple[Listed | None, Chosen]:
    """Choose the experts with the largest precision at each row of x (B, d), and return the shortlist too.

    The shortlist holds the candidates whose precision is worth computing. It comes from the experts'
    envelopes, which are quadratics with the coefficients `weights` (J, F) that estimate the log precisions.
    It is None if there are no envelopes, or if every row uses all experts. This equals `route` in
    gp/prospar/routing.py.
    """
    all_experts = np.arange(len(experts.ids))
    listed = None
    if step.kept is not None:
        all_experts[~step.kept.numpy()] = -1
    if rule.active and weights is not None:
        if step.kept is not None:
            weights = weights.copy()
            # The last weight is the constant term, so an expert that is not kept scores −∞.
            weights[all_experts < 0, -1] = -np.inf
        listed = shortlist(x, weights, rule, siblings)
    candidates = listed.candidates if listed and not step.score_all else all_experts
    chosen = choose(x, candidates, experts, rule, siblings)
    if not rule.active:
        chosen = chosen._replace(slots=np.tile(all_experts, (len(x), 1)))
    return listed, chosen


def envelope_gradient(listed: Listed, chosen: Chosen, weights: np.ndarray) -> np.ndarray:
    """Return the gradient (J, F) that trains the envelopes to predict which experts a row will use.

    An envelope is a quadratic in x, with the coefficients `weights` (J, F), that estimates an expert's log
    precision. The loss is the cross-entropy between the envelopes' softmax over the `listed` experts and
    target shares made from the exact precisions of the `chosen` ones. Its gradient is the rows' monomials
    times the predicted less the target shares, as at the end of `route` in gp/prospar/routing.py.
    """
    target_shares = select.target_shares(chosen.keys, chosen.top_keys, LEAST_LOG_WEIGHT, SOFTNESS, weights)
    total = np.zeros((len(weights), listed.features.shape[1]), weights.dtype)
    envelopes.tally(listed.features, listed.candidates, np.exp(listed.log_shares), total)
    envelopes.tally(listed.features, chosen.slots, -target_shares, total)
    return np.ascontiguousarray(total[:, : weights.shape[1]])


def sums(x: np.ndarray, slots: np.ndarray, peak: np.ndarray, experts: Arrays) -> tuple[np.ndarray, Pairs]:
    """Sum the precision-weighted predictions of each row's experts, as `portable.sums` does.

    `slots` (B, k) holds the indices of the experts of each row of x (B, d), and `peak` (B,) the row's largest
    log precision. Returns the five sums (B, 5) from which the mean and the variances are made, and the pairs
    of a row and an expert, sorted by expert, which the backward pass needs.
    """
    found = pairs.sort_pairs(slots, len(experts.ids))
    shares = np.empty((len(found.rows), SUMS), x.dtype)
    pairs.forward(x, found, experts, peak, shares, threads=_threads(x))
    return pairs.add_by_row(shares, found.rows, len(x)), found


def pull_back(
    x: np.ndarray,
    found: Pairs,
    peak: np.ndarray,
    experts: Arrays,
    on_sums: np.ndarray,
    by_factors: bool,
    by_rows: bool,
) -> Gradients:
    """Backpropagate through the sums over each row's experts, to the experts and to the rows x (B, d).

    `on_sums` (B, 5) is the gradient of the sums. `found` holds the pairs of a row and an expert that `sums`
    returned, and `peak` (B,) each row's largest log precision. The gradients of the experts' matrices are
    empty unless `by_factors` is set, and that of x is None unless `by_rows` is set.
    """
    count = len(experts.ids)
    given = np.concatenate([on_sums, peak[:, None]], axis=1)
    # The kernel skips the gradients whose arrays are empty.
    wanted_experts = count if by_factors else 0
    wanted_pairs = len(found.rows) if by_rows else 0
    matrices = Matrices._make(
        np.zeros((wanted_experts, *part.shape[1:]), x.dtype) for part in experts.matrices
    )
    gates = Gates._make(np.zeros((len(Gates._fields), count), x.dtype))
    on_pairs = np.empty((wanted_pairs, x.shape[1]), x.dtype)
    pairs.backward(x, found, experts, given, matrices, gates, on_pairs, threads=_threads(x))
    on_x = pairs.add_by_row(on_pairs, found.rows, len(x)) if by_rows else None
    return Gradients(matrices, gates, on_x)
