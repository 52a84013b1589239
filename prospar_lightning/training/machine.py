"""A description of the machine for bug reports, which `prospar selftest` prints."""

import os
import platform
import shutil
import subprocess
from collections.abc import Iterator
from contextlib import suppress
from importlib.metadata import version

import torch

# The description gives the version of each of these packages.
PACKAGES = ("prospar-lightning", "torch", "lightning", "numba", "numpy", "jsonargparse")
# The description includes each environment variable whose name begins with one of these.
VARIABLE_PREFIXES = (
    "CUDA_VISIBLE",
    "NCCL_",
    "GLOO_",
    "OMP_NUM",
    "NUMBA_",
    "NVIDIA_TF32",
    "TORCH_ALLOW",
    "SLURM_STEP_NUM",
)


def describe_machine() -> Iterator[str]:
    """Yield lines of text on package versions, CPUs, GPUs, shared memory and environment variables."""
    yield ", ".join(f"{name} {version(name)}" for name in PACKAGES)
    yield f"Python {platform.python_version()} on {platform.platform()}"
    yield f"{os.cpu_count()} cores with {torch.backends.cpu.get_cpu_capability()}"
    yield f"CUDA in torch: {torch.version.cuda or 'none'}; GPUs that it can use: {torch.cuda.device_count()}"
    if torch.cuda.is_available() and torch.distributed.is_nccl_available():
        yield f"NCCL {'.'.join(map(str, torch.cuda.nccl.version()))}"
    with suppress(OSError, subprocess.SubprocessError):
        query = ["nvidia-smi", "--query-gpu=name,memory.total,driver_version,compute_mode", "--format=csv"]
        yield from subprocess.run(query, capture_output=True, text=True, timeout=30).stdout.splitlines()
    with suppress(OSError):
        yield f"Free in /dev/shm: {shutil.disk_usage('/dev/shm').free / 2**30:.2f} GiB"
    yield from (
        f"{name}={value}" for name, value in sorted(os.environ.items()) if name.startswith(VARIABLE_PREFIXES)
    )
