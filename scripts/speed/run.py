"""Speed, as ratios within one run on an idle machine: python -m scripts.speed.run"""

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

ROWS, INPUTS, BATCH, FIT_STEPS = 50_000, 5, 1024, 2000
MATRIX_SIDE = 1024
# Page faults would slow the baseline's large tensors most, and flatter the ratios.
KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": "1000000000", "MALLOC_TRIM_THRESHOLD_": "4000000000"}


def table(dim: int, rows: int) -> np.ndarray:
    return np.concatenate(list(generate("michalewicz", dim, rows, seed=0)))


def shard(rows: np.ndarray, folder: Path) -> Path:
    write_shards(
        [np.array_split(rows, 20)], Columns([f"x{i}" for i in range(rows.shape[1] - 1)], "y"), folder
    )
    return folder


def fit(source: Path, folder: Path, recipe: str) -> float:
    """Seconds a step of `prospar fit`, with its validation, logging and checkpoints."""
    options = [f"--data.train={source}", f"--model.recipe={recipe}", f"--trainer.max_steps={FIT_STEPS}"]
    stopwatch = "--trainer.callbacks+=scripts.speed.timing.Stopwatch"
    run(["fit", *options, f"--trainer.default_root_dir={folder}", stopwatch])
    return Stopwatch.per_step


def bare_step(model: ProSparGP, rows: torch.Tensor) -> Callable[[], None]:
    def step() -> None:
        model.zero_grad()
        model.elbo(rows[:, :-1], rows[:, -1]).backward()

    return step


@torch.no_grad()
def useful_flops(model: ProSparGP, x: torch.Tensor) -> float:
    """Of the pairs that a step scores and keeps, by the formulas in docs/cluster.md."""
    factors, (m, d) = model.factors(), (model.num_inducing, model.num_inputs)
    listed, chosen = routing.route(
        model.standardized(x).numpy(), backend.arrays_of(factors), factors.envelopes.numpy(), model.rule
    )
    scored, kept, pair = (
        (listed.candidates >= 0).sum(),
        (chosen.slots >= 0).sum(),
        2 * (d * d + m * d + m * m),
    )
    print(f"A row scores {scored / len(x):.1f} of {model.num_experts} experts, and keeps {kept / len(x):.1f}")
    envelopes = 2 * len(x) * factors.envelopes.numel()
    return float(envelopes + scored * pair + 3 * kept * (pair + 2 * m * m) + 8 * m**3 * model.num_experts)


def training(scratch: Path) -> None:
    rows, matrix = table(INPUTS, ROWS), torch.rand(MATRIX_SIDE, MATRIX_SIDE)
    np.save(scratch / "rows.npy", rows)
    whole = fit(scratch / "rows.npy", scratch / "axes", "axes")
    member = load(scratch / "axes/model.ckpt").posterior.model.members["axes"]
    model, x, y = member.gp.float().requires_grad_(), *torch.tensor(rows[:BATCH]).split([INPUTS, 1], dim=1)
    batch = torch.cat([x, y - member.ground_at(x).trend[:, None]], dim=1)
    dense = dense_step(model.standardized(x), y[:, 0].float(), model.num_experts, model.num_inducing)
    times = seconds({"dense": dense, "bare": bare_step(model, batch), "product": lambda: matrix @ matrix}, 10)
    flops, peak = useful_flops(model, x), 2 * MATRIX_SIDE**3 / times["product"]
    print(f"Dense baseline: {1000 * times['dense']:.1f} ms. Matrix product: {peak / 1e9:.0f} GFLOP/s")
    for name, step in {"A step of a fit, all included": whole, "Forward and backward": times["bare"]}.items():
        print(
            f"{name}: {1000 * step:.1f} ms, {times['dense'] / step:.1f}× the baseline, "
            f"{flops / step / peak:.0%} of the matrix product's rate"
        )
    sharded = fit(shard(rows, scratch / "shards"), scratch / "sharded", "axes")
    print(f"Training from shards takes {sharded / whole:.2f}× the time from memory")
    print(
        f"A step of `deep`, on 256 rows: {1000 * fit(scratch / 'rows.npy', scratch / 'deep', 'deep'):.1f} ms"
    )


def loading(scratch: Path) -> None:
    source = str(shard(table(10, 4_000_000), scratch / "wide"))
    batches = ProSparDataModule(source, holdout=0).train_dataloader()
    epoch = seconds({"epoch": lambda: sum(map(len, batches))}, 1, 3)["epoch"]
    print(f"Loader alone (d = 10, no workers): {len(batches) * BATCH / epoch / 1e6:.1f} million rows/s")


def main() -> None:
    if not KEEP_MEMORY.items() <= os.environ.items():
        os.execve(sys.executable, sys.orig_argv, os.environ | KEEP_MEMORY)
    logging.disable(logging.INFO)
    print(f"{torch.get_num_threads()} threads")
    with tempfile.TemporaryDirectory() as folder:
        training(Path(folder))
        loading(Path(folder))


if __name__ == "__main__":
    main()
