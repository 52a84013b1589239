"""How a run is laid out in rounds, and how the rule ends it."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from lightning.pytorch import Callback, Trainer

from prospar_lightning import ProSparDataModule, ProSparModule, load
from prospar_lightning.auto import schedule as scheduling
from prospar_lightning.auto.members import kinds
from prospar_lightning.auto.members.experts.recipes import RECIPES, ExpertsRecipe
from prospar_lightning.auto.members.recipe import Sizing
from prospar_lightning.auto.options import ModelOptions
from prospar_lightning.auto.schedule import Entry, Schedule, first_round
from prospar_lightning.auto.selection import candidates
from prospar_lightning.auto.stored import use_given_settings
from prospar_lightning.optim.schedules import Stage
from tests.helpers import QUIET, shorten_starts


def entries(names, rows):
    return {name: Entry(kinds.recipes()[name].sized(Sizing(rows, rows, inputs=2))) for name in names}


@given(done=st.integers(0, 100), more=st.integers(1, 300))
def test_a_stretched_round_keeps_its_past_and_its_order(done, more):
    bounds = [0, 40, 60, 90, 100]
    schedule = Schedule(
        8, [Stage("m", "experts", *ends, 0.1) for ends in zip(bounds, bounds[1:], strict=False)]
    )
    schedule.end_round_at(done + more, done)
    moved = [stage.start for stage in schedule.stages] + [schedule.stages[-1].stop]
    assert moved == sorted(moved) and moved[-1] == schedule.stop == done + more
    assert all(new == old for new, old in zip(moved, bounds[:-1], strict=False) if old <= done)
    assert all(len(schedule.active(step)) == 1 for step in range(schedule.stop))


@given(
    names=st.sets(st.sampled_from(["deep", "turned", "rough", "nearest"]), min_size=1).map(sorted),
    rows=st.integers(500, 10**8),
    limit=st.integers(10, 50_000),
    groups=st.booleans(),
)
def test_the_rounds_of_a_limited_run_fill_the_limit_without_an_idle_step(names, rows, limit, groups):
    schedule = first_round(entries(names, rows), rows, rows, None, groups, lambda _: limit)
    while schedule.rounds_left or schedule.holds_groups_out:
        done = schedule.stop
        assert schedule.active(schedule.start) and schedule.active(done - 1) and done < limit
        (schedule.begin_next_round if schedule.rounds_left else schedule.begin_closing_round)(names[:1])
        schedule.end_run_at(limit, done)
    assert schedule.stop == limit


def test_each_member_keeps_its_own_batch_size_and_steps_beside_the_others():
    names, rows = ["nearest", "turned"], 10**6
    together = first_round(entries(names, rows), rows, rows)
    for name, stage in zip(names, together.stages, strict=True):
        alone = first_round(entries([name], rows), rows, rows)
        assert (together.batch_size / stage.stride, stage.stop) == (alone.batch_size, alone.stop)
    assert {stage.stride for stage in together.stages} != {1}
    assert {stage.stride for stage in first_round(entries(names, rows), rows, rows, 512).stages} == {1}


@pytest.fixture
def small_rounds(monkeypatch):
    """Two candidates are compared, and then have rounds of about 70 and 280 steps."""
    shorten_starts(monkeypatch)
    monkeypatch.setattr(scheduling, "SHORTEST_ROUND", 10)
    for name, experts in {"turned": 6, "rough": 1}.items():
        recipe = ExpertsRecipe(num_experts=experts, num_inducing=10, short_run_steps=30, length=0.2)
        monkeypatch.setitem(RECIPES, name, recipe)
    monkeypatch.setattr(candidates, "CANDIDATES", dict.fromkeys(["turned", "rough"], lambda _: True))


def fit(noise, *callbacks, resume=None):
    rng = np.random.default_rng(0)
    x = rng.random((4500, 2))
    y = rng.normal(np.sin(6 * x[:, 0]) * np.cos(5 * x[:, 1]), noise)
    module, trainer = (
        ProSparModule(screen_rows=False),
        Trainer(max_epochs=-1, callbacks=list(callbacks), **QUIET),
    )
    trainer.fit(module, datamodule=ProSparDataModule((x, y), batch_size=128), ckpt_path=resume)
    return module, trainer


def test_training_ends_early_on_a_noisy_table_and_goes_on_without_noise(small_rounds):
    (_, noisy), (_, clean) = fit(noise=3.0), fit(noise=0.0)
    assert clean.global_step == pytest.approx(5 * noisy.global_step, abs=5)
    assert (clean.max_steps, clean.max_epochs, clean.should_stop) == (-1, -1, False)


class SaveAroundTheFirstDecision(Callback):
    def on_train_batch_end(self, trainer, module, *_):
        schedule = module.schedule
        places = (
            {schedule.start + 2: "second"}
            if schedule.start
            else {schedule.stop - 2: "first", schedule.stop: "edge"}
        )
        if trainer.global_step in places:
            trainer.save_checkpoint(f"{places[trainer.global_step]}.ckpt")


@pytest.mark.parametrize(("noise", "places"), [(3.0, ["first", "edge"]), (0.0, ["edge", "second"])])
def test_a_resumed_run_makes_the_same_decisions(small_rounds, noise, places):
    whole, trainer = fit(noise, SaveAroundTheFirstDecision())
    for place in places:
        resumed, _ = fit(noise, resume=f"{place}.ckpt")
        assert resumed.schedule == whole.schedule
        torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)


def test_a_resumed_run_keeps_the_lowered_rate_of_any_later_round(trained):
    stored = load(trained / "run/checkpoints/last.ckpt").stored
    options = ModelOptions(learning_rate=stored.schedule.stages[0].learning_rate)
    for _ in range(2):
        stored.schedule._repeat(["axes"], 1.0)
        before = list(stored.schedule.stages)
        use_given_settings(stored, options)
        assert stored.schedule.stages == before
