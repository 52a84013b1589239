"""The tiles and both searches, against brute force."""

import pickle
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from prospar_lightning import ProSparError
from prospar_lightning.checkpoint.tiles import DiskStore
from prospar_lightning.gp.bulk import Store
from prospar_lightning.gp.nearest import tiles
from prospar_lightning.gp.nearest.index import Index, Query, Scanner, Searcher
from prospar_lightning.gp.nearest.layout import ABSENT, LEAF, SPLIT_UNIT
from prospar_lightning.gp.observations import Observations, SplitRows


def indexed(x, y, split=None, store=None, shares=(0.1, 1.0), blocks=3):
    x, y = torch.tensor(x), torch.tensor(y)
    split = torch.zeros(len(x), dtype=torch.uint8) if split is None else torch.tensor(split)
    rows, index = (
        SplitRows(Observations(x, y, 0 * y), split, split > 0, None),
        Index([0] * x.shape[1], 2, 1, False),
    )
    parts = [partial(rows.pick, part) for part in torch.arange(len(x)).chunk(blocks)]
    with pytest.MonkeyPatch.context() as patch, store or Store() as store:
        patch.setattr(tiles, "TILE_NUMBERS", 1000)
        tiles.build(index, parts, len(x), x.numpy(), list(shares), [np.ones(x.shape[1])] * 2, store)
    return index


def stored(index):
    """Inputs, target and tag by place, and each place's level."""
    table = index.leaves.values.mT.flatten(0, 1).numpy()
    return table, np.arange(len(table)) >= LEAF * int(index.ends[0])


def metrics_of(index, logs):
    return logs[0], np.tile(logs[1], (LEAF * int(index.ends[0]), 1))


@given(
    seed=st.integers(0, 1000),
    rows=st.sampled_from([1, 5, 200, 2000]),
    d=st.integers(1, 4),
    admitted=st.integers(0, 2),
)
def test_both_searches_find_the_nearest_admitted_rows(seed, rows, d, admitted):
    rng = np.random.default_rng(seed)
    x, logs, new = rng.standard_t(3, (rows, d)), rng.normal(0, 0.5, (2, d)), rng.normal(0, 2, (20, d))
    index, query = indexed(x, x.sum(1), rng.integers(3, size=rows)), Query(0, [4, 20], 1.0, 1.0)
    index.admitted.fill_(admitted)
    table, level = stored(index)
    np.testing.assert_array_equal(np.sort(table[table[:, -1] < ABSENT, 0]), np.sort(x[:, 0]))
    found, places, centres = Searcher(index, query)(new, metrics_of(index, logs))
    for own, slots in enumerate([slice(4), slice(4, 24)]):
        among = table[(level == own) & (table[:, -1] < (admitted + 1) * SPLIT_UNIT), :d]
        nearest = np.sort((((among - new[:, None]) * np.exp(logs[own])) ** 2).sum(2))[:, : query.sizes[own]]
        near = found[:, slots][:, : len(among)]
        np.testing.assert_allclose(((near[:, :, :d] * np.exp(logs[own])) ** 2).sum(2), nearest)
        np.testing.assert_allclose(
            near[:, :, d] + centres[:, None], (near[:, :, :d] + new[:, None]).sum(2), atol=1e-9
        )
        assert (found[:, slots][:, len(among) :, -1] < 1e-9).all()
    first, others = torch.tensor(logs)
    scanned = Scanner(index, query)(torch.tensor(new), first, lambda *_: others.expand(20, -1))
    np.testing.assert_array_equal(scanned.places, places)
    np.testing.assert_allclose(scanned.rows[:, :, :d], found[:, :, :d])


def test_a_training_row_is_left_out_and_with_it_a_hole():
    x = np.random.default_rng(0).random((3000, 2))
    index = indexed(x, x[:, 0])
    search, metrics = Searcher(index, Query(0, [6, 10], 1.0, 1.0)), metrics_of(index, np.zeros((2, 2)))
    own, without, holed = (
        (search(x[:50], metrics, holes)[0][:, :, :2] ** 2).sum(2)
        for holes in (None, np.zeros(50), np.full(50, 0.5))
    )
    assert (own.min(1) == 0).all() and (without > 0).all()
    squares = ((x - x[:50, None]) ** 2).sum(2)
    beyond = np.where(squares > 0.5 * without[:, 5:6], squares, 9).min(1)
    assert (holed.min(1) > beyond * (1 - 1e-9)).all() and (holed.min(1) < 1.3 * beyond).all()


def test_repeated_inputs_merge_and_copies_count_once():
    rng = np.random.default_rng(0)
    x, y = np.repeat(rng.random((300, 2)), 4, axis=0), rng.random(1200)
    table, _ = stored(indexed(np.vstack([x, x[:100]]), np.append(y, y[:100])))
    table = table[table[:, -1] < ABSENT]
    np.testing.assert_allclose(
        table[table[:, 0].argsort(), 2], y.reshape(300, 4).mean(1)[x[::4, 0].argsort()]
    )
    assert (table[:, 3] == 4).all()


def test_tiles_on_disk_equal_those_in_memory_however_the_rows_come(tmp_path):
    x = np.random.default_rng(0).random((2000, 3))
    on_disk, in_memory = (
        indexed(x, x[:, 0], store=DiskStore(tmp_path / "tiles"), blocks=7),
        indexed(x, x[:, 0]),
    )
    torch.testing.assert_close(on_disk.state_dict(), in_memory.state_dict(), rtol=0, atol=0)
    assert set((tmp_path / "tiles").iterdir()) == {on_disk.leaves.file, on_disk.nodes.file}
    # Other ranks get the file's name, not its rows.
    sent = pickle.dumps(on_disk)
    assert len(sent) < x.nbytes / 2 and torch.equal(pickle.loads(sent).leaves.values, in_memory.leaves.values)


@given(seed=st.integers(0, 1000), count=st.integers(2, 8))
def test_regions_are_balanced_when_rows_are_clustered(seed, count):
    rng = np.random.default_rng(seed)
    x = rng.normal(rng.random((5, 2))[rng.zipf(2, 6000) % 5], 0.001)
    regions = indexed(x, x[:, 0], shares=(0.5, 1.0)).regions(torch.tensor(x), count)
    np.testing.assert_allclose(np.bincount(regions), len(x) / count, rtol=0.2)


def test_a_full_disk_is_a_clear_error_and_leaves_nothing(tmp_path):
    store, x = DiskStore(tmp_path / "tiles"), np.random.default_rng(0).random((2000, 3))
    store.waiting.mkdir(parents=True)
    (store.waiting / "leaves-1-0").symlink_to("/dev/full")
    with pytest.raises(ProSparError, match="tiles: No space left.*Free some space"):
        indexed(x, x[:, 0], store=store)
    assert not list((tmp_path / "tiles").iterdir())


@pytest.mark.parametrize("part", ["leaves", "nodes"])
def test_a_damaged_tile_is_noticed_when_it_is_read(part):
    x = np.random.default_rng(0).random((9000, 1))
    index = indexed(x, x[:, 0])
    getattr(index, part).values[-1, 0, 0] *= -1
    search, metrics = Searcher(index, Query(0, [4, 8], 1.0, 1.0)), metrics_of(index, np.zeros((2, 1)))
    if part == "leaves":
        search(np.array([[0.01]]), metrics)
    with pytest.raises(ProSparError, match="damaged tile"):
        search(x, metrics)
