"""Where `nearest` enters the race, and what it does to the others."""

import numpy as np
import pytest

from prospar_lightning import load
from prospar_lightning.auto.members.experts.recipes import ExpertsRecipe
from prospar_lightning.auto.members.nearest.recipes import NearestRecipe
from prospar_lightning.auto.selection import heats
from prospar_lightning.auto.timetable import Entry, timetable
from prospar_lightning.data import sources
from scripts.compare.problems import rough
from tests.helpers import shorten_starts, shorten_trials


@pytest.fixture
def field():
    np.save("t.npy", np.column_stack(rough(np.random.default_rng(0), 8000)))
    return ["fit", "--data.train=t.npy", "--trainer.max_steps=400", "--data.batch_size=128"]


def test_a_clear_win_ends_the_race_and_is_judged_on_all_rows(prospar, field, monkeypatch):
    monkeypatch.setattr(sources, "MAX_SAMPLE_ROWS", 1000)
    prospar("shard", "t.npy", "--output=shards")
    said = prospar(*field, "--data.train=shards", "--trainer.default_root_dir=run")
    table = [line.split() for line in said.split("goes on\n")[1].split("The error")[0].splitlines()]
    assert "ends early" in said and [row[0] for row in table] == ["nearest"]
    assert float(table[0][1]) < 0.04  # from 1,000 rows it would be twice as large
    assert list(load("run/model.ckpt").description.members) == ["nearest"]


def test_unused_tiles_are_removed(prospar, monkeypatch, tmp_path):
    monkeypatch.setattr(sources, "MAX_SAMPLE_ROWS", 2000)
    monkeypatch.setattr(heats, "HEATS", ("deep",))
    shorten_starts(monkeypatch)
    x = np.random.default_rng(0).random((5000, 8))
    np.save("t.npy", np.column_stack([x, x.sum(1) ** 2]))
    (tmp_path / "run/checkpoints/tiles/.partial-of-a-killed-run").mkdir(parents=True)
    prospar("shard", "t.npy", "--output=shards")
    said = prospar(
        "fit",
        "--data.train=shards",
        "--trainer.max_steps=400",
        "--data.batch_size=64",
        "--trainer.default_root_dir=run",
    )
    assert "Trying nearest" in said and "nearest" not in load("run/checkpoints/last.ckpt").description.members
    assert not list((tmp_path / "run/checkpoints/tiles").iterdir())


def test_fit_says_what_it_costs_not_to_store_rows(prospar, field):
    said = prospar(*field, "--model.store_rows=false", "--model.num_experts=8")
    assert "'nearest' would have an error of 0.0" in said
    assert "nearest" not in load("runs/t/checkpoints/last.ckpt").description.members


def test_nearest_leaves_the_batch_to_others_and_takes_more_steps():
    nearest, experts = {"nearest": Entry(NearestRecipe())}, {"axes": Entry(ExpertsRecipe())}
    alone, others, both = (
        timetable(each, 10**6, None, False, 10**6) for each in (nearest, experts, nearest | experts)
    )
    assert both.batch_size == others.batch_size < alone.batch_size
    assert (both.batch_size, alone.batch_size, alone.steps, both.stages[0].stop) == (1024, 4096, 500, 1231)


def test_nearest_does_not_race_on_a_coarse_grid(prospar, monkeypatch):
    shorten_trials(monkeypatch, 3)
    shorten_starts(monkeypatch)
    x = np.indices([6] * 5).reshape(5, -1).T
    np.save("t.npy", np.column_stack([x, np.sin(x).sum(axis=1)]))
    assert "Trying deep, curved, turned, exact." in prospar(
        "fit", "--data.train=t.npy", "--trainer.max_steps=12"
    )
