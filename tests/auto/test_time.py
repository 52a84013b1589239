"""Time limits and the time left, on a clock that only the work moves."""

import re
import time
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from prospar_lightning import load
from prospar_lightning.auto import module as automatic
from prospar_lightning.auto import timing
from prospar_lightning.auto.callbacks import progress
from prospar_lightning.auto.members.experts.member import ExpertsMember
from prospar_lightning.auto.members.experts.recipes import RECIPES
from prospar_lightning.cli import trainer_commands, trainer_options
from prospar_lightning.gp.exact import hyperparameters, materns, residuals
from prospar_lightning.optim import budget
from tests.helpers import NOISE, SMALL, surface, sweep, write_csv


@pytest.fixture
def watch(monkeypatch):
    """A stage's step takes `step` seconds, and an evaluation of an exact GP on 600 points one."""
    watch = SimpleNamespace(now=1000.0, step=0.1, rates=[], monotonic=lambda: watch.now, time=time.time)
    for module in (automatic, budget, timing, progress, trainer_options, trainer_commands):
        monkeypatch.setattr(module, "time", watch)
    loss, evaluation = ExpertsMember.loss, hyperparameters.Likelihood

    def slow_step(member, stage, step, *rest):
        watch.now += watch.step
        watch.rates.append(stage.rate_at(step) / stage.learning_rate)
        return loss(member, stage, step, *rest)

    def slow_evaluation(kernel, points):
        watch.now += (len(points.y) / 600) ** 3
        return evaluation(kernel, points)

    monkeypatch.setattr(ExpertsMember, "loss", slow_step)
    for module in (hyperparameters, materns, residuals):
        monkeypatch.setattr(module, "Likelihood", slow_evaluation)
    return watch


def coverage(path, rows):
    lower, upper = load(path).interval(rows[:, :-1])
    return np.mean((lower < rows[:, -1]) & (rows[:, -1] < upper))


@pytest.mark.parametrize(
    "options", [SMALL, ["--model.recipe=deep"], ["--model.recipe=exact"], ["--model.store_rows=false"]]
)
def test_a_fit_ends_in_time_with_a_finished_model(prospar, watch, options):
    prospar(
        "fit", "--data.train", write_csv("t.csv", surface(600, 0)), *options, "--trainer.max_time=00:00:00:30"
    )
    model, rows = load("runs/t/model.ckpt"), surface(2000, 1)
    assert 1000 + 10 < watch.now <= 1000 + 30
    assert model.stored.schedule.finished and coverage("runs/t/model.ckpt", rows) > 0.85
    assert np.sqrt(np.mean((model.predict(rows[:, :2]) - rows[:, 2]) ** 2)) < 3 * NOISE
    assert (max(watch.rates), watch.rates[-1] < 0.2) == (1, True) if watch.rates else "exact" in options[0]


def test_held_out_groups_still_join_and_the_run_resumes(prospar, watch):
    write_csv("t.csv", sweep(600, 0), ["speed", "angle", "depth", "drag"])
    said = prospar("fit", "--data.train=t.csv", *SMALL, "--trainer.max_time=00:00:00:15")
    _, _, schedule, scores, _ = load("runs/t/model.ckpt").stored
    assert f"room for {schedule.stop} of the" in said and "too few" in said
    assert schedule.is_closing and 0 < schedule.start < schedule.stop < 150 and "groups" in scores
    assert "Finished" in prospar("fit", "--ckpt_path=runs/t/checkpoints/last.ckpt")


def test_a_shortened_run_is_still_watched_to_its_end(prospar, watch):
    write_csv("t.csv", surface(600, 0))
    said = prospar(
        "fit", "--data.train=t.csv", *SMALL, "--trainer.max_steps=20000", "--trainer.max_time=00:00:00:40"
    )
    assert "of the 20,000 steps" in said and "too few" not in said
    checked = [event.step + 1 for event in EventAccumulator("runs/t").Reload().Scalars("val/rmse")]
    assert checked == [100, 200, 300, load("runs/t/model.ckpt").stored.schedule.stop]


def test_ample_time_changes_nothing(prospar, watch):
    fit = ["fit", "--data.train", write_csv("t.csv", surface(200, 0)), *SMALL, "--trainer.max_steps=50"]
    prospar(*fit)
    assert "left room" not in prospar(*fit, "--trainer.max_time=00:01:00:00")
    x = surface(5, 1)[:, :2]
    np.testing.assert_array_equal(
        load("runs/t/model.ckpt").predict(x), load("runs/t-2/model.ckpt").predict(x)
    )


def test_one_display_covers_selection_and_training_and_knows_the_time_left(
    prospar, watch, capsys, monkeypatch
):
    monkeypatch.setitem(RECIPES, "deep", replace(RECIPES["deep"], short_run_steps=100))
    watch.step = 1
    prospar(
        "fit",
        "--data.train",
        write_csv("t.csv", surface(420, 0)),
        "--model.store_rows=false",
        "--trainer.max_steps=400",
    )
    said = capsys.readouterr().err
    assert re.search(r"gone. Trying deep", said)
    lines = re.findall(r"(\d+):(\d+) gone, up to (\d+):(\d+) left. Training", said)
    ends = [60 * (int(a) + int(c)) + int(b) + int(d) for a, b, c, d in lines]
    assert len(ends) > 5 and ends == pytest.approx([watch.now - 1000] * len(ends), abs=5)


def test_a_scarce_target_borrows_only_as_long_as_there_is_time(prospar, watch):
    rows = surface(600, 0)
    scarce = np.where(np.arange(600) < 300, 2 * rows[:, 2], np.nan)
    write_csv("t.csv", np.column_stack([rows, scarce]), ["speed", "angle", "coarse", "fine"])
    options = ["--data.target=coarse,fine", "--model.screen_rows=false", "--trainer.max_time=00:00:00:20"]
    prospar("fit", "--data.train=t.csv", *SMALL, *options)
    assert watch.now <= 1000 + 20
