"""The commands on a make-believe GPU."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback, Trainer

from prospar_lightning import ProSparDataModule, ProSparError, ProSparModule, load
from prospar_lightning.auto.members.exact.member import ExactGP
from prospar_lightning.auto.members.nearest.leave_one_out import LeaveOneOut
from prospar_lightning.gp.prospar.parameters import Experts
from prospar_lightning.optim.budget import UNLIMITED
from prospar_lightning.training import intervals
from tests.helpers import (
    QUIET,
    SMALL,
    assert_same_weights,
    shorten_model_selection,
    shorten_starts,
    surface,
    sweep,
    task_of,
    write_csv,
)
from tests.second_device import DEVICE, WrongDeviceError, second_device


@pytest.fixture
def hurried(monkeypatch):
    shorten_starts(monkeypatch)
    monkeypatch.setattr(intervals, "MIN_STEPS_BETWEEN_CHECKS", 6)
    monkeypatch.setattr("prospar_lightning.auto.members.experts.recipes.FEWEST_AFTER_NETWORK", 2)
    monkeypatch.setattr("prospar_lightning.auto.selection.comparison.FEWEST_STEPS", 0)
    shorten_model_selection(monkeypatch, 2)


def mixed_table(rows):
    """Groups, a category, and two targets of which one has gaps."""
    values, number = sweep(rows, 0), np.arange(rows)
    lift = np.where(number % 7, values[:, 1] + number % 3, np.nan)
    write_csv(
        "t.csv",
        np.column_stack([number % 3, values, lift]),
        ["mesh", "speed", "angle", "depth", "drag", "lift"],
    )
    return np.column_stack([number % 3, values[:, :3]])


@pytest.mark.parametrize(
    "options",
    [
        ["--data.target=drag", "--data.inputs=mesh,speed,angle,depth"],
        ["--data.target=drag,lift", "--model.recipe=exact+curved+nearest+grainy"],
    ],
)
def test_fit_resume_test_and_predict(prospar, hurried, options):
    x, run = mixed_table(420), ["--trainer.default_root_dir=run", "--ckpt_path=last"]
    with second_device() as stalls:
        said = prospar(
            "fit", "--data.train=t.csv", "--data.categorical=mesh", *options, *run, "--trainer.max_steps=10"
        )
        prospar("fit", *run, "--trainer.max_steps=13")
        scores = prospar("test", "--ckpt_path=run/model.ckpt", "--data.test=t.csv")
        prospar("predict", "--ckpt_path=run/model.ckpt", "--data.predict=t.csv", "--trainer.devices=1")
        model = load("run/model.ckpt", device=DEVICE)
        stalls.clear()
        from_python = model.predict(x, return_std=True)
    np.testing.assert_allclose(from_python, load("run/model.ckpt").predict(x, return_std=True), atol=1e-8)
    assert "Devices: the PRIVATEUSEONE" in said and stalls["blocking copy"]
    assert ("Trying" in said) == ("recipe" not in options[-1])
    assert scores == prospar("test", "--ckpt_path=run/model.ckpt", "--data.test=t.csv")
    written = np.loadtxt("predictions.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(
        written[:, 0], load("run/model.ckpt").predict(x).reshape(len(x), -1)[:, 0], atol=1e-8
    )


@pytest.mark.parametrize("model", [SMALL, ["--model.recipe=nearest"]])
def test_the_device_gives_the_cpus_weights(prospar, hurried, model):
    fit = ["fit", "--data.train", write_csv("t.csv", surface(200, 0)), *model, "--trainer.max_steps=4"]
    prospar(*fit, "--trainer.precision=64-true")
    with second_device():
        prospar(*fit, "--trainer.precision=64-true")
    assert_same_weights("runs/t/model.ckpt", "runs/t-2/model.ckpt", 1e-7)


@pytest.mark.parametrize(
    ("owner", "name", "fault", "message"),
    [
        (
            Experts,
            "nugget",
            lambda self: self.log_nugget.exp() + torch.full(self.log_nugget.shape, 1e-6),
            "two devices",
        ),
        (Experts, "nugget", lambda self: self.log_nugget.exp() + self.spread.numpy().min(), "numpy"),
        (ProSparModule, "on_save_checkpoint", lambda *_: None, "need a GPU to open"),
    ],
)
def test_a_planted_fault_is_caught_only_there(prospar, monkeypatch, owner, name, fault, message):
    fit = ["fit", "--data.train", write_csv("t.csv", surface(100, 0)), *SMALL, "--trainer.max_steps=1"]
    monkeypatch.setattr(owner, name, fault)
    prospar(*fit)
    with second_device(), pytest.raises(WrongDeviceError, match=message):
        prospar(*fit)


def test_an_ordinary_step_never_makes_the_host_wait(hurried, monkeypatch):
    monkeypatch.setattr(intervals, "MIN_STEPS_BETWEEN_CHECKS", 100)
    mixed_table(200)
    seen = {}

    class Watch(Callback):
        def on_train_batch_end(self, trainer, module, *_):
            assert module.device == DEVICE
            stages = module.schedule.stages
            if not any(
                trainer.global_step - 1 in (stage.start, stage.stop - 1, stage.stop) for stage in stages
            ):
                seen.update({(stage.member, stage.part): dict(stalls) for stage in module.latest})
            stalls.clear()

    data = ProSparDataModule("t.csv", target="drag,lift", categorical="mesh", holdout=0, batch_size=20)
    module = ProSparModule(40, 3, recipe="curved+grainy", shortlist=32, active_experts=4, calibrate=False)
    with second_device() as stalls:
        Trainer(max_steps=50, callbacks=[Watch()], **QUIET).fit(module, datamodule=data)
    assert {("curved", "network"), ("curved", "experts"), ("grainy:1", "experts")} <= set(seen)
    assert not any(seen.values()), seen


def test_a_step_of_nearest_waits_once_and_only_after_its_search(hurried, monkeypatch):
    monkeypatch.setattr(intervals, "MIN_STEPS_BETWEEN_CHECKS", 100)
    mixed_table(200)
    search, before_search, in_step = LeaveOneOut.__call__, {}, {}

    def watched(self, rows, log_metrics, step, hole_share):
        found = search(self, rows, log_metrics, step, hole_share)
        before_search[step] = stalls.total()
        return found

    class Watch(Callback):
        def on_train_batch_end(self, trainer, *_):
            in_step[trainer.global_step - 1] = stalls.total()
            stalls.clear()

    monkeypatch.setattr(LeaveOneOut, "__call__", watched)
    data = ProSparDataModule("t.csv", target="drag", categorical="mesh", inputs="mesh,speed,angle", holdout=0)
    with second_device() as stalls:
        trainer = Trainer(max_steps=6, callbacks=[Watch()], **QUIET)
        trainer.fit(ProSparModule(recipe="nearest", calibrate=False), datamodule=data)
    assert [(before_search[step], in_step[step]) for step in range(2, 5)] == [(0, 1)] * 3


def test_an_exact_gp_factorises_on_the_device_and_finds_the_same_kernel(monkeypatch):
    task, places = task_of(surface(60, 0)), set()
    on_host = ExactGP.fitted(task, 0, UNLIMITED)
    factorise = torch.linalg.cholesky_ex

    def watched(matrix):
        places.add(matrix.device)
        return factorise(matrix)

    monkeypatch.setattr(torch.linalg, "cholesky_ex", watched)
    with second_device():
        on_device = ExactGP.fitted(replace(task, device=DEVICE.type), 0, UNLIMITED)
    assert places == {DEVICE}
    torch.testing.assert_close(on_device.state_dict(), on_host.state_dict())


@pytest.mark.parametrize(
    ("device", "message"),
    [("gpu0", "Give 'cpu', 'cuda'"), ("mps", "no float64"), ("cuda:99", "The device is cuda:99, but")],
)
def test_a_device_that_cannot_predict_is_refused(trained, device, message):
    with pytest.raises(ProSparError, match=message):
        load(trained / "run/model.ckpt", device=device)
