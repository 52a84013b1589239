"""One measurement for `against.py`, through what every release has. Prints a line of JSON."""

import json
import sys
import time
from pathlib import Path

import numpy as np
import torch
from timing import Stopwatch, seconds  # a neighbour, since another checkout's `scripts` may lack it

from prospar_lightning import ProSparGP, load
from prospar_lightning.cli.main import run
from prospar_lightning.data.synthetic import generate


def table(rows: int, seed: int = 0) -> np.ndarray:
    return np.concatenate(list(generate("michalewicz", 5, rows, seed)))


def fit(rows: int, steps: int, *options: str) -> dict[str, float]:
    np.save("rows.npy", table(rows))
    folder, test = f"run-{time.time_ns()}", table(20_000, 1)
    given = ["--data.train=rows.npy", "--model.recipe=axes", f"--trainer.max_steps={steps}", *options]
    run(["fit", *given, f"--trainer.default_root_dir={folder}", "--trainer.callbacks+=timing.Stopwatch"])
    Path(folder, "model.ckpt").replace("model.ckpt")
    error = np.sqrt(np.mean((load("model.ckpt").predict(test[:, :-1]) - test[:, -1]) ** 2))
    return {
        f"1,024 rows of a fit's steps, {rows:,} rows (ms)": 1000
        * Stopwatch.per_step
        * 1024
        / Stopwatch.batch_rows,
        f"its test RMSE, {rows:,} rows": error,
    }


def reference() -> dict[str, float]:
    rows, model = torch.tensor(table(50_000)), ProSparGP(5, 200, local_noise=True)
    model.initialize(rows[:, :-1], rows[:, -1])

    def step() -> None:
        model.zero_grad()
        model.elbo(rows[:1024, :-1], rows[:1024, -1]).backward()

    return {"reference step (ms)": 1000 * seconds({"step": step}, 20, 21)["step"]}


def prediction() -> dict[str, float]:
    if not Path("200.ckpt").exists():
        fit(50_000, 400, "--model.num_experts=200")
        Path("model.ckpt").replace("200.ckpt")
    model, x = load("200.ckpt"), table(50_000, 1)[:, :-1]
    jobs = {
        "100,000 predictions with variance (ms)": (lambda: model.predict(x, return_std=True), 2, 1),
        "100,000 gradients (ms)": (lambda: model.gradient(x[:5000]), 20, 1),
        "one row (ms)": (lambda: model.predict(x[0], return_std=True), 1, 200),
        "one row's gradient (ms)": (lambda: model.gradient(x[0]), 1, 40),
    }
    return {
        name: 1000 * times * seconds({name: job}, repeats, 5)[name]
        for name, (job, times, repeats) in jobs.items()
    }


PROBES = {
    "reference": reference,
    "fit": lambda: fit(50_000, 1500),
    "million": lambda: fit(1_000_000, 2000),
    "prediction": prediction,
}

if __name__ == "__main__":
    print(json.dumps(PROBES[sys.argv[1]]()))
