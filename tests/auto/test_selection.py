"""Which candidates enter model selection, and when `nearest` stores all the rows."""

import numpy as np
import pytest

from prospar_lightning import load
from prospar_lightning.auto.options import ModelOptions
from prospar_lightning.auto.selection import candidates
from prospar_lightning.auto.selection.candidates import TableFacts, candidates_for
from prospar_lightning.data import sources
from prospar_lightning.gp.nearest import tiles
from scripts.compare.problems import rough
from tests.helpers import shorten_model_selection, shorten_starts

SHORT_RUN = ["--trainer.max_steps=400", "--data.batch_size=64", "--trainer.default_root_dir=run"]


@pytest.mark.parametrize(
    ("facts", "expected"),
    [
        (TableFacts(100, ModelOptions()), "exact"),
        (TableFacts(1000, ModelOptions()), "exact deep"),
        (TableFacts(3000, ModelOptions(), has_holes=True), "exact deep turned"),
        (TableFacts(10**6, ModelOptions()), "exact nearest deep curved turned"),
        (TableFacts(10**6, ModelOptions(), has_holes=True), "exact nearest deep curved turned rough"),
        (TableFacts(10**6, ModelOptions(), is_coarse_grid=True), "exact deep curved turned"),
        (TableFacts(100, ModelOptions(store_rows=False)), "single simple"),
        (TableFacts(100, ModelOptions(num_experts=3)), "simple"),
        (TableFacts(1000, ModelOptions(store_rows=False)), "deep curved turned rough grainy"),
        (TableFacts(1000, ModelOptions(kernel="rbf")), "turned rough grainy"),
    ],
)
def test_which_candidates_apply(facts, expected):
    assert candidates_for(facts) == expected.split()


@pytest.fixture
def indexed(monkeypatch):
    """The number of rows in each index that is built, of a table that is larger than its sample."""
    monkeypatch.setattr(sources, "MAX_SAMPLE_ROWS", 1000)
    monkeypatch.setattr(
        candidates, "CANDIDATES", {name: candidates.CANDIDATES[name] for name in ("nearest", "deep")}
    )
    sizes, build = [], tiles.build

    def counting(index, blocks, total, *rest):
        sizes.append(total)
        build(index, blocks, total, *rest)

    monkeypatch.setattr(tiles, "build", counting)
    return sizes


def test_nearest_is_tried_on_the_sample_and_stores_all_rows_once_it_has_won(prospar, indexed):
    x, y = rough(np.random.default_rng(0), 9000)
    np.save("t.npy", np.column_stack([x, y])[:8000])
    prospar("shard", "t.npy", "--output=shards")
    prospar("fit", "--data.train=shards", *SHORT_RUN)
    model = load("run/model.ckpt")
    assert list(model.description.members) == ["nearest"]
    assert indexed[-1] == 8000 and max(indexed[:-1]) <= 1000
    # From the sample alone the error would be twice as large.
    assert np.sqrt(np.mean((model.predict(x[8000:]) - y[8000:]) ** 2)) < 0.06


def test_no_tiles_are_built_for_a_loser_and_those_of_a_killed_run_are_removed(prospar, indexed, tmp_path):
    x = np.random.default_rng(0).random((5000, 8))
    np.save("t.npy", np.column_stack([x, np.sin(2 * x.sum(1))]))
    (tmp_path / "run/checkpoints/tiles/.partial-of-a-killed-run").mkdir(parents=True)
    prospar("shard", "t.npy", "--output=shards")
    said = prospar("fit", "--data.train=shards", *SHORT_RUN)
    assert "Trying nearest" in said and "nearest" not in load("run/checkpoints/last.ckpt").description.members
    assert max(indexed) <= 1000
    assert not list((tmp_path / "run/checkpoints/tiles").iterdir())


def test_nearest_is_no_candidate_on_a_coarse_grid(prospar, monkeypatch):
    shorten_model_selection(monkeypatch, 3)
    shorten_starts(monkeypatch)
    monkeypatch.setattr("prospar_lightning.auto.selection.comparison.FEWEST_STEPS", 0)
    x = np.indices([6] * 5).reshape(5, -1).T
    np.save("t.npy", np.column_stack([x, np.sin(x).sum(axis=1)]))
    said = prospar("fit", "--data.train=t.npy", "--trainer.max_steps=12")
    assert "Trying exact, deep, curved, turned." in said
