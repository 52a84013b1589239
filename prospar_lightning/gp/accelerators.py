"""Checks whether a device, such as a CUDA GPU, can run a model, and explains why if it cannot.

It does not import Lightning, so a trained model can be loaded for prediction without that import.
"""

import warnings

import torch

from prospar_lightning.errors import ProSparError


def why_no_cuda() -> str | None:
    """Return why torch cannot use a CUDA GPU and what to do about it, or None if it can.

    The text is the end of a sentence that the caller begins. It quotes the warning that torch gave, if any.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if torch.cuda.is_available():
            return None
    if torch.version.cuda is None:
        return f"torch {torch.__version__} is a build for CPUs alone. Install one for CUDA (docs/cluster.md)."
    detail = f" ({str(caught[0].message).partition('. Please')[0][:200]})" if caught else ""
    return (
        f"torch, built for CUDA {torch.version.cuda}, can use no GPU{detail}. Check that nvidia-smi shows "
        "one, and that its CUDA version is no lower (docs/cluster.md)."
    )


def usable_device(name: str | torch.device) -> torch.device:
    """Return the device with this name, or raise an error that says why a model cannot predict there."""
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        raise ProSparError(
            f"The device is {name!r}. Give 'cpu', 'cuda', or one GPU such as 'cuda:1'."
        ) from None
    if device.type == "mps":
        raise ProSparError("Apple's GPU (MPS) has no float64, which a GP needs. Use device='cpu'.")
    if device.type == "cuda":
        reason = why_no_cuda()
        if reason:
            raise ProSparError(f"The device is {device}, but {reason}")
        count = torch.cuda.device_count()
        if (device.index or 0) >= count:
            raise ProSparError(f"The device is {device}, but there are only {count} GPU(s). Use 'cuda'.")
    return device
