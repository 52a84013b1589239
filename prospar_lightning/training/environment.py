"""Fitting a Lightning Trainer to the machine, and keeping it quiet."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import torch
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.strategies import DDPStrategy

from prospar_lightning.distributed import slurm
from prospar_lightning.distributed.strategy import TIMEOUT_SECONDS, ExpertParallelStrategy
from prospar_lightning.errors import ProSparError, require_at_least

_LIGHTNING_LOGGERS = ("lightning", "lightning.pytorch", "lightning.fabric")


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's banners, and its advice for ordinary loaders and networks."""
    loggers = [logging.getLogger(name) for name in _LIGHTNING_LOGGERS]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=PossibleUserWarning)
        warnings.filterwarnings(
            "ignore", ".*(LeafSpec|predict returned None|does not have many workers|DataLoader will create)"
        )
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


def default_accelerator(accelerator: Any) -> Any:
    """Never Apple's GPU unasked: it has no float64."""
    return accelerator if accelerator != "auto" else "cuda" if torch.cuda.is_available() else "cpu"


def check_precision(trainer: Trainer) -> None:
    if trainer.precision not in ("32-true", "64-true"):
        raise ProSparError(f"--trainer.precision is {trainer.precision}; a GP needs 32-true or 64-true.")


def _launched_ranks() -> tuple[str, int, int] | None:
    """Who started this process, on how many nodes, with how many ranks on each."""
    if "TORCHELASTIC_RUN_ID" in os.environ:
        per_node = int(os.environ["LOCAL_WORLD_SIZE"])
        return "torchrun", int(os.environ["WORLD_SIZE"]) // per_node, per_node
    allocation = slurm.allocation()
    return ("SLURM", *allocation) if allocation else None


def device_settings(config: dict[str, Any]) -> dict[str, Any]:
    """The trainer's accelerator, devices, nodes, strategy and plugins, with the blanks filled in."""
    accelerator, devices, nodes = (
        default_accelerator(config["accelerator"]),
        config["devices"],
        config["num_nodes"],
    )
    require_at_least("--trainer.num_nodes", nodes, 1)
    launcher = _launched_ranks()
    if devices in ("auto", -1, "-1"):
        devices = (
            launcher[2] if launcher else torch.cuda.device_count() if accelerator in ("cuda", "gpu") else 1
        )
        nodes = launcher[1] if launcher and nodes == 1 else nodes
    count = (
        len(devices)
        if isinstance(devices, list)
        else int(devices)
        if str(devices).isdigit()
        else len(str(devices).strip(",").split(","))
    )
    if launcher and launcher[1:] != (nodes, count):
        raise ProSparError(
            f"{launcher[0]} started {launcher[1]} node(s) × {launcher[2]} rank(s), but the trainer has "
            f"num_nodes={nodes} "
            f"and devices={count}. Make them agree, or leave both out."
        )
    strategy = config["strategy"]
    if strategy == "auto" and nodes * count > 1:
        strategy = ExpertParallelStrategy()
    elif strategy == "ddp":
        strategy = DDPStrategy(timeout=timedelta(seconds=TIMEOUT_SECONDS))
    plugins = (
        config["plugins"]
        if isinstance(config["plugins"], list)
        else [config["plugins"]]
        if config["plugins"]
        else []
    )
    if launcher and launcher[0] == "SLURM":
        # Lightning would save inside the signal handler, perhaps halfway through a backward pass.
        plugins = [*plugins, SLURMEnvironment(auto_requeue=False)]
    return {
        "accelerator": accelerator,
        "devices": devices,
        "num_nodes": nodes,
        "strategy": strategy,
        "plugins": plugins,
    }
