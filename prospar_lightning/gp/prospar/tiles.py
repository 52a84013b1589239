"""Laying (row, expert) pairs out for batched products. Shapes do not depend on values, but for `pairs_in`."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from prospar_lightning.gp.prospar.factors import Factors
from prospar_lightning.gp.waiting import may_wait

TILE_ROWS = 32
# Routing takes a batch in blocks whose tensors have at most this many numbers each.
BLOCK_NUMBERS = 2**26
# From this many slots, working out the empty ones costs a GPU more than one wait for their count.
SLOTS_WORTH_COUNTING = 2**19


class Tiles(NamedTuple):
    """(row, expert) pairs sorted by expert and padded, so that batched products can handle them."""

    experts: Tensor  # (tiles,)
    rows: Tensor  # (tiles, rows per tile)
    places: Tensor  # (B, k), each slot's position in the flattened tiles


def pairs_in(slots: Tensor, factors: Factors) -> int:
    """At least the number of slots that hold an expert."""
    if factors.sparse and may_wait(slots) and slots.numel() >= SLOTS_WORTH_COUNTING:
        return int((slots >= 0).sum())
    return slots.numel()


def tile(slots: Tensor, experts: int, pairs: int, tile_rows: int = TILE_ROWS) -> Tiles:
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
    rows = order.new_zeros(tiles * tile_rows).scatter(0, sorted_places, order // slots.shape[1])
    places = torch.empty_like(order).scatter(0, order, sorted_places)
    return Tiles(tile_experts.clamp(max=experts - 1), rows.view(tiles, tile_rows), places.view_as(slots))


def whole_tiles(experts: Tensor, count: int) -> Tiles:
    """A tile of all rows for each expert, which needs no sorting."""
    rows, tiles = (torch.arange(size, device=experts.device) for size in (count, len(experts)))
    return Tiles(experts, rows.repeat(len(experts), 1), tiles * count + rows[:, None])


def in_blocks(rows: Tensor, numbers_per_row: int) -> Sequence[Tensor]:
    """An exported program must suit any number of rows, and leaves blocks to its user."""
    return [rows] if torch.compiler.is_compiling() else rows.split(max(1, BLOCK_NUMBERS // numbers_per_row))


def joined(blocks: Sequence[Tensor]) -> Tensor:
    return blocks[0] if len(blocks) == 1 else torch.cat(list(blocks))
