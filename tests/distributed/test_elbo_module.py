"""`ElboModule` on real processes ends with what one process has, however the work is divided."""

import json
from functools import partial

import torch

from tests.distributed import elbo_module
from tests.helpers import run_ranks

assert_close = partial(torch.testing.assert_close, rtol=1e-7, atol=1e-8)
# Lightning logs scores in float32.
assert_same_scores = partial(torch.testing.assert_close, rtol=1e-5, atol=0, equal_nan=True)
# The number of partitions, where 0 is Lightning's own DDP, and how many of the 7 experts each rank then
# holds.
HELD = {0: [7, 7], 1: [7, 7], 2: [4, 3]}


def test_every_layout_trains_scores_and_predicts_as_one_process_does():
    jobs = [{"data": data, "partitions": count} for data in ("loader", "table") for count in HELD]
    jobs.append({"data": "loader", "partitions": None, "averaging": True})
    jobs.append({"data": "table", "partitions": 2, "resume": "stopped.ckpt"})
    for data in ("loader", "table"):
        elbo_module.train(f"{data}-None", data)
    elbo_module.train("loader-True", "loader", averaging=True)
    elbo_module.train("stopped", "table", epochs=2)
    elbo_module.train("table-stopped.ckpt", "table", resume="stopped.ckpt")

    jobs = [job | {"name": f"job{index}", "devices": 2} for index, job in enumerate(jobs)]
    run_ranks(2, elbo_module.__name__, json.dumps(jobs))
    for job in jobs:
        alone = torch.load(f"{job['data']}-{job.get('averaging') or job.get('resume')}-0.pt")
        ranks = [torch.load(f"{job['name']}-{rank}.pt") for rank in range(2)]
        assert [rank["held"] for rank in ranks] == HELD[job["partitions"] or 0]
        assert_close(torch.load(f"{job['name']}.ckpt")["state_dict"], alone["state"], equal_nan=True)
        for rank in ranks:
            assert_close(rank["state"], alone["state"], equal_nan=True)
            assert_close(rank["insides"], alone["insides"])
            assert_same_scores(rank["scores"], alone["scores"])
        # Partitions all predict every row, and replicas take turns.
        together = torch.stack([rank["means"] for rank in ranks], dim=1)
        assert_close(together[:, 0] if job["partitions"] == 2 else together.flatten(), alone["means"])
