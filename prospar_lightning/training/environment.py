"""Fitting a Trainer's settings to the machine and its launcher, and keeping Lightning quiet.

The command line calls `device_settings` as it builds a Trainer. It and the scikit-learn estimator run their
Trainers inside `quiet_lightning`.
"""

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

# The loggers through which Lightning prints its banners.
_LIGHTNING_LOGGERS = ("lightning", "lightning.pytorch", "lightning.fabric")


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's banners and advice within this context.

    The advice is meant for ordinary loaders and networks, and does not apply to this package's.
    """
    loggers = [logging.getLogger(name) for name in _LIGHTNING_LOGGERS]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=PossibleUserWarning)
        warnings.filterwarnings("ignore", ".*(LeafSpec|predict returned None|does not have many workers)")
        # The data module serves an empty list of validation batches if no rows are held out.
        warnings.filterwarnings("ignore", "Total length of `list` across ranks is zero")
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


def as_list(value: Any) -> list[Any]:
    """Return a setting as a list. For callbacks and plugins, Lightning takes None, one item or a list."""
    if isinstance(value, list):
        return value
    return [value] if value else []


def _count_devices(devices: list[int] | str | int) -> int:
    """Return how many devices a Trainer's `devices` setting means, such as 2, [0, 1] or "0,1"."""
    if isinstance(devices, list):
        return len(devices)
    return int(devices) if str(devices).isdigit() else len(str(devices).strip(",").split(","))


def _check_launch(started: Launch, nodes: int, count: int, gpus: int | None) -> None:
    """Raise an error if the ranks that torchrun or srun started do not match the Trainer or the GPUs.

    `started` says how many nodes and ranks were launched. The Trainer is set to `nodes` nodes with `count`
    devices each. `gpus` is the number of GPUs that this rank sees, or None if the Trainer uses none.
    """
    if (started.nodes, started.ranks_per_node) != (nodes, count):
        raise ProSparError(
            f"{started.launcher} started {started.nodes} node(s) × {started.ranks_per_node} rank(s), but the "
            f"trainer has num_nodes={nodes} and devices={count}. Make them agree, or leave both out."
        )
    if gpus is not None and gpus < count:
        raise ProSparError(
            f"{started.launcher} started {count} ranks on each node, but this rank sees {gpus} GPU(s). Each "
            f"must see all of its node's {count} GPUs: ask for --gpus-per-node={count}, without "
            "--gpus-per-task or --gpu-bind."
        )


def device_settings(config: dict[str, Any]) -> dict[str, Any]:
    """Return the Trainer's accelerator, devices, nodes, strategy and plugins, with "auto" resolved.

    `config` holds the Trainer's arguments. The numbers of devices and nodes follow the launcher (torchrun or
    SLURM) if there is one. Without one, the default is every GPU, or else one process. Several ranks get an
    `ExpertParallelStrategy` by default, which may split the model among them. "ddp" means that strategy with
    a whole copy of the model on every rank.
    """
    accelerator = default_accelerator(config["accelerator"])
    devices = config["devices"]
    nodes = config["num_nodes"]
    require_at_least("--trainer.num_nodes", nodes, 1)
    require_srun()
    started = launch()
    gpus = torch.cuda.device_count() if accelerator in ("cuda", "gpu") else None
    if devices in ("auto", -1, "-1"):
        devices = started.ranks_per_node if started else (gpus or 1)
        if started and nodes == 1:
            nodes = started.nodes
    if started:
        _check_launch(started, nodes, _count_devices(devices), gpus)
    strategy = config["strategy"]
    plugins = as_list(config["plugins"])
    if strategy == "auto" and nodes * _count_devices(devices) > 1:
        strategy = ExpertParallelStrategy()
    elif strategy == "ddp":
        strategy = ExpertParallelStrategy(1)
    if "SLURM_JOB_ID" in os.environ or started:
        environment = _environment_plugins(started)
        user_gave_one = any(isinstance(plugin, ClusterEnvironment) for plugin in plugins)
        plugins = plugins + ([] if user_gave_one else environment)
    return {
        "accelerator": accelerator,
        "devices": devices,
        "num_nodes": nodes,
        "strategy": strategy,
        "plugins": plugins,
    }


def _environment_plugins(started: Launch | None) -> list[ClusterEnvironment]:
    """Return a list with the `ClusterEnvironment` plugin that suits the way this process was launched.

    `started` describes the launch by srun or torchrun. For torchrun the list is empty, since Lightning
    detects that itself. `started` is None for a lone task in a SLURM job, which starts a rank for each of its
    devices as it would without SLURM.
    """
    if started is None:
        return [LightningEnvironment()]
    return [StepEnvironment(started)] if started.launcher == "SLURM" else []
