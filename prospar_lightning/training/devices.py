"""Choosing an accelerator, and telling the user which devices are in use.

The command line and the scikit-learn estimator call this module as they build a Trainer.
"""

import logging
import os
from pathlib import Path
from typing import TypeVar

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import Accelerator

from prospar_lightning.distributed.launch import launch
from prospar_lightning.errors import ProSparError
from prospar_lightning.gp.accelerators import why_no_cuda

log = logging.getLogger(__name__)
GivenAccelerator = TypeVar("GivenAccelerator", bound=str | Accelerator)


def default_accelerator(accelerator: GivenAccelerator) -> GivenAccelerator | str:
    """Resolve "auto" to "cuda" if torch can use a GPU, and otherwise to "cpu".

    Any other accelerator is returned as it is, but "cuda" without a usable GPU raises an error that says why.
    Apple's GPU is never chosen, because it has no float64.
    """
    if accelerator == "cuda":
        reason = why_no_cuda()
        if reason:
            raise ProSparError(f"The accelerator is cuda, but {reason}")
    if accelerator != "auto":
        return accelerator
    return "cpu" if why_no_cuda() else "cuda"


def _has_gpu() -> bool:
    """Return whether the system has given this process a GPU, whether or not torch can use it.

    Under SLURM only `CUDA_VISIBLE_DEVICES` counts, because a node's GPUs may belong to other jobs.
    """
    if "CUDA_VISIBLE_DEVICES" in os.environ:
        return os.environ["CUDA_VISIBLE_DEVICES"] not in ("", "-1", "NoDevFiles")
    return "SLURM_JOB_ID" not in os.environ and any(Path("/dev").glob("nvidia[0-9]*"))


def warn_of_unusable_gpu() -> None:
    """Log a warning, with the reason, if this process has a GPU that torch cannot use."""
    if not _has_gpu():
        return
    reason = why_no_cuda()
    if reason:
        log.warning(f"There is a GPU, but {reason}")


def _warn_of_idle_cores(ranks_per_node: int) -> None:
    """Log a warning if torchrun has limited each rank to one thread, although it could have several cores."""
    started = launch()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    cores_per_rank = cores // ranks_per_node
    if started and started.launcher == "torchrun" and torch.get_num_threads() == 1 and cores_per_rank > 1:
        log.warning(
            f"Each rank has one thread, which is torchrun's default, but there are {cores_per_rank} cores "
            f"for each. Reading rows and finding neighbours will be slow, even with GPUs. Set "
            f"OMP_NUM_THREADS={cores_per_rank} before torchrun."
        )


def log_devices(trainer: Trainer) -> None:
    """Log which devices the Trainer uses, and warn of any GPU that is unusable or left idle."""
    device = trainer.strategy.root_device
    count = trainer.num_devices
    nodes = f", on each of {trainer.num_nodes} nodes" if trainer.num_nodes > 1 else ""
    if device.type == "cuda":
        log.info(f"Devices: {count} × {torch.cuda.get_device_name(device)}{nodes}.")
    else:
        processes = f"{count} processes of " if count > 1 else ""
        log.info(
            f"Devices: the {device.type.upper()}, with {processes}{torch.get_num_threads()} thread(s){nodes}."
        )
    _warn_of_idle_cores(count)
    warn_of_unusable_gpu()
    if why_no_cuda():
        return
    gpus_in_use = count if device.type == "cuda" else 0
    idle = torch.cuda.device_count() - gpus_in_use
    if idle:
        log.warning(
            f"{idle} GPU(s) stay idle. To use them, leave out --trainer.accelerator and --trainer.devices "
            "and, under srun, start a task for each."
        )
