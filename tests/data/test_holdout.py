"""Which rows are held out, from tables and from shards."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from prospar_lightning import ProSparDataModule, ProSparError
from prospar_lightning.data import sources
from prospar_lightning.data.shards.reader import ShardSet
from prospar_lightning.hashing import row_hashes
from tests.helpers import NAMES, surface, write_csv


@given(salt=st.integers(0, 2**32 + 5), step=st.sampled_from([1, 0.1, 1e-9, 1024]))
def test_lots_are_uniform_even_on_a_grid(salt, step):
    grid = step * np.stack(np.meshgrid(np.arange(60), np.arange(60)), axis=2).reshape(-1, 2)
    assert stats.kstest(row_hashes(grid, salt), "uniform").pvalue > 1e-5
    assert row_hashes(-grid[:1], salt) == row_hashes(grid[:1], salt)


def speeds(batches):
    return set(torch.cat(list(batches))[:, 0].tolist())


@pytest.mark.parametrize("source", ["table", "shards", "split shards", "shards past the sample"])
def test_repeated_inputs_stay_on_one_side(prospar, monkeypatch, source):
    rows = np.tile(surface(1000, 0), (3, 1))
    rows[:, 2] += np.random.default_rng(0).random(3000)
    train = write_csv("t.csv", rows)
    if source == "shards past the sample":
        monkeypatch.setattr(sources, "MAX_SAMPLE_ROWS", 900)
    if source != "table":
        prospar("shard", train, "--output=s", f"--val={300 * (source == 'split shards')}")
    data = ProSparDataModule(train if source == "table" else "s", batch_size=10)
    held, trained = speeds(data.val_dataloader()), speeds(data.train_dataloader())
    assert len(held) > 50 and len(trained) > 850 and not held & trained


def test_a_warm_start_holds_out_nothing_that_was_learned(prospar):
    old, new = surface(1000, 0), surface(1000, 1)
    options = ["--model.recipe=single", "--trainer.max_steps=2"]
    prospar("fit", "--data.train", write_csv("old.csv", old), "--seed_everything=1", *options)
    write_csv("both.csv", np.vstack([new, old[::-1]]))
    said = prospar("fit", "--data.train=both.csv", "--model.warm_start=runs/old/model.ckpt", *options)
    assert "may have learned" not in said

    def split(name):
        rule = torch.load(f"runs/{name}/checkpoints/last.ckpt")["ProSparDataModule"]
        data = ProSparDataModule(f"{name}.csv", batch_size=1)
        data.load_state_dict(rule)
        return speeds(data.train_dataloader()), speeds(data.val_dataloader())

    (learned, _), (_, held) = split("old"), split("both")
    assert len(learned) == 900 and len(held) > 150 and not held & learned
    prospar("fit", "--data.train=old.csv", "--data.holdout=0", "--trainer.default_root_dir=all", *options)
    assert "may have learned" in prospar(
        "fit", "--data.train=both.csv", "--model.warm_start=all/model.ckpt", *options
    )


@pytest.mark.parametrize("label", ["{}", "run {}"])
def test_shards_keep_a_named_group_and_split_the_test_rows_by_it(prospar, label):
    frame = pd.DataFrame(surface(1000, 0), columns=NAMES)
    frame.assign(batch=[label.format(i) for i in (frame["speed"] // 20).astype(int)]).to_csv(
        "t.csv", index=False
    )
    said = prospar("shard", "t.csv", "--group=batch", "--test=0.2", "--output=s")
    assert "Target: 'drag'. Inputs: speed, angle." in said
    train, test = (ShardSet("s").rows(split, [0, 3]) for split in ("train", "test"))
    train, test = train.read(0, len(train)), test.read(0, len(test))
    assert len(train) + len(test) == 1000 and len({*train[:, 1], *test[:, 1]}) == 50
    assert not set(train[:, 0] // 20) & set(test[:, 0] // 20)
    said = prospar("fit", "--data.train=s", "--model.recipe=single", "--trainer.max_steps=4")
    assert "groups of rows that agree on batch" in said
    assert "on the test rows" in prospar("test", "--ckpt_path=runs/s/model.ckpt", "--data.test=s")


@pytest.mark.parametrize(
    ("train", "group", "message"),
    [
        ("t.csv", "sped", "no column 'sped'. Did you mean"),
        ("t.csv", "drag", "the target"),
        ("s", "run", "--group"),
    ],
)
def test_a_wrong_group_is_refused(prospar, train, group, message):
    prospar("shard", write_csv("t.csv", surface(100, 0)), "--output=s")
    with pytest.raises(ProSparError, match=message):
        prospar("fit", "--data.train", train, "--data.group", group)
    assert not Path("runs").exists()
