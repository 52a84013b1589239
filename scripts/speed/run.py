"""Speed, as ratios within one run on an idle machine: python -m scripts.speed.run"""

import logging
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback

from prospar_lightning import ProSparDataModule, ProSparGP, load
from prospar_lightning.cli import trainer_commands
from prospar_lightning.cli.lightning_cli import CommandLine
from prospar_lightning.data.columns import Columns
from prospar_lightning.data.shards.writer import write_shards
from prospar_lightning.data.synthetic import generate
from prospar_lightning.gp.optimizer import TurningAdam
from prospar_lightning.training.environment import quiet_lightning
from scripts.speed.baseline import dense_step

FIT_STEPS = 2000


def seconds(jobs: dict[str, Callable[[], Any]], repeats: int = 5, rounds: int = 7) -> dict[str, float]:
    """Median times. The jobs take turns, so that a drifting machine treats them alike."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            job()
            started = time.perf_counter()
            for _ in range(repeats):
                job()
            times[name].append((time.perf_counter() - started) / repeats)
    return {name: statistics.median(values) for name, values in times.items()}


def table(dim: int, rows: int) -> np.ndarray:
    return np.concatenate(list(generate("michalewicz", dim, rows, seed=0)))


def shard(rows: np.ndarray, folder: Path) -> str:
    write_shards(np.array_split(rows, 20), Columns([f"x{i}" for i in range(rows.shape[1] - 1)], "y"), folder)
    return str(folder)


def step_of(
    rows: torch.Tensor, experts: int, batch: int, fused: bool = True
) -> tuple[ProSparGP, Callable[[], None]]:
    model = ProSparGP(rows.shape[1] - 1, experts, fused=fused, local_noise=True)
    model.initialize(rows[:, :-1], rows[:, -1])

    def step() -> None:
        model.zero_grad()
        model.elbo(rows[:batch, :-1], rows[:batch, -1]).backward()

    return model, step


def still_optimizer(model: ProSparGP) -> TurningAdam:
    """It does all of a step's work, but leaves the weights where they are."""
    return TurningAdam([{"params": model.parameters(), "lr": 1e-30}])


def steps(rows: torch.Tensor) -> None:
    (model, fused), x, y = step_of(rows, 200, 1024), rows[:1024, :-1], rows[:1024, -1]
    scaled = model.standardized(x)
    times = seconds(
        {
            "dense": dense_step(scaled, y.float(), 200, 25),
            "torch": step_of(rows, 200, 1024, False)[1],
            "fused": fused,
        }
    )
    print(f"Dense baseline (J = 200, m = 25, B = 1,024, d = 5): {1000 * times['dense']:.1f} ms")
    for name in ("torch", "fused"):
        print(
            f"Routed step, {name}: {1000 * times[name]:.1f} ms, {times['dense'] / times[name]:.1f}× the "
            "baseline"
        )
    factors, optimizer = model.factors(), still_optimizer(model)
    jobs = {"factorisation": model.factors, "routing": lambda: model.route(scaled, factors)}
    part = seconds(
        jobs | {"forward": lambda: model.elbo(x, y), "backward": fused, "optimiser": optimizer.step}, 20
    )
    part["backward"] -= part["forward"]
    part["forward"] -= part["factorisation"] + part["routing"]
    print("  " + ", ".join(f"{name} {1000 * value:.2f} ms" for name, value in part.items()))
    times = seconds({str(experts): step_of(rows, experts, 16_384)[1] for experts in (200, 3200)}, 2, 5)
    print(
        f"Step at B = 16,384: J = 3,200 takes {times['3200'] / times['200']:.2f}× the "
        f"{1000 * times['200']:.0f} ms of J = 200"
    )


class Stopwatch(Callback):
    def on_train_start(self, *_: Any) -> None:
        self.started = time.perf_counter()

    def on_train_end(self, *_: Any) -> None:
        self.per_step = (time.perf_counter() - self.started) / FIT_STEPS


def fit(source: str, folder: Path) -> tuple[float, CommandLine]:
    """Seconds a step of `prospar fit`, with its validation, logging and checkpoints."""
    options = [
        f"--data.train={source}",
        f"--trainer.default_root_dir={folder}",
        f"--trainer.max_steps={FIT_STEPS}",
    ]
    with quiet_lightning():
        cli, stopwatch = (
            CommandLine("fit", [*options, "--model.recipe=axes", "--model.num_experts=200"]),
            Stopwatch(),
        )
        cli.config_init.trainer.callbacks = [stopwatch]
        trainer_commands.fit(cli)
    return stopwatch.per_step, cli


def training(scratch: Path) -> None:
    rows = table(5, 50_000)
    np.save(scratch / "rows.npy", rows)
    from_memory, cli = fit(str(scratch / "rows.npy"), scratch / "memory")
    from_shards, _ = fit(shard(rows, scratch / "shards"), scratch / "sharded")
    model, batch = cli.model.model.members["axes"].gp, torch.tensor(rows[:1024])
    optimizer = still_optimizer(model)

    def bare_step() -> None:
        optimizer.zero_grad()
        model.elbo(batch[:, :-1], batch[:, -1]).backward()
        optimizer.step()

    batches = cli.datamodule.train_dataloader()
    times = seconds({"bare": bare_step, "epoch": lambda: list(batches)}, 30)
    loader = times["epoch"] / len(batches)
    print(
        f"Loader, Lightning and logging add {from_memory / times['bare'] - 1:.0%} to the bare step of "
        f"{1000 * times['bare']:.1f} ms"
    )
    print(
        f"  loader {1000 * loader:.2f} ms, Lightning and logging "
        f"{1000 * (from_memory - times['bare'] - loader):.2f} ms"
    )
    print(f"Training from shards takes {from_shards / from_memory:.2f}× the time from memory")


def loading(scratch: Path) -> None:
    batches = ProSparDataModule(shard(table(10, 4_000_000), scratch / "wide"), holdout=0).train_dataloader()
    epoch = seconds({"epoch": lambda: sum(map(len, batches))}, 1, 3)["epoch"]
    print(f"Loader alone (d = 10, no workers): {len(batches) * 1024 / epoch / 1e6:.1f} million rows/s")


def prediction(scratch: Path) -> None:
    model, x = load(scratch / "memory/model.ckpt"), table(5, 200_000)[:, :-1]
    many = seconds({"many": lambda: model.predict(x, return_std=True)}, 1, 3)["many"]
    one = seconds({"one": lambda: model.predict(x[0], return_std=True)}, 200)["one"]
    print(f"Prediction with variance: {len(x) / many:,.0f} rows/s; one row takes {1000 * one:.2f} ms")


def main() -> None:
    logging.disable(logging.INFO)
    print(f"{torch.get_num_threads()} threads")
    steps(torch.tensor(table(5, 200_000)))
    with tempfile.TemporaryDirectory() as folder:
        for measure in (training, loading, prediction):
            measure(Path(folder))


if __name__ == "__main__":
    main()
