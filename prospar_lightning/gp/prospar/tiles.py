"""Arranges the pairs of a row and an expert so that `portable.py` and `routing.py` can use batched products.

A *tile* is a fixed number of rows that all use one expert. The shapes of the results do not depend on the
values of any tensor, except through `pairs_in`, so a step can be compiled or captured as a CUDA graph.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from prospar_lightning.gp.prospar.factors import Factors
from prospar_lightning.gp.tensors import may_wait

# The number of rows in a tile, unless a caller asks for another.
TILE_ROWS = 32
# Routing takes a batch in blocks whose tensors have at most this many numbers each.
BLOCK_NUMBERS = 2**26
# From this many slots on, computing the empty ones costs a GPU more than one wait for a count of the others.
SLOTS_WORTH_COUNTING = 2**19


class Tiles(NamedTuple):
    """Holds a batch's rows grouped by the experts that they use, so that batched matrix products can serve.

    A tile is a fixed number of rows that all use one expert. Each expert's last tile is padded.
    """

    experts: Tensor  # (tiles,), each tile's expert
    rows: Tensor  # (tiles, rows per tile), each tile's rows, as indices into the batch
    places: Tensor  # (B, k), each slot's position in the flattened tiles


def pairs_in(slots: Tensor, factors: Factors) -> int:
    """Return an upper bound on the number of pairs of a row and an expert in a batch, to size buffers.

    `slots` (B, k) holds each row's experts, with −1 for none. The bound is B × k, unless an exact count is
    allowed and worth the wait for the device.
    """
    if factors.sparse and may_wait(slots) and slots.numel() >= SLOTS_WORTH_COUNTING:
        return int((slots >= 0).sum())
    return slots.numel()


def tile(slots: Tensor, experts: int, pairs: int, tile_rows: int = TILE_ROWS) -> Tiles:
    """Group a batch's rows by expert into tiles, each of `tile_rows` rows that use the same expert.

    Batched matrix products can then evaluate them. `slots` (B, k) holds each row's experts, `experts` is the
    number of experts, and `pairs` is an upper bound on the entries of `slots` that are not −1. Entries of −1
    sort last, and share whatever room is left, since their results are never used.
    """
    # The remainder turns −1 into `experts`, which sorts after every real expert.
    owner, order = (slots.flatten().int() % (experts + 1)).sort(stable=True)
    starts = torch.searchsorted(owner, torch.arange(experts + 2, dtype=owner.dtype, device=owner.device))
    tile_counts = (starts.diff() + (tile_rows - 1)) // tile_rows
    tile_ends = tile_counts.cumsum(0)
    # Each expert's pairs move by this much, from their place in the sorted order to the start of its tiles.
    shift = (tile_ends - tile_counts) * tile_rows - starts[:-1]
    # Each expert may have one tile that is only partly filled. One spare tile is for the empty slots, and
    # another is there because torch.export refuses a size that might be 1.
    tiles = pairs // tile_rows + torch.sym_min(pairs, experts) + 2
    # Under `vmap`, the `index_select` of torch 2.6 would refuse the int32 indices.
    sorted_places = torch.arange(owner.shape[0], device=owner.device) + shift[owner]
    sorted_places = sorted_places.clamp(max=tiles * tile_rows - 1)
    tile_experts = torch.searchsorted(tile_ends, torch.arange(tiles, device=owner.device), right=True)
    rows = order.new_zeros(tiles * tile_rows).scatter(0, sorted_places, order // slots.shape[1])
    places = torch.empty_like(order).scatter(0, order, sorted_places)
    return Tiles(tile_experts.clamp(max=experts - 1), rows.view(tiles, tile_rows), places.view_as(slots))


def whole_tiles(experts: Tensor, count: int) -> Tiles:
    """Group a batch of `count` rows by expert, where every row uses all of the `experts` (S,).

    Each expert gets one tile (a block of rows for batched products) with all rows, so nothing is sorted.
    """
    rows = torch.arange(count, device=experts.device)
    tiles = torch.arange(len(experts), device=experts.device)
    return Tiles(experts, rows.repeat(len(experts), 1), tiles * count + rows[:, None])


def in_blocks(rows: Tensor, numbers_per_row: int) -> Sequence[Tensor]:
    """Split `rows` into blocks of at most `BLOCK_NUMBERS` numbers, if each row needs `numbers_per_row`.

    During compilation the rows stay in one block, because an exported program must suit any number of rows.
    Its user has to split large batches.
    """
    if torch.compiler.is_compiling():
        return [rows]
    return rows.split(max(1, BLOCK_NUMBERS // numbers_per_row))


def joined(blocks: Sequence[Tensor]) -> Tensor:
    """Concatenate blocks of rows, without a copy if there is only one."""
    return blocks[0] if len(blocks) == 1 else torch.cat(list(blocks))
