import json
import tempfile
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
import torch
import webdataset
from hypothesis import given
from hypothesis import strategies as st

from prospar_lightning import ProSparDataModule, ProSparError
from prospar_lightning.data import loader
from prospar_lightning.data.loader import EvaluationBatches, Replica, Rounds, TrainingBatches
from prospar_lightning.data.shards import reader, shuffle
from prospar_lightning.data.shards.reader import ShardSet
from prospar_lightning.data.shards.writer import write_shards
from prospar_lightning.io.columns import Columns


def numbered(folder, rows=1000, block_rows=50, shard_blocks=4, **options):
    """Shards whose first column is the row's number."""
    values = np.column_stack([np.arange(rows), 1e9 + np.arange(rows) % 7])
    write_shards(
        [np.array_split(part, 2) for part in np.array_split(values, 3)],
        Columns(["x"], "y"),
        Path(folder),
        block_rows=block_rows,
        shard_bytes=16 * block_rows * shard_blocks,
        **options,
    )
    return ShardSet(str(folder))


def numbers(shards, split="train"):
    rows = shards.rows(split, [0, 1])
    return rows.read(0, len(rows))[:, 0]


def test_splits_are_disjoint_shuffled_and_described(monkeypatch):
    monkeypatch.setattr(shuffle, "MEMORY_BYTES", 2000)  # so that files are scattered twice
    shards = numbered("s", 20_000, 500, val=0.1, test=300)
    train, val, test = (numbers(shards, split) for split in ("train", "val", "test"))
    assert (len(val), len(test)) == (2000, 300)
    assert sorted([*train, *val, *test]) == list(range(20_000))
    for pair in [(train, np.arange(len(train))), (train[1:], train[:-1])]:
        assert abs(np.corrcoef(*pair)[0, 1]) < 0.03
    statistics = shards.manifest.statistics
    np.testing.assert_allclose(statistics["mean"], [train.mean(), 1e9 + (train % 7).mean()], rtol=1e-13)
    np.testing.assert_allclose(statistics["std"], [train.std(), (train % 7).std()], rtol=1e-7)
    np.testing.assert_array_equal(shards.sample()[:, 0], train)


def test_stock_webdataset_reads_them():
    expected = numbers(numbered("s"))
    blocks = webdataset.WebDataset(sorted(map(str, Path("s").glob("*.tar"))), shardshuffle=False).decode()
    np.testing.assert_array_equal(np.concatenate([block["npy"] for block in blocks])[:, 0], expected)


@given(
    rows=st.integers(8, 300),
    block_rows=st.integers(3, 60),
    shard_blocks=st.integers(1, 5),
    batch_size=st.integers(7, 50),
    replicas=st.integers(1, 7),
    workers=st.sampled_from([0, 0, 0, 1, 3]),
    resume=st.integers(0, 80),
)
def test_rows_split_over_any_layout(
    monkeypatch, rows, block_rows, shard_blocks, batch_size, replicas, workers, resume
):
    monkeypatch.setattr(loader, "ROUND_ROWS", 64)
    monkeypatch.setattr(loader, "MIN_ROUND_STEPS", 2)
    monkeypatch.setattr(loader, "EVALUATION_ROWS", 16)
    source, batch_size = (
        numbered(tempfile.mkdtemp(dir="."), rows, block_rows, shard_blocks).rows("train", [0]),
        min(batch_size, rows),
    )

    def epochs(count, replica, workers=0, position=0):
        batches = TrainingBatches(Rounds(source, batch_size, 5, replica), workers)
        batches.load_state_dict({"rows": position * batch_size})
        seen = torch.stack([batch[:, 0] for _ in range(count) for batch in batches])
        batches.close()
        return seen

    steps = rows // batch_size
    alone, resume = epochs(3, Replica()), resume % (2 * steps)
    for epoch in alone.split(steps):
        assert len(epoch.unique()) == rows - rows % batch_size
    shared = torch.cat(
        [epochs(1, Replica(rank, replicas), workers, resume) for rank in range(replicas)], dim=1
    )
    assert torch.equal(shared, alone[resume : resume + steps])

    evaluated = [list(EvaluationBatches(source, Replica(rank, replicas))) for rank in range(replicas)]
    assert len({len(batches) for batches in evaluated}) == 1
    assert sorted(torch.cat([batch for batches in evaluated for batch in batches])[:, 0]) == list(range(rows))


def test_epochs_differ_and_leave_out_different_rows():
    batches = TrainingBatches(Rounds(numbered("s", 100, 200).rows("train", [0]), 30, 0, Replica()))
    assert len(torch.cat([batch for _ in range(6) for batch in batches]).unique()) == 100


def flip(path, position):
    content = bytearray(path.read_bytes())
    content[position] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("train-000002.tar", Path.unlink),
        ("train-000002.tar", lambda path: path.write_bytes(path.read_bytes()[:-1])),
        ("train-000002.tar", lambda path: flip(path, 2000)),
        ("sample.npy", lambda path: flip(path, 200)),
        ("manifest.json", Path.unlink),
        ("manifest.json", lambda path: path.write_text("[]")),
        (
            "manifest.json",
            lambda path: path.write_text(path.read_text().replace('"rows": 50', '"rows": 40', 1)),
        ),
    ],
)
def test_damage_is_found_before_training(name, damage):
    numbered("s")
    damage(Path("s", name))
    with pytest.raises(ProSparError, match=name):
        ProSparDataModule("s").train_dataloader()


def test_damage_in_a_large_set_reaches_the_trainer_from_a_worker(monkeypatch):
    monkeypatch.setattr(reader, "CHECK_WHOLE_BYTES", 0)
    numbered("s")
    flip(Path("s/train-000002.tar"), 2000)
    batches = ProSparDataModule("s", batch_size=10, num_workers=1).train_dataloader()
    with pytest.raises(ProSparError, match="^s/train-000002.tar is cut short or altered"):
        list(batches)


def test_a_newer_manifest_asks_for_an_upgrade():
    numbered("s")
    path = Path("s/manifest.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    with pytest.raises(ProSparError, match="version 99.*Upgrade"):
        ShardSet("s")


@pytest.mark.parametrize(
    ("failure", "raised"), [(KeyboardInterrupt, KeyboardInterrupt), (OSError(28, "full"), ProSparError)]
)
def test_an_interrupted_run_leaves_nothing(monkeypatch, failure, raised):
    def fail(*_):
        raise failure

    monkeypatch.setattr("prospar_lightning.data.shards.writer.write_text", fail)
    with pytest.raises(raised):
        numbered("s")
    assert not list(Path().iterdir())


def test_a_used_folder_is_refused():
    numbered("s")
    with pytest.raises(ProSparError, match="already in use"):
        numbered("s")


def test_validation_rows_are_never_trained_on_or_sampled():
    numbered("s")
    data = ProSparDataModule("s", batch_size=9)
    held = torch.cat(list(islice(data.val_dataloader(), 9)))[:, 0].tolist()
    trained = torch.cat(list(data.train_dataloader()))[:, 0].tolist()
    assert sorted(held + trained) == list(range(1000))
    assert not set(held) & set(data.training_data().sample[:, 0])
