"""Measure the speed of training the experts, and of loading rows: python -m scripts.speed.run

Run it on an idle machine. A machine's speed drifts, so trust the ratios within one run more than the times.
"""

import logging
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

from prospar_lightning import ProSparDataModule, ProSparGP, load
from prospar_lightning._backends.prospar import backend, routing
from prospar_lightning.cli.main import run
from prospar_lightning.data.shards.writer import write_shards
from prospar_lightning.data.synthetic import generate
from prospar_lightning.io.columns import Columns
from scripts.speed.baseline import dense_step
from scripts.speed.timing import Stopwatch, seconds

# The number of rows in the training table.
ROWS = 50_000
# The number of its inputs.
INPUTS = 5
# The number of rows in a batch.
BATCH = 1024
# The number of steps in each timed fit.
FIT_STEPS = 2000
# The side of the square matrices whose product measures the machine's peak rate of FLOPs.
MATRIX_SIDE = 1024
# These environment variables tell glibc to keep freed memory. Without them, page faults would slow the
# baseline's large tensors most, and flatter the ratios.
KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": "1000000000", "MALLOC_TRIM_THRESHOLD_": "4000000000"}


def table(dim: int, rows: int) -> np.ndarray:
    """Return a table (rows, dim + 1) of the Michalewicz function, with the target last."""
    return np.concatenate(list(generate("michalewicz", dim, rows, seed=0)))


def shard(rows: np.ndarray, folder: Path) -> Path:
    """Write a table, whose last column is the target, as shards in `folder`, and return that folder."""
    write_shards(
        [np.array_split(rows, 20)], Columns([f"x{i}" for i in range(rows.shape[1] - 1)], "y"), folder
    )
    return folder


def fit(source: Path, folder: Path, recipe: str) -> float:
    """Run `prospar fit`, and return the seconds per step, including validation, logging and checkpoints."""
    options = [f"--data.train={source}", f"--model.recipe={recipe}", f"--trainer.max_steps={FIT_STEPS}"]
    stopwatch = "--trainer.callbacks+=scripts.speed.timing.Stopwatch"
    run(["fit", *options, f"--trainer.default_root_dir={folder}", stopwatch])
    return Stopwatch.per_step


def bare_step(model: ProSparGP, rows: torch.Tensor) -> Callable[[], None]:
    """Return a function that runs only the forward and backward pass on `rows` (B, d + 1), target last."""

    def step() -> None:
        model.zero_grad()
        model.elbo(rows[:, :-1], rows[:, -1]).backward()

    return step


@torch.no_grad()
def useful_flops(model: ProSparGP, x: torch.Tensor) -> float:
    """Return the FLOPs that a training step on x (B, d) needs, by the formulas in docs/cluster.md.

    Only the pairs of a row and an expert that routing scores or keeps are counted. The number of each per row
    is also printed.
    """
    factors = model.factors()
    m = model.num_inducing
    d = model.num_inputs
    listed, chosen = routing.route(
        model.standardized(x).numpy(), backend.arrays_of(factors), factors.envelopes.numpy(), model.rule
    )
    scored = (listed.candidates >= 0).sum()
    kept = (chosen.slots >= 0).sum()
    per_pair = 2 * (d * d + m * d + m * m)
    print(f"A row scores {scored / len(x):.1f} of {model.num_experts} experts, and keeps {kept / len(x):.1f}")
    envelopes = 2 * len(x) * factors.envelopes.numel()
    factorisations = 8 * m**3 * model.num_experts
    return float(envelopes + scored * per_pair + 3 * kept * (per_pair + 2 * m * m) + factorisations)


def training(scratch: Path) -> None:
    """Print the time of a training step, against the dense baseline and against a matrix product's rate."""
    rows = table(INPUTS, ROWS)
    matrix = torch.rand(MATRIX_SIDE, MATRIX_SIDE)
    np.save(scratch / "rows.npy", rows)
    whole = fit(scratch / "rows.npy", scratch / "axes", "axes")
    member = load(scratch / "axes/model.ckpt").posterior.model.members["axes"]
    model = member.gp.float().requires_grad_()
    x, y = torch.tensor(rows[:BATCH]).split([INPUTS, 1], dim=1)
    batch = torch.cat([x, y - member.mean_at(x).trend[:, None]], dim=1)
    dense = dense_step(model.standardized(x), y[:, 0].float(), model.num_experts, model.num_inducing)
    times = seconds({"dense": dense, "bare": bare_step(model, batch), "product": lambda: matrix @ matrix}, 10)
    flops = useful_flops(model, x)
    peak = 2 * MATRIX_SIDE**3 / times["product"]
    print(f"Dense baseline: {1000 * times['dense']:.1f} ms. Matrix product: {peak / 1e9:.0f} GFLOP/s")
    for name, step in {"A step of a fit, all included": whole, "Forward and backward": times["bare"]}.items():
        print(
            f"{name}: {1000 * step:.1f} ms, {times['dense'] / step:.1f}× the baseline, "
            f"{flops / step / peak:.0%} of the matrix product's rate"
        )
    sharded = fit(shard(rows, scratch / "shards"), scratch / "sharded", "axes")
    print(f"Training from shards takes {sharded / whole:.2f}× the time from memory")
    deep = fit(scratch / "rows.npy", scratch / "deep", "deep")
    print(f"A step of `deep`, on 256 rows: {1000 * deep:.1f} ms")


def loading(scratch: Path) -> None:
    """Print how many rows a second the data loader reads from shards, without any training."""
    source = str(shard(table(10, 4_000_000), scratch / "wide"))
    batches = ProSparDataModule(source, holdout=0).train_dataloader()
    epoch = seconds({"epoch": lambda: sum(map(len, batches))}, 1, 3)["epoch"]
    print(f"Loader alone (d = 10, no workers): {len(batches) * BATCH / epoch / 1e6:.1f} million rows/s")


def main() -> None:
    """Restart this process with the `KEEP_MEMORY` settings if it lacks them, and run the measurements."""
    if not KEEP_MEMORY.items() <= os.environ.items():
        os.execve(sys.executable, sys.orig_argv, os.environ | KEEP_MEMORY)
    logging.disable(logging.INFO)
    print(f"{torch.get_num_threads()} threads")
    with tempfile.TemporaryDirectory() as folder:
        training(Path(folder))
        loading(Path(folder))


if __name__ == "__main__":
    main()
