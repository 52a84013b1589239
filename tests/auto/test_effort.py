"""How work grows with the rows and with --model.effort, and what is said of it."""

import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from prospar_lightning import ProSparError, ProSparRegressor, load
from prospar_lightning.auto import filling, timing
from prospar_lightning.auto.members import kinds
from prospar_lightning.auto.members.recipe import Sizing
from prospar_lightning.auto.schedule import Entry, first_round
from tests.helpers import ROOT, surface, write_csv

NAMES = st.sampled_from(["deep", "turned", "rough", "nearest"])


def planned(name, rows, effort=1.0, batch_size=None):
    recipe = kinds.recipes()[name].sized(Sizing(rows, rows, effort=effort))
    return recipe, first_round({name: Entry(recipe)}, rows, rows, batch_size)


def work(*arguments):
    recipe, schedule = planned(*arguments)
    return schedule.most_steps * schedule.batch_size * (recipe.width**1.5 if recipe.shared else 1)


@given(name=NAMES, rows=st.integers(10**5, 10**7), effort=st.sampled_from([0.25, 1, 4, 16]))
def test_work_is_about_proportional_to_the_effort(name, rows, effort):
    assert 2.8 < work(name, rows, 4 * effort) / work(name, rows, effort) < 5.5


@given(name=NAMES)
def test_work_and_the_batch_grow_with_the_rows_without_a_cap(name):
    for few, many in itertools.pairwise(10**power for power in range(6, 11)):
        assert 1.9 < work(name, many) / work(name, few) < 20
        assert planned(name, many)[1].batch_size > planned(name, few)[1].batch_size


def test_a_larger_batch_costs_no_steps():
    assert planned("deep", 10**6, batch_size=65_536)[1].most_steps == planned("deep", 10**6)[1].most_steps


@given(name=NAMES, ranks=st.sampled_from([8, 64]))
def test_the_effort_that_is_named_fills_the_devices(name, ranks):
    sizing = Sizing(10**7, 10**7)
    effort = int(filling.advice([name], sizing, None, ranks, "cuda").split("--model.effort ")[1].split()[0])
    assert filling.advice([name], sizing._replace(effort=effort), None, ranks, "cuda") is None
    assert filling.advice([name], sizing._replace(effort=effort / 2), None, ranks, "cuda")


def test_submit_says_when_devices_would_idle(prospar, capsys):
    table = write_csv("t.csv", surface(300, 0))
    prospar("submit", "--config", ROOT / "configs/slurm_many_nodes.yaml", "--data.train", table, "--dry_run")
    said = capsys.readouterr()
    assert "too small to fill 16 devices" in said.err and "too small" not in said.out


def test_effort_reaches_the_model_and_fit_foretells_its_time(prospar, monkeypatch):
    monkeypatch.setattr(timing, "LONG_RUN_SECONDS", 0)
    rows = surface(1000, 0)
    said = prospar(
        "fit", "--data.train", write_csv("t.csv", rows), "--model.recipe=axes", "--model.effort=0.01"
    )
    assert said.count("Training may take up to") == 1 and "--model.effort 0.0025" in said
    _, about, schedule, *_ = load("runs/t/model.ckpt").stored
    assert (schedule.stop, about.members["axes"]["experts"]["num_experts"]) == (81, 13)
    with pytest.raises(ProSparError, match="--model.effort is 0"):
        ProSparRegressor(effort=0).fit(rows[:, :2], rows[:, 2])
