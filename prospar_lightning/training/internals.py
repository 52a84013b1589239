"""Every use of a private name of Lightning. tests/training/test_internals.py fails if one changes."""

from lightning.pytorch import LightningModule, Trainer


def has_trainer(module: LightningModule) -> bool:
    return module._trainer is not None


def stop_asking_for_sigterm(trainer: Trainer) -> None:
    """Before every step Lightning broadcasts a flag and reads it, which makes the host wait for the GPU."""
    trainer.fit_loop.epoch_loop._broadcast_sigterm_tensor = lambda: None  # type: ignore[method-assign]
