"""Real processes on gloo must give one process's losses, gradients, weights and scores."""

import json

import numpy as np
import pytest
import torch

from tests.distributed import ranks
from tests.helpers import (
    NAMES,
    assert_same_weights,
    run_ranks,
    shorten_starts,
    surface,
    write_csv,
)

TOLERANCE = 1e-8
# A network's optimiser turns its axes by the gradients so far, which magnifies their rounding.
TOLERANCES = {"dense": TOLERANCE, "routed": TOLERANCE, "blend": 1e-6}


@pytest.mark.parametrize(("world", "layouts"), [(2, [2, "ddp", 1]), (3, [3]), (4, [2])])
def test_layouts_agree_with_one_process(prospar, monkeypatch, world, layouts):
    shorten_starts(monkeypatch)
    # One test row, so that some replicas get an empty batch.
    rows = surface(300, 0)
    lift = np.where(np.arange(300) % 10, 2 + np.sin(3 * rows[:, 1]) + rows[:, 2] / 3, np.nan)
    prospar(
        "shard",
        write_csv("train.csv", np.column_stack([rows, lift]), [*NAMES, "lift"]),
        "--target=drag,lift",
        "--output=shards",
        "--val=50",
        f"--test={1 if world == 4 else 51}",
    )
    jobs = []
    models = [model for model in ranks.MODELS if model != "blend" or world != 3]
    for model in models:
        ranks.train(model, model)
        for layout in layouts:
            jobs.append(
                {
                    "folder": f"{model}-{layout}",
                    "model": model,
                    "partitions": 0 if layout == "ddp" else layout,
                    "devices": world,
                    "fused": world != 3,  # plain torch, as on GPUs
                }
            )
    if world == 3:
        ranks.train("unlisted", "routed", shortlist=101)
        assert torch.load("unlisted/rank0.pt")["losses"] != pytest.approx(
            torch.load("routed/rank0.pt")["losses"], abs=1e-4
        )
    # Saved by one process and by the first layout; resumed by the first and the last. The blend is slow, so
    # only two ranks resume it.
    resumed = "blend" if world == 2 else "routed"
    last_job = [job for job in jobs if job["model"] == resumed][-1]
    resumes = [
        last_job | {"folder": "from-one", "resume": f"{resumed}/half.ckpt", "partitions": layouts[0]},
        last_job | {"folder": "across", "resume": f"{resumed}-{layouts[0]}/half.ckpt", "partitions": 1},
    ]
    run_ranks(world, ranks.__name__, json.dumps(jobs + resumes))

    for job in jobs:
        expected = torch.load(f"{job['model']}/rank0.pt")
        tolerance = TOLERANCES[job["model"]]
        records = [torch.load(f"{job['folder']}/rank{rank}.pt") for rank in range(world)]
        assert world != 4 or {(0, 1), (0, 2)} <= set(records[0]["groups"])
        for member, ids in expected["ids"].items():
            assert sum(len(record["ids"][member]) for record in records) == len(ids) * world // (
                job["partitions"] or 1
            )
        for record in records:
            gradients = [
                {
                    name: value[record["ids"][name.split(".")[1]]] if ".gp.experts." in name else value
                    for name, value in step.items()
                }
                for step in expected["gradients"]
            ]
            torch.testing.assert_close(record["gradients"], gradients, rtol=0, atol=tolerance)
            assert record["losses"] == pytest.approx(expected["losses"], abs=tolerance)
            assert record["scores"] == pytest.approx(expected["scores"], rel=1e-6, nan_ok=True)
            assert torch.equal(record["weights"], records[0]["weights"])
        assert_same_weights(f"{job['folder']}/model.ckpt", f"{job['model']}/model.ckpt", tolerance)
    ranks.train("on-laptop", resumed, resume=f"{resumed}-{layouts[0]}/half.ckpt")
    for folder in ("from-one", "across", "on-laptop"):
        assert_same_weights(f"{folder}/model.ckpt", f"{resumed}/model.ckpt", TOLERANCES[resumed])
