"""Ranks share out sharding, model selection and tiles, keep to their regions, and change no result."""

import json
from pathlib import Path

import numpy as np
import pytest

from prospar_lightning import ProSparError
from prospar_lightning.files import Concatenation
from scripts.compare.problems import rough
from tests.distributed import teams
from tests.helpers import ROOT, assert_same_weights, run_process, surface, torchrun, write_csv

FIELD = "fit --data.train=part-*.npy --data.max_memory_mb=0.1 --data.batch_size=256 --trainer.max_steps=30"
TARGETS = "fit --data.train=targets.csv --data.target=a,b,c,d --model.recipe=exact"


def commands(name):
    more = ["--trainer.precision=64-true", "--trainer.enable_progress_bar=false"]
    ask = [f"--ckpt_path={name}-field/model.ckpt", "--data.predict=new.npy", f"--output={name}.csv"]
    regions = ["--trainer.strategy=ExpertParallelStrategy", "--trainer.strategy.expert_partitions=2"]
    return [
        [*FIELD.split(), *more, f"--trainer.default_root_dir={name}-field"],
        [*TARGETS.split(), *more, f"--trainer.default_root_dir={name}-targets"],
        ["predict", *ask, *(regions if name == "two" else [])],
    ]


def test_two_ranks_share_the_work_and_give_the_results_of_one(prospar, monkeypatch):
    x, y = rough(np.random.default_rng(0), 60_000)
    # Most rows crowd into one corner.
    for number, part in enumerate(np.array_split(np.column_stack([x**3, y]), 12)):
        np.save(f"part-{number}.npy", part)
    np.save("new.npy", x[:500] ** 2)
    small = surface(60, 0)
    targets = np.cos(small[:, 2:] * [1, 2, 3, 4]) + small[:, 1:2] ** [1, 2, 3, 4]
    write_csv("targets.csv", np.column_stack([small[:, :2], targets]), list("uvabcd"))
    teams.shrink(monkeypatch)
    for command in commands("one"):
        prospar(*command)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    run_process(*torchrun(2), "-m", teams.__name__, json.dumps(commands("two")))

    for name in ("field", "targets"):
        assert_same_weights(f"two-{name}/model.ckpt", f"one-{name}/model.ckpt", 1e-7)
    one, two = (np.loadtxt(f"{name}.csv", delimiter=",", skiprows=1) for name in ("one", "two"))
    np.testing.assert_allclose(two, one, atol=1e-7)
    for rank in (0, 1):
        field = json.loads(Path(f"notes-0-{rank}.json").read_text())
        assert {"_deal_part", "_shuffle", "deal", "sort", "members"} <= set(field)
        assert field["mapped"] and 0.4 < field["experts"] < 0.6 and 0.45 < field["read"] < 0.8
    assert json.loads(Path("notes-1-1.json").read_text())["cross_validated"]


def test_a_run_folder_that_other_nodes_cannot_see_is_named():
    with pytest.raises(ProSparError, match="piece has vanished.*visible from every node"):
        Concatenation([Path("piece")])
