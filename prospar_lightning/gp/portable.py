"""The heavy steps in plain torch, for any device. Shapes do not depend on values, but for `_pairs_in`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from prospar_lightning.gp.experts import LOG_LIMIT, NOISE_FLOOR, Experts, Shared, positive
from prospar_lightning.gp.factors import Factors, Prepared, log_precision
from prospar_lightning.gp.kernels import RESIDUAL_FLOOR, correlation, cutoff, squared_distances
from prospar_lightning.gp.routing import LOWEST_SCORE, TIE_BREAK
from prospar_lightning.gp.waiting import may_wait

TILE_ROWS = 32
# Routing takes a batch in blocks whose tensors have at most this many numbers each.
BLOCK_NUMBERS = 2**26
# From this many slots, working out the empty ones costs a GPU more than one wait for their count.
SLOTS_WORTH_COUNTING = 2**17


class Tiles(NamedTuple):
    """(row, expert) pairs sorted by expert and padded, so that batched products can handle them."""

    experts: Tensor  # (tiles,)
    rows: Tensor  # (tiles, rows per tile)
    places: Tensor  # (B, k), each slot's position in the flattened tiles


def _pairs_in(slots: Tensor, factors: Factors) -> int:
    """At least the number of slots that hold an expert."""
    if factors.partitioned and may_wait(slots) and slots.numel() >= SLOTS_WORTH_COUNTING:
        return int((slots >= 0).sum())
    return slots.numel()


def _tile(slots: Tensor, experts: int, pairs: int, tile_rows: int = TILE_ROWS) -> Tiles:
    """Empty slots (−1) sort last, and share whatever room is left; their results are never used."""
    owner, order = (slots.flatten().int() % (experts + 1)).sort(stable=True)
    starts = torch.searchsorted(owner, torch.arange(experts + 2, dtype=owner.dtype, device=owner.device))
    tile_counts = (starts.diff() + (tile_rows - 1)) // tile_rows
    tile_ends = tile_counts.cumsum(0)
    shift = (tile_ends - tile_counts) * tile_rows - starts[:-1]
    # One spare tile for the empty slots, and one because torch.export refuses a size that might be 1.
    tiles = pairs // tile_rows + torch.sym_min(pairs, experts) + 2
    sorted_places = torch.arange(owner.shape[0], device=owner.device) + shift.index_select(0, owner)
    sorted_places = sorted_places.clamp(max=tiles * tile_rows - 1)
    tile_experts = torch.searchsorted(tile_ends, torch.arange(tiles, device=owner.device), right=True)
    rows = order.new_zeros(tiles * tile_rows).scatter_(0, sorted_places, order // slots.shape[1])
    places = torch.empty_like(order).scatter_(0, order, sorted_places)
    return Tiles(tile_experts.clamp(max=experts - 1), rows.view(tiles, tile_rows), places.view_as(slots))


def _whole_tiles(experts: Tensor, count: int) -> Tiles:
    """A tile of all rows for each expert, which needs no sorting."""
    rows, tiles = (torch.arange(size, device=experts.device) for size in (count, len(experts)))
    return Tiles(experts, rows.repeat(len(experts), 1), tiles * count + rows[:, None])


def _blocks(rows: Tensor, numbers_per_row: int) -> Sequence[Tensor]:
    """An exported program must suit any number of rows, and leaves blocks to its user."""
    return [rows] if torch.compiler.is_compiling() else rows.split(max(1, BLOCK_NUMBERS // numbers_per_row))


def _project(x: Tensor, tiles: Tiles, factors: Factors) -> Tensor:
    """a = L⁻¹ k(Z, x), as (tiles, m, rows per tile)."""
    centre, transform, points, whitener = (
        factor.index_select(0, tiles.experts)
        for factor in (factors.centre, factors.transform, factors.points, factors.whitener)
    )
    mapped = (take(x, tiles.rows) - centre[:, None]) @ transform
    return whitener @ correlation(squared_distances(points, mapped), factors.kernel)


def take(values: Tensor, index: Tensor) -> Tensor:
    """values[index], with a backward pass that is quick and, on a CPU, reproducible."""
    return values.index_select(0, index.flatten()).view(*index.shape, *values.shape[1:])


def whiten(points: Tensor, nugget: Tensor, kernel: str) -> Tensor:
    """L⁻¹, where L Lᵀ = ρ(points, points) + diag(nugget). Factorised in float64."""
    precise = points.double()
    eye = torch.eye(points.shape[1], dtype=torch.float64, device=points.device)
    matrix = correlation(squared_distances(precise, precise), kernel) * (1 - eye)
    matrix = matrix + torch.diag_embed(1 + nugget.double())
    with torch.no_grad():
        # Where the factorisation fails, add enough jitter to make the matrix diagonally dominant.
        failed = torch.linalg.cholesky_ex(matrix).info > 0
        jitter = failed[:, None] * matrix.abs().sum(-1)
    root = torch.linalg.cholesky_ex(matrix + torch.diag_embed(jitter)).L
    return torch.linalg.solve_triangular(root, eye, upper=False).to(points.dtype)


def prepare(experts: Experts, shared: Shared) -> Prepared:
    transform, q_root = experts.transform(shared.map), experts.q_root()
    points = (experts.offsets * experts.spread[:, None]) @ transform
    own_noise = torch.zeros_like(experts.log_variance) if experts.log_noise is None else experts.log_noise
    return Prepared(
        transform=transform,
        points=points,
        whitener=whiten(points, experts.nugget(), shared.kernel),
        q_root=q_root,
        log_variance=experts.log_variance.clamp(-LOG_LIMIT, LOG_LIMIT),
        temperature=positive(experts.log_temperature),
        noise=positive(shared.log_noise + own_noise) + NOISE_FLOOR,
        priors=torch.stack([experts.kl(q_root), experts.penalty(shared)]),
    )


def _weights(a: Tensor, tiles: Tiles, peak: Tensor, factors: Factors) -> tuple[Tensor, Tensor, Tensor]:
    """p_j / e^peak, λ_j and s_j, by tile."""
    log_variance, log_lambda, log_p = _gate(a, tiles, factors)
    limit = cutoff(a.dtype)
    return (
        (log_p - take(peak, tiles.rows)).clamp(-limit, limit).exp(),
        log_lambda.exp(),
        (log_variance / 2).exp(),
    )


def _gate(a: Tensor, tiles: Tiles, factors: Factors) -> tuple[Tensor, Tensor, Tensor]:
    """log s_j², log λ_j and log p_j, by tile."""
    owner = tiles.experts[:, None]
    log_variance = take(factors.log_variance, owner)
    log_lambda = (1 - (a * a).sum(1)).clamp(min=RESIDUAL_FLOOR).log() + log_variance
    return (
        log_variance,
        log_lambda,
        log_precision(log_lambda, take(factors.temperature, owner), factors.exponent),
    )


def _by_slot(values: Tensor, tiles: Tiles, slots: Tensor) -> Tensor:
    """From (tiles, rows per tile, n) to (B, k, n), with zeros in empty slots."""
    return take(values.flatten(0, 1), tiles.places) * (slots >= 0)[:, :, None]


def sums(x: Tensor, slots: Tensor, peak: Tensor, factors: Factors) -> Tensor:
    """Σp, Σpλ, Σpμ, Σp²v and Σpγ² over each row's slots, as (B, 5), with p divided by e^peak."""
    tiles = _tile(slots, len(factors.centre), _pairs_in(slots, factors))
    a = _project(x, tiles, factors)
    b = factors.q_root.index_select(0, tiles.experts).mT @ a
    mean = (factors.q_mean.index_select(0, tiles.experts)[:, None] @ a)[:, 0]
    p, lam, s = _weights(a, tiles, peak, factors)
    scaled, noise = p * s, take(factors.noise, tiles.experts[:, None])
    terms = p, p * lam, scaled * mean, scaled.square() * (b * b).sum(1), p * noise
    return _by_slot(torch.stack(terms, dim=2), tiles, slots).sum(1)


def loadings(x: Tensor, slots: Tensor, peak: Tensor, factors: Factors) -> tuple[Tensor, Tensor]:
    """The weights w_j, (B, k), and how f(x) depends on each expert's white noise, (B, k, m)."""
    tiles = _tile(slots, len(factors.centre), slots.numel())
    a = _project(x, tiles, factors)
    p, _, s = _weights(a, tiles, peak, factors)
    b = (p * s)[:, :, None] * (a.mT @ factors.q_root.index_select(0, tiles.experts))
    p = _by_slot(p[:, :, None], tiles, slots)
    total = p.sum(1, keepdim=True)
    return (p / total)[:, :, 0], _by_slot(b, tiles, slots) / total


def shortlist(features: Tensor, weights: Tensor, groups: int, depth: int) -> Tensor:
    """The `depth` best experts of each group by envelope, (B, depth × groups). −1 pads small groups."""
    members = max(depth, -(-len(weights) // groups))
    # The last feature is 1, so the added experts score −∞.
    absent = pad(
        weights.new_zeros(members * groups - len(weights), weights.shape[1] - 1), (0, 1), value=-torch.inf
    )
    weights, group = torch.cat([weights, absent]), torch.arange(groups, device=weights.device)

    def of_block(block: Tensor) -> Tensor:
        top, chosen = (block @ weights.T).view(-1, members, groups).topk(depth, dim=1, sorted=False)
        return torch.where(top > -torch.inf, chosen * groups + group, -1).flatten(1)

    return torch.cat([of_block(block) for block in _blocks(features, len(weights))])


def best(x: Tensor, candidates: Tensor, factors: Factors, count: int) -> tuple[Tensor, Tensor]:
    """The keys and indices of the `count` candidates with the largest p_j, each (B, count).

    The candidates are (B, S), or (S,) if all rows have the same.
    """
    common = candidates.clamp(min=0) if candidates.ndim == 1 else None
    candidates = candidates.expand(x.shape[0], -1)

    def of_block(x: Tensor, candidates: Tensor) -> tuple[Tensor, Tensor]:
        if common is None:
            tiles = _tile(candidates, len(factors.centre), candidates.numel(), 2 * TILE_ROWS)
        else:
            tiles = _whole_tiles(common, x.shape[0])
        _, _, scores = _gate(_project(x, tiles, factors), tiles, factors)
        keys = (
            scores.clamp(min=LOWEST_SCORE).double() - TIE_BREAK * factors.ids[tiles.experts[:, None]].double()
        )
        keys, order = torch.where(candidates >= 0, take(keys.flatten(), tiles.places), -torch.inf).topk(count)
        return keys, candidates.gather(1, order)

    size = candidates.shape[1] * max(factors.points.shape[1:])
    keys, slots = zip(*map(of_block, _blocks(x, size), _blocks(candidates, size)), strict=True)
    return torch.cat(keys), torch.cat(slots)
