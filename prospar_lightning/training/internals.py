"""The package's uses of Lightning's private names, kept together so that they are easy to review.

The LightningModules and their callbacks call these functions. tests/training/test_internals.py fails if
Lightning changes one of the names.
"""

from typing import Any

import torch
from lightning.pytorch import LightningDataModule, LightningModule, Trainer
from lightning.pytorch.callbacks import Timer
from lightning.pytorch.strategies.launchers import _MultiProcessingLauncher
from torch.utils.data import DistributedSampler


def has_trainer(module: LightningModule) -> bool:
    """Return whether a Trainer is attached. Reading `module.trainer` raises an error if none is."""
    return module._trainer is not None


def training_loader(trainer: Trainer) -> Any:
    """Return the training loader as the user gave it, before Lightning has added a sampler."""
    return trainer.fit_loop._data_source.dataloader()


def validation_loader(trainer: Trainer) -> Any:
    """Return the validation loader of a fit as the user gave it, or None."""
    source = trainer.fit_loop.epoch_loop.val_loop._data_source
    return source.dataloader() if source.is_defined() else None


def fit_on(trainer: Trainer, data: LightningDataModule) -> None:
    """Have the running fit take its batches from `data`, in place of the loaders that the user gave."""
    trainer._data_connector.attach_datamodule(trainer.lightning_module, data)


def set_max_steps(trainer: Trainer, steps: int) -> None:
    trainer.fit_loop.epoch_loop.max_steps = steps


def runs_in_child_process(trainer: Trainer) -> bool:
    """Return whether the strategy is one such as ddp_spawn, which sends only a `state_dict` back."""
    return isinstance(trainer.strategy.launcher, _MultiProcessingLauncher)


def active_datamodule(module: LightningModule) -> Any:
    """Return the data module of the Trainer's latest call. `trainer.datamodule` may be an earlier one's."""
    hooks = module._trainer and module._trainer._data_connector._datahook_selector
    return hooks.datamodule if hooks else None


def through_batch_hooks(module: LightningModule, batch: Any) -> Any:
    """Return a batch as a step would get it on the CPU, after the hooks around its transfer to the device."""
    return module._apply_batch_transfer_handler(module._on_before_batch_transfer(batch), torch.device("cpu"))


def sampler_within(sampler: DistributedSampler) -> Any:
    """Return the user's own sampler from inside Lightning's distributed wrapper `sampler`, or else None."""
    return getattr(sampler.dataset, "_sampler", None)


def stop_asking_for_sigterm(trainer: Trainer) -> None:
    """Stop Lightning from asking all ranks before every step whether they have received SIGTERM.

    It broadcasts a flag and then reads it, which makes the host wait for the GPU.
    """
    trainer.fit_loop.epoch_loop._broadcast_sigterm_tensor = lambda: None  # type: ignore[method-assign]


def take_time_limit(trainer: Trainer) -> float | None:
    """Return the Trainer's `max_time` in seconds, or None, and stop Lightning's timer from enforcing it.

    The caller shortens the schedule to fit the time. The timer would cut training off at a high learning
    rate.
    """
    for timer in trainer.callbacks:  # type: ignore[attr-defined]
        if isinstance(timer, Timer) and timer._duration is not None:
            timer._check_time_remaining = lambda trainer: None  # type: ignore[method-assign]
            return timer._duration
    return None


class QuickHooks(LightningModule):
    """A LightningModule on which Lightning's hooks cost less time.

    Lightning stores the name of the running hook on the module about fifty times a step, and torch's
    `__setattr__` checks each value for being a parameter, a buffer or a module. This class skips those checks
    for that one attribute.
    """

    def __setattr__(self, name: str, value: Any) -> None:
        """Set an attribute, skipping torch's checks if it is Lightning's name of the running hook."""
        if name == "_current_fx_name":
            self.__dict__[name] = value
        else:
            super().__setattr__(name, value)
