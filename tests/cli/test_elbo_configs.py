"""The commands with a config that names `ElboModule`."""

import os
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from lightning.pytorch import Callback

from prospar_lightning import ElboModule, ProSparError, kernels, load, means
from prospar_lightning.distributed import signals
from tests.helpers import ROOT, assert_same_weights, run_process, surface, truth, write_csv

NEW = surface(20, 1)[:, :2]
PAPER = ["--config", ROOT / "configs/paper_elbo.yaml", "--data.train=train.csv"]
SMALL = [*PAPER, "--model.gp.num_experts=4", "--model.gp.num_inducing=8", "--data.batch_size=64"]
OWN_OPTIMIZER = """
optimizer: {class_path: torch.optim.RMSprop, init_args: {lr: 0.02}}
lr_scheduler: {class_path: torch.optim.lr_scheduler.ExponentialLR, init_args: {gamma: 0.5}}
"""


@pytest.fixture(autouse=True)
def tables():
    write_csv("train.csv", surface(320, 0))
    write_csv("test.csv", surface(200, 1))
    write_csv("new.csv", NEW[:, ::-1], ["angle", "speed"])


def fit(prospar, folder, *options, steps=12):
    return prospar(
        "fit", *SMALL, f"--trainer.max_steps={steps}", f"--trainer.default_root_dir={folder}", *options
    )


def test_the_papers_config_trains_the_papers_model(prospar, recwarn):
    prospar("fit", *PAPER, "--trainer.max_steps=1", "--trainer.default_root_dir=run")
    assert not [warning for warning in recwarn if warning.category is UserWarning]
    gp = ElboModule.load_from_checkpoint("run/model.ckpt").gp
    assert (gp.num_inputs, gp.num_experts, gp.num_inducing, gp.rule.active) == (2, 200, 25, None)
    assert isinstance(gp.kernel, kernels.RBF) and gp.mean is None
    assert not (
        gp.linear_map
        or gp.local_noise
        or gp.hyperparameter_precision
        or gp.inducing_precision
        or gp.learn_routes
    )


def test_the_other_commands_use_its_checkpoint(prospar):
    classes = [
        "--model.gp.kernel=prospar_lightning.kernels.Matern52",
        "--model.gp.mean=prospar_lightning.means.Linear",
    ]
    fit(prospar, "run", *classes, steps=150)
    module = ElboModule.load_from_checkpoint("run/model.ckpt")
    assert isinstance(module.gp.kernel, kernels.Matern52) and isinstance(module.gp.mean, means.Linear)
    mean, variance = (part.detach().numpy() for part in module(torch.tensor(NEW)))
    assert np.abs(mean - truth(NEW)).mean() < 0.08

    prospar("predict", "--ckpt_path=run/model.ckpt", "--data.predict=new.csv", "--output=out.csv")
    np.testing.assert_allclose(pd.read_csv("out.csv")[["mean", "std"]].T, [mean, variance**0.5], rtol=1e-3)
    assert load("run/model.ckpt").inputs == ["speed", "angle"]
    assert "rmse" in prospar(
        "test", "--config=run/config.yaml", "--ckpt_path=run/model.ckpt", "--data.test=test.csv"
    )
    prospar("report", "--ckpt_path=run/model.ckpt", "--data.test=test.csv", "--output=report.html")
    assert "drag" in Path("report.html").read_text()


def test_a_config_may_name_the_optimiser_and_the_scheduler(prospar):
    Path("own.yaml").write_text(OWN_OPTIMIZER)
    fit(prospar, "run", "--config=own.yaml", steps=15)
    (optimizer,) = torch.load("run/checkpoints/last.ckpt")["optimizer_states"]
    assert "square_avg" in optimizer["state"][0]
    assert optimizer["param_groups"][0]["lr"] == pytest.approx(0.02 * 0.5**3)  # An epoch has five steps.


class Interrupt(Callback):
    is_armed = False

    def on_train_batch_start(self, trainer, *_):
        if Interrupt.is_armed and trainer.global_step == 6:
            signal.raise_signal(signal.SIGTERM)


def test_a_run_that_stopped_within_an_epoch_resumes_to_the_same_weights(prospar, monkeypatch):
    options = [f"--trainer.callbacks+={__name__}.Interrupt", "--data.batch_size=45", "--trainer.max_steps=30"]
    fit(prospar, "whole", *options)
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(Interrupt, "is_armed", True)
        patch.setattr(signals, "received", [])  # A real run resumes in a new process.
        fit(prospar, "stopped", *options)
    step = torch.load("stopped/checkpoints/last.ckpt")["global_step"]
    assert 0 < step < 30 and step % (320 // 45)
    fit(prospar, "stopped", *options, "--ckpt_path=last")
    assert_same_weights("stopped/model.ckpt", "whole/model.ckpt")


def test_a_callback_whose_default_is_an_enum_is_saved_in_the_config(prospar):
    fit(prospar, "timed", "--trainer.callbacks+=Timer", steps=2)
    (timer,) = yaml.safe_load(Path("timed/config.yaml").read_text())["trainer"]["callbacks"]
    assert timer["init_args"]["interval"] == "step"


def test_a_users_class_trains_and_the_commands_then_point_to_python(prospar):
    fit(prospar, "run", "--model.gp.kernel=tests.training.plain.RationalQuadratic")
    for command in (
        ["predict", "--data.predict=new.csv", "--output=out.csv"],
        ["test", "--data.test=test.csv"],
    ):
        with pytest.raises(ProSparError, match=r"RationalQuadratic.*load_from_checkpoint"):
            prospar(*command, "--ckpt_path=run/model.ckpt")


class WithExtraState(means.Zero):
    def get_extra_state(self):
        return {"unit": "newton"}

    def set_extra_state(self, state):
        self.unit = state["unit"]


def test_a_users_extra_state_is_saved(prospar):
    fit(prospar, "run", f"--model.gp.mean={__name__}.WithExtraState")
    for path in ("run/model.ckpt", "run/checkpoints/last.ckpt"):
        assert ElboModule.load_from_checkpoint(path, mean=WithExtraState()).gp.mean.unit == "newton"


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--model.gp.num_inputs=5", "5.*inputs|inputs.*5"),
        ("--model.gp.num_experts=0", "num_experts"),
        ("--model.gp.kernel=cauchy", "kernel"),
        ("--model.recipe=deep", "recipe"),
        ("--lr_scheduler={class_path: torch.optim.lr_scheduler.ConstantLR}", "needs an optimizer"),
    ],
)
def test_mistakes_are_named(prospar, option, message):
    with pytest.raises(ProSparError, match=message):
        fit(prospar, "run", option)


def test_a_queued_job_trains_on_two_partitions_as_one_process_does(prospar, capsys, monkeypatch):
    exact = ["--trainer.precision=64-true", "--trainer.max_steps=12"]
    fit(prospar, "alone", *exact)
    capsys.readouterr()
    strategy = {
        "class_path": "prospar_lightning.ExpertParallelStrategy",
        "init_args": {"expert_partitions": 2},
    }
    Path("two.yaml").write_text(yaml.safe_dump({"trainer": {"strategy": strategy}}))
    job = ["--config=two.yaml", "--trainer.default_root_dir=job", "--tasks_per_node=2", "--dry_run"]
    prospar("submit", *SMALL, *exact, *job)
    Path("job.sh").write_text(capsys.readouterr().out)

    # This stand-in for srun starts one task, and Lightning then starts the other.
    Path("srun").write_text('#!/bin/sh\nwhile [ "${1#--}" != "$1" ]; do shift; done\nexec "$@"\n')
    Path("srun").chmod(0o755)
    monkeypatch.setenv("PATH", f"{Path.cwd()}:{os.environ['PATH']}")
    run_process("bash", "job.sh")
    assert yaml.safe_load(Path("job/config.yaml").read_text())["trainer"]["devices"] in (2, "2")
    assert_same_weights("job/model.ckpt", "alone/model.ckpt", tolerance=1e-8)
