"""Predicting from other processes and threads."""

import os
import sys

from tests.helpers import run_process

SCRIPT = """
import multiprocessing, sys
from concurrent.futures import ThreadPoolExecutor
import joblib, numpy as np, torch
from prospar_lightning import load

model = load(sys.argv[1])
blocks = list(np.random.default_rng(0).uniform([5000, -1], [6000, 1], (4, 20_000, 2)))
expected = [model.predict(block) for block in blocks]
one = model.predict(blocks[0][0])
assert torch.get_num_threads() == 2

def inherited(block):
    return model.predict(block)

with multiprocessing.get_context("fork").Pool(2) as pool, ThreadPoolExecutor(4) as threads:
    results = [pool.map_async(f, blocks).get(120) for f in (inherited, model.predict)]
    results.append(list(threads.map(model.predict, blocks)))
results.append(joblib.Parallel(2)(joblib.delayed(model.predict)(block) for block in blocks))
np.testing.assert_allclose(results, [expected] * 4, rtol=1e-12)
assert model.predict(blocks[0][0]) == one
print("all agree")
"""


def test_forked_pools_joblib_and_threads(trained):
    environment = os.environ | {"OMP_NUM_THREADS": "2", "NUMBA_NUM_THREADS": "2"}
    assert "all agree" in run_process(
        sys.executable, "-c", SCRIPT, trained / "run/model.ckpt", env=environment
    )


def test_children_that_use_no_model_keep_their_threads():
    lines = [
        "import os, torch; from prospar_lightning import ProSparGP",
        "torch.set_num_threads(2)",
        "os.wait() if os.fork() else print(torch.get_num_threads())",
    ]
    assert run_process(sys.executable, "-c", "\n".join(lines)) == "2\n"
