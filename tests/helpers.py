import os
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from prospar_lightning import ProSparGP
from prospar_lightning.auto.calibration.support import Support
from prospar_lightning.auto.members.experts import recipes as experts
from prospar_lightning.auto.members.experts.member import ExpertsMember
from prospar_lightning.auto.members.member import Task
from prospar_lightning.auto.members.nearest import member as nearest
from prospar_lightning.gp.exact import hyperparameters, search
from prospar_lightning.gp.observations import Observations, Split, SplitRows
from prospar_lightning.surrogate.export import TESTED_TORCH

ROOT = Path(__file__).parents[1]
PROSPAR = [sys.executable, "-m", "prospar_lightning"]
NAMES = ["speed", "angle", "drag"]
NOISE = 0.05
SMALL = ["--model.num_experts=6", "--model.num_inducing=5", "--model.recipe=axes", "--data.batch_size=64"]
QUIET = dict.fromkeys(
    ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
)
exports = pytest.mark.skipif(torch.__version__ < TESTED_TORCH, reason="export needs a recent torch")


class Precisions(TorchDispatchMode):
    """Notes the setting under which each float32 matrix product runs."""

    def __init__(self):
        super().__init__()
        self.settings = set()

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if operator.overloadpacket.__name__.rstrip("_").endswith("mm") and args[0].dtype == torch.float32:
            self.settings.add(torch.get_float32_matmul_precision())
        return operator(*args, **kwargs or {})


def truth(x):
    return np.sin(x[:, 0] / 200) * np.cos(3 * x[:, 1]) + 3


def surface(rows, seed):
    """Two inputs on very different scales, and a noisy target."""
    rng = np.random.default_rng(seed)
    x = rng.uniform([5000, -1], [6000, 1], (rows, 2))
    return np.column_stack([x, truth(x) + NOISE * rng.standard_normal(rows)])


def sweep(rows, seed, sites=20):
    """The same surface, with a third input that shifts it, measured along the angle at a few sites."""
    rng = np.random.default_rng(seed)
    speed, depth = np.repeat(rng.uniform([5000, 0], [6000, 1], (sites, 2)), rows // sites, axis=0).T
    x = np.column_stack([speed, rng.uniform(-1, 1, len(speed)), depth])
    return np.column_stack([x, truth(x) + depth / 2 + NOISE * rng.standard_normal(len(x))])


def write_csv(path, values, names=NAMES):
    np.savetxt(path, values, delimiter=",", header=",".join(names), comments="", fmt="%.17g")
    return str(path)


def random_model(seed, inputs=2, experts=4, inducing=3, dtype=torch.float64, **options):
    """A model with no parameter at a special value, and rows for it."""
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(max(30, 2 * experts), inputs, generator=generator, dtype=torch.float64)
    y = x.sum(1).sin() + 0.1 * torch.randn(len(x), generator=generator, dtype=torch.float64)
    model = ProSparGP(inputs, experts, inducing, **options).to(dtype)
    model.initialize(x, y, seed=seed)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += 0.3 * torch.randn(parameter.shape, generator=generator)
    return model, x, y


def with_zero_mean(model):
    member = ExpertsMember([0] * model.num_inputs, model.architecture())
    member.gp = model
    return member


def shorten_model_selection(monkeypatch, steps):
    for name, recipe in experts.RECIPES.items():
        monkeypatch.setitem(experts.RECIPES, name, replace(recipe, short_run_steps=steps))


def shorten_starts(monkeypatch):
    """For tests of what is done with members, not of how good they are."""
    monkeypatch.setattr(hyperparameters, "STEPS", 1)
    monkeypatch.setattr(search, "PASSES", 0)
    monkeypatch.setattr(nearest, "START_STEPS", 2)


def task_of(table, held_out=0):
    """For a member's start, with the last rows held out."""
    x, y = torch.tensor(table[:, :-1]), torch.tensor(table[:, -1])
    split = torch.where(torch.arange(len(y)) < len(y) - held_out, Split.TRAINING, Split.HELD_OUT_ROWS)
    return Task(
        rows=SplitRows(Observations(x, y, 0 * y), split, split < 0, None),
        support=Support.none(x.shape[1]),
        categories=[0] * x.shape[1],
        box=torch.stack(x.aminmax(dim=0)),
        variance_shares=[1.0],
    )


def weights(path):
    return torch.load(path, weights_only=True)["state_dict"]


def assert_same_weights(path, other, tolerance=0.0):
    torch.testing.assert_close(weights(path), weights(other), rtol=0, atol=tolerance)


def run_process(*command, **options):
    done = subprocess.run(
        [str(word) for word in command], capture_output=True, text=True, timeout=400, **options
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def torchrun(ranks):
    return [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--local-addr=127.0.0.1",
        f"--nproc-per-node={ranks}",
    ]


def run_ranks(ranks, module, *arguments):
    """Run a module on so many processes, as torchrun would."""
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    return run_process(
        sys.executable, "-m", "tests.distributed.forking", ranks, module, *arguments, env=environment
    )


def wait_for(condition, process):
    deadline = time.monotonic() + 300
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.02)
