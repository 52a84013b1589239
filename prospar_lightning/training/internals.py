"""Every use of a private name of Lightning. tests/training/test_internals.py fails if one changes."""

from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Timer


def has_trainer(module: LightningModule) -> bool:
    return module._trainer is not None


def stop_asking_for_sigterm(trainer: Trainer) -> None:
    """Before every step Lightning broadcasts a flag and reads it, which makes the host wait for the GPU."""
    trainer.fit_loop.epoch_loop._broadcast_sigterm_tensor = lambda: None  # type: ignore[method-assign]


def take_time_limit(trainer: Trainer) -> float | None:
    """The seconds of `max_time`, which Lightning's timer then no longer enforces."""
    for timer in trainer.callbacks:  # type: ignore[attr-defined]
        if isinstance(timer, Timer) and timer._duration is not None:
            timer._check_time_remaining = lambda trainer: None  # type: ignore[method-assign]
            return timer._duration
    return None


class QuickHooks(LightningModule):
    """Lightning notes each hook's name on the module, fifty times a step, and torch checks every one."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "_current_fx_name":
            self.__dict__[name] = value
        else:
            super().__setattr__(name, value)
