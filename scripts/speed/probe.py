"""Make the measurement that the argument names, and print it as a line of JSON. against.py runs this file.

It must work with the package of any release, so it uses only what every release has.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import torch
from timing import Stopwatch, seconds  # This is read from this folder, as another checkout may lack it.

from prospar_lightning import ProSparGP, load
from prospar_lightning.cli.main import run
from prospar_lightning.data.synthetic import generate


def table(rows: int, seed: int = 0) -> np.ndarray:
    """Return a table (rows, 6) of the Michalewicz function of five inputs, with the target last."""
    return np.concatenate(list(generate("michalewicz", 5, rows, seed)))


def fit(rows: int, steps: int, *options: str) -> dict[str, float]:
    """Fit a table of `rows` rows, and return the training time per 1,024 rows and the test RMSE.

    `options` are passed to `prospar fit`. The model is left in model.ckpt, in the current folder.
    """
    np.save("rows.npy", table(rows))
    folder = f"run-{time.time_ns()}"
    test = table(20_000, 1)
    given = ["--data.train=rows.npy", "--model.recipe=axes", f"--trainer.max_steps={steps}", *options]
    run(["fit", *given, f"--trainer.default_root_dir={folder}", "--trainer.callbacks+=timing.Stopwatch"])
    Path(folder, "model.ckpt").replace("model.ckpt")
    error = np.sqrt(np.mean((load("model.ckpt").predict(test[:, :-1]) - test[:, -1]) ** 2))
    milliseconds = 1000 * Stopwatch.per_step * 1024 / Stopwatch.batch_rows
    return {
        f"1,024 rows of a fit's steps, {rows:,} rows (ms)": milliseconds,
        f"its test RMSE, {rows:,} rows": error,
    }


def reference() -> dict[str, float]:
    """Time a forward and backward pass of a `ProSparGP` with 200 untrained experts, on 1,024 rows."""
    rows = torch.tensor(table(50_000))
    model = ProSparGP(5, 200, local_noise=True)
    model.initialize(rows[:, :-1], rows[:, -1])

    def step() -> None:
        model.zero_grad()
        model.elbo(rows[:1024, :-1], rows[:1024, -1]).backward()

    return {"reference step (ms)": 1000 * seconds({"step": step}, 20, 21)["step"]}


def prediction() -> dict[str, float]:
    """Time the predictions and gradients of a model with 200 experts, for many rows and for a single row."""
    if not Path("200.ckpt").exists():
        fit(50_000, 400, "--model.num_experts=200")
        Path("model.ckpt").replace("200.ckpt")
    model = load("200.ckpt")
    x = table(50_000, 1)[:, :-1]
    # Each job has a function, a factor that scales its time to the rows in its name, and a number of repeats.
    jobs = {
        "100,000 predictions with variance (ms)": (lambda: model.predict(x, return_std=True), 2, 1),
        "100,000 gradients (ms)": (lambda: model.gradient(x[:5000]), 20, 1),
        "one row (ms)": (lambda: model.predict(x[0], return_std=True), 1, 200),
        "one row's gradient (ms)": (lambda: model.gradient(x[0]), 1, 40),
    }
    return {
        name: 1000 * factor * seconds({name: job}, repeats, 5)[name]
        for name, (job, factor, repeats) in jobs.items()
    }


PROBES = {
    "reference": reference,
    "fit": lambda: fit(50_000, 1500),
    "million": lambda: fit(1_000_000, 2000),
    "prediction": prediction,
}

if __name__ == "__main__":
    print(json.dumps(PROBES[sys.argv[1]]()))
