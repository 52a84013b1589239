"""The heavy steps in plain torch, for any device: static shapes, and no value read by the host."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from prospar_lightning.gp.factors import Factors, log_precision
from prospar_lightning.gp.kernels import RESIDUAL_FLOOR, correlation, cutoff, squared_distances
from prospar_lightning.gp.routing import LOWEST_SCORE, TIE_BREAK

TILE_ROWS = 32


class Tiles(NamedTuple):
    """(row, expert) pairs sorted by expert and padded, so that batched products can handle them."""

    experts: Tensor  # (tiles,)
    rows: Tensor  # (tiles, rows per tile)
    places: Tensor  # (B, k), each slot's position in the flattened tiles


def _tile(slots: Tensor, experts: int, tile_rows: int = TILE_ROWS) -> Tiles:
    # Empty slots (−1) ride along with expert 0; their results are never used.
    flat = slots.clamp(min=0).flatten()
    pairs = flat.shape[0]
    owner, order = flat.int().sort(stable=True)
    counts = flat.new_zeros(experts).scatter_add(0, flat, torch.ones_like(flat))
    tile_counts = (counts + tile_rows - 1) // tile_rows
    tile_ends = tile_counts.cumsum(0)
    shift = (tile_ends - tile_counts) * tile_rows - (counts.cumsum(0) - counts)
    sorted_places = torch.arange(pairs, device=flat.device) + shift.index_select(0, owner)
    # A spare tile, because torch.export refuses batches for which a size might be 1.
    tiles = pairs // tile_rows + torch.sym_min(pairs, experts + 1)
    tile_experts = torch.searchsorted(tile_ends, torch.arange(tiles, device=flat.device), right=True)
    rows = flat.new_zeros(tiles * tile_rows).scatter(0, sorted_places, order // slots.shape[1])
    places = torch.zeros_like(flat).scatter(0, order, sorted_places)
    return Tiles(tile_experts.clamp(max=experts - 1), rows.view(tiles, tile_rows), places.view_as(slots))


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


def _weights(a: Tensor, tiles: Tiles, slots: Tensor, peak: Tensor, factors: Factors) -> tuple[Tensor, ...]:
    """p_j / e^peak, λ_j and s_j for every slot, each (B, k)."""
    log_variance, temperature = (
        take(gate, slots.clamp(min=0)) for gate in (factors.log_variance, factors.temperature)
    )
    residual = take((1 - (a * a).sum(1)).flatten(), tiles.places)
    log_lambda = residual.clamp(min=RESIDUAL_FLOOR).log() + log_variance
    shifted, limit = log_precision(log_lambda, temperature, factors.exponent) - peak[:, None], cutoff(a.dtype)
    return shifted.clamp(-limit, limit).exp() * (slots >= 0), log_lambda.exp(), (log_variance / 2).exp()


def sums(x: Tensor, slots: Tensor, peak: Tensor, factors: Factors) -> Tensor:
    """Σp, Σpλ, Σpμ, Σp²v and Σpγ² over each row's slots, as (B, 5), with p divided by e^peak."""
    tiles = _tile(slots, len(factors.centre))
    a = _project(x, tiles, factors)
    b = factors.q_root.index_select(0, tiles.experts).mT @ a
    mean = take((factors.q_mean.index_select(0, tiles.experts)[:, None] @ a).flatten(), tiles.places)
    variance = take((b * b).sum(1).flatten(), tiles.places)
    p, lam, s = _weights(a, tiles, slots, peak, factors)
    noise = take(factors.noise, slots.clamp(min=0))
    return torch.stack(
        [term.sum(1) for term in (p, p * lam, p * s * mean, (p * s) ** 2 * variance, p * noise)], dim=1
    )


def loadings(x: Tensor, slots: Tensor, peak: Tensor, factors: Factors) -> tuple[Tensor, Tensor]:
    """The weights w_j, (B, k), and how f(x) depends on each expert's white noise, (B, k, m)."""
    tiles = _tile(slots, len(factors.centre))
    a = _project(x, tiles, factors)
    p, _, s = _weights(a, tiles, slots, peak, factors)
    weights = p / p.sum(1, keepdim=True)
    b = take((a.mT @ factors.q_root.index_select(0, tiles.experts)).flatten(0, 1), tiles.places)
    return weights, (weights * s)[:, :, None] * b


def shortlist(features: Tensor, weights: Tensor, groups: int, depth: int) -> Tensor:
    """The `depth` best experts of each group by envelope, (B, depth × groups). −1 pads small groups."""
    experts = len(weights)
    members = max(depth, -(-experts // groups))
    scores = pad(features @ weights.T, (0, members * groups - experts), value=-torch.inf)
    top, chosen = scores.view(-1, members, groups).topk(depth, dim=1, sorted=False)
    return torch.where(
        top > -torch.inf, chosen * groups + torch.arange(groups, device=top.device), -1
    ).flatten(1)


def best(x: Tensor, candidates: Tensor, factors: Factors, count: int) -> tuple[Tensor, Tensor]:
    """The keys and indices of the `count` candidates with the largest p_j, each (B, count)."""
    tiles = _tile(candidates, len(factors.centre), 2 * TILE_ROWS)
    residual = (1 - _project(x, tiles, factors).square().sum(1)).clamp(min=RESIDUAL_FLOOR)
    owner = tiles.experts[:, None]
    scores = log_precision(
        residual.log() + factors.log_variance[owner], factors.temperature[owner], factors.exponent
    )
    keys = scores.clamp(min=LOWEST_SCORE).double() - TIE_BREAK * factors.ids[owner].double()
    keys, order = torch.where(candidates >= 0, take(keys.flatten(), tiles.places), -torch.inf).topk(count)
    return keys, candidates.gather(1, order)
