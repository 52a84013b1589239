"""The recipe `paper`, and its config, give Li and Mak's model and nothing else."""

import numpy as np
import pytest
import torch

from prospar_lightning import load
from prospar_lightning.auto.members import kinds
from prospar_lightning.auto.members.recipe import Sizing
from tests.helpers import ROOT, surface, write_csv


@pytest.mark.parametrize("rows", [20_000, 100_000, 10**8])
def test_every_row_uses_every_expert_however_many_rows_there_are(rows):
    recipe = kinds.recipes()["paper"].sized(Sizing(rows, rows))
    assert recipe.active_experts >= recipe.num_experts and not recipe.learn_routes


@pytest.mark.filterwarnings("ignore:.*never checked")
def test_the_config_takes_no_logarithms_and_screens_no_rows(prospar):
    table = surface(300, 0)
    table[:, 0] = 10 ** np.random.default_rng(0).uniform(-3, 3, len(table))
    table[:, 2] = np.log(table[:, 0]) + table[:, 1]
    table[7, 2] = 500
    options = ["--model.num_experts=4", "--trainer.max_steps=3", "--trainer.default_root_dir=run"]
    prospar(
        "fit", "--config", ROOT / "configs/paper.yaml", "--data.train", write_csv("t.csv", table), *options
    )
    model = load("run/model.ckpt").posterior.model
    assert not torch.load("run/model.ckpt")["prospar"]["wrong_rows"]
    (member,) = model.members.values()
    assert model.transforms.inputs.is_identity
    assert not (member.gp.linear_map or member.gp.local_noise or member.gp.hyperparameter_precision)
