"""Fitting a Lightning Trainer to the machine, and keeping it quiet."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.fabric.utilities.warnings import PossibleUserWarning
from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment

from prospar_lightning.distributed.launch import Launch, launch, require_srun
from prospar_lightning.distributed.step import StepEnvironment
from prospar_lightning.distributed.strategy import ExpertParallelStrategy
from prospar_lightning.errors import ProSparError, require_at_least
from prospar_lightning.training.devices import default_accelerator

_LIGHTNING_LOGGERS = ("lightning", "lightning.pytorch", "lightning.fabric")


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's banners, and its advice for ordinary loaders and networks."""
    loggers = [logging.getLogger(name) for name in _LIGHTNING_LOGGERS]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=PossibleUserWarning)
        warnings.filterwarnings("ignore", ".*(LeafSpec|predict returned None|does not have many workers)")
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


def as_list(value: Any) -> list[Any]:
    """Lightning takes none, one or several callbacks and plugins."""
    return value if isinstance(value, list) else [value] if value else []


def _count(devices: list[int] | str | int) -> int:
    if isinstance(devices, list):
        return len(devices)
    return int(devices) if str(devices).isdigit() else len(str(devices).strip(",").split(","))


def _check_launch(started: Launch, nodes: int, count: int, gpus: int | None) -> None:
    if (started.nodes, started.ranks_per_node) != (nodes, count):
        raise ProSparError(
            f"{started.launcher} started {started.nodes} node(s) × {started.ranks_per_node} rank(s), but the "
            f"trainer has num_nodes={nodes} and devices={count}. Make them agree, or leave both out."
        )
    if gpus is not None and gpus < count:
        raise ProSparError(
            f"{started.launcher} started {count} ranks a node, but this one sees {gpus} GPU(s). Each must "
            f"see one for every rank: ask for --gpus-per-node={count}, without --gpus-per-task or "
            "--gpu-bind."
        )


def device_settings(config: dict[str, Any]) -> dict[str, Any]:
    """The trainer's accelerator, devices, nodes, strategy and plugins, with the blanks filled in."""
    accelerator, devices, nodes = (
        default_accelerator(config["accelerator"]),
        config["devices"],
        config["num_nodes"],
    )
    require_at_least("--trainer.num_nodes", nodes, 1)
    require_srun()
    started, gpus = launch(), torch.cuda.device_count() if accelerator in ("cuda", "gpu") else None
    if devices in ("auto", -1, "-1"):
        devices = started.ranks_per_node if started else gpus or 1
        nodes = started.nodes if started and nodes == 1 else nodes
    if started:
        _check_launch(started, nodes, _count(devices), gpus)
    strategy, plugins = config["strategy"], as_list(config["plugins"])
    if strategy == "auto" and nodes * _count(devices) > 1:
        strategy = ExpertParallelStrategy()
    elif strategy == "ddp":
        strategy = ExpertParallelStrategy(1)
    if "SLURM_JOB_ID" in os.environ or started:
        plugins = plugins + _environment(started) * (
            not any(isinstance(p, ClusterEnvironment) for p in plugins)
        )
    return {
        "accelerator": accelerator,
        "devices": devices,
        "num_nodes": nodes,
        "strategy": strategy,
        "plugins": plugins,
    }


def _environment(started: Launch | None) -> list[ClusterEnvironment]:
    """A lone task starts a rank for each of its devices, as it would without SLURM."""
    if started is None:
        return [LightningEnvironment()]
    return [StepEnvironment(started)] if started.launcher == "SLURM" else []
