"""The strategy with a user's own module, loader and optimiser, on real processes."""

import json

import pytest
import torch

from tests.distributed import own_module
from tests.helpers import run_ranks


@pytest.mark.parametrize("world", [2, 4])
def test_layouts_end_with_the_weights_of_one_process(world):
    names = list(own_module.OPTIMIZERS) if world == 2 else ["adam", "lbfgs"]
    layout, jobs = {"partitions": 2, "devices": world}, []
    for name in names:
        own_module.train(name, name)
        own_module.train(f"{name}-half", name, epochs=1)
        jobs.append(layout | {"name": f"{name}-split", "optimizer": name})
        jobs.append(layout | {"name": f"{name}-resumed", "optimizer": name, "resume": f"{name}-half.ckpt"})
    run_ranks(world, own_module.__name__, json.dumps(jobs))
    for job in jobs:
        expected, found = (torch.load(f"{job[key]}.ckpt") for key in ("optimizer", "name"))
        close = {"rtol": 1e-7, "atol": 1e-8}
        torch.testing.assert_close(found["state_dict"], expected["state_dict"], **close)
        torch.testing.assert_close(
            found["optimizer_states"][0]["state"], expected["optimizer_states"][0]["state"], **close
        )
        records = [torch.load(f"{job['name']}-{rank}.pt") for rank in range(world)]
        assert [record["held"] for record in records] == [35] * world
        for record in records:
            torch.testing.assert_close(record["state"], found["state_dict"], rtol=0, atol=0)
