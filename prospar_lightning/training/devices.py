"""Which devices there are, which a trainer uses, and why any are left idle."""

import logging
import os
import warnings
from pathlib import Path
from typing import TypeVar

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import Accelerator

from prospar_lightning.errors import ProSparError

log = logging.getLogger(__name__)
Chosen = TypeVar("Chosen", bound=str | Accelerator)


def default_accelerator(accelerator: Chosen) -> Chosen | str:
    """Never Apple's GPU unasked: it has no float64."""
    if accelerator == "cuda" and (reason := _why_no_cuda()):
        raise ProSparError(f"The accelerator is cuda, but {reason}")
    return accelerator if accelerator != "auto" else "cpu" if _why_no_cuda() else "cuda"


def check_device(trainer: Trainer) -> None:
    if trainer.strategy.root_device.type == "mps":
        raise ProSparError(
            "Apple's GPU (MPS) has no float64, which a GP needs. Use Trainer(accelerator='cpu'), or "
            "--trainer.accelerator cpu."
        )
    if trainer.precision not in ("32-true", "64-true"):
        raise ProSparError(f"--trainer.precision is {trainer.precision}; a GP needs 32-true or 64-true.")


def _why_no_cuda() -> str | None:
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        if torch.cuda.is_available():
            return None
    if torch.version.cuda is None:
        return f"torch {torch.__version__} is a build for CPUs alone. Install one for CUDA (docs/cluster.md)."
    detail = f" ({str(said[0].message).partition('. Please')[0][:200]})" if said else ""
    return (
        f"torch, built for CUDA {torch.version.cuda}, can use no GPU{detail}. Check that nvidia-smi shows "
        "one, and that its CUDA version is no lower (docs/cluster.md)."
    )


def _has_gpu() -> bool:
    """Whether the system has given this process one, whatever torch says."""
    if "CUDA_VISIBLE_DEVICES" in os.environ:
        return os.environ["CUDA_VISIBLE_DEVICES"] not in ("", "-1", "NoDevFiles")
    return "SLURM_JOB_ID" not in os.environ and any(Path("/dev").glob("nvidia[0-9]*"))


def warn_of_unusable_gpu() -> None:
    if _has_gpu() and (reason := _why_no_cuda()):
        log.warning(f"There is a GPU, but {reason}")


def announce(trainer: Trainer) -> None:
    device, count = trainer.strategy.root_device, trainer.num_devices
    nodes = f", on each of {trainer.num_nodes} nodes" * (trainer.num_nodes > 1)
    if device.type == "cuda":
        log.info(f"Devices: {count} × {torch.cuda.get_device_name(device)}{nodes}.")
    else:
        processes = f"{count} processes of " * (count > 1)
        log.info(
            f"Devices: the {device.type.upper()}, with {processes}{torch.get_num_threads()} thread(s){nodes}."
        )
    warn_of_unusable_gpu()
    if not _why_no_cuda() and (idle := torch.cuda.device_count() - count * (device.type == "cuda")):
        log.warning(
            f"{idle} GPU(s) stay idle. To use them, leave out --trainer.accelerator and --trainer.devices "
            "and, under srun, start a task for each."
        )
