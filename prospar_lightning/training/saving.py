"""Saving checkpoints to the run folder, stopping on a signal, and noticing that training has diverged.

`prospar fit` gives its Trainer the callbacks `RunFolder` and `DivergenceGuard`, and the plugin
`CheckpointFiles`. The estimator, which has no run folder, uses only `DivergenceGuard`.
"""

import signal
import time
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.io import TorchCheckpointIO

from prospar_lightning.checkpoint.storage import read_checkpoint, write_checkpoint
from prospar_lightning.checkpoint.tiles import TILES, externalize_rows, remove_unused
from prospar_lightning.distributed import signals
from prospar_lightning.distributed.collectives import max_over_ranks
from prospar_lightning.errors import ProSparError
from prospar_lightning.training.internals import stop_asking_for_sigterm
from prospar_lightning.training.intervals import LOOK_EVERY_STEPS, steps_between_checks

# The finished model. This path and the next two are relative to the run folder.
MODEL = "model.ckpt"
# The checkpoint from which a run can resume.
LAST = "checkpoints/last.ckpt"
# The options that the run was given.
CONFIG = "config.yaml"
# A save is due once this many seconds have passed since the last one.
SAVE_EVERY_SECONDS = 300


class Stopped(Exception):  # noqa: N818 (not an error)
    """Ends a run that a signal, such as SIGTERM, has interrupted.

    It is raised on every rank at the same `step`, once a checkpoint is saved. `number` is the signal's
    number.
    """

    def __init__(self, number: int, step: int) -> None:
        super().__init__(f"Stopped by {signal.Signals(number).name} and saved at step {step:,}.")
        self.number = number


class CheckpointFiles(TorchCheckpointIO):
    """A Trainer plugin that writes checkpoints atomically, and reads them with this package's own reader.

    Lightning's own writer goes through the system's temporary folder, which is not atomic.
    """

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        """Write a checkpoint to `path` atomically.

        `storage_options` may name a folder. Any training rows that the model stores then go into files in
        that folder, and not into the checkpoint itself. Files there that the checkpoint does not use are
        deleted.
        """
        content = externalize_rows(checkpoint, storage_options) if storage_options else checkpoint
        write_checkpoint(content, path)
        if storage_options:
            remove_unused(checkpoint, storage_options)

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        return read_checkpoint(path)


class RunFolder(Callback):
    """Saves a run as it trains, and stops it cleanly on a signal.

    It writes `last.ckpt`, from which the run can resume, when training starts and ends, at regular steps, and
    whenever `SAVE_EVERY_SECONDS` have passed since the last save. It writes `model.ckpt` when the fit ends.
    After SIGINT, SIGTERM or SLURM's warning of its time limit, it saves and raises `Stopped`.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.saved_step: int | None = None
        self.saved_at = time.monotonic()
        self.step_before = 0  # This is the global step at the start of the current batch.

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        """Start recording the signals that ask the run to stop, and save a first checkpoint."""
        # This replaces Lightning's SIGTERM handler, which starts a collective from inside a signal.
        signals.watch(signal.SIGINT, signal.SIGTERM, signals.TIME_LIMIT)
        stop_asking_for_sigterm(trainer)
        self._save(trainer)

    def on_train_batch_start(
        self, trainer: Trainer, module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        self.step_before = trainer.global_step

    def on_train_batch_end(
        self, trainer: Trainer, module: LightningModule, outputs: object, batch: Any, batch_idx: int
    ) -> None:
        """Save a checkpoint if one is due. If any rank has received a signal, save and raise `Stopped`.

        The ranks must wait for each other to agree on what to do, so they check only every few steps.
        """
        step = trainer.global_step
        scheduled = step % steps_between_checks(trainer.max_steps) == 0
        if step == self.step_before:
            return  # The batch only accumulated gradients.
        if step == trainer.max_steps:
            return  # `on_fit_end` saves the last step.
        if not (scheduled or step % LOOK_EVERY_STEPS == 0):
            return
        overdue = time.monotonic() - self.saved_at > SAVE_EVERY_SECONDS
        own_signal = signals.received[0] if signals.received else 0
        stop_signal, save_is_due = max_over_ranks([own_signal, int(scheduled or overdue)], module.device)
        if stop_signal or save_is_due:
            self._save(trainer)
        if stop_signal:
            raise Stopped(stop_signal, step)

    def on_fit_end(self, trainer: Trainer, module: LightningModule) -> None:
        """Write the finished model to `model.ckpt`, and the final state of training to `last.ckpt`."""
        trainer.save_checkpoint(self.folder / MODEL, weights_only=True)
        self._save(trainer)

    def _save(self, trainer: Trainer) -> None:
        """Write `last.ckpt`, the checkpoint from which the run can resume, and note the step and the time.

        If the model keeps training rows to predict from, they go into separate files beside the checkpoint.
        """
        trainer.save_checkpoint(self.folder / LAST, weights_only=False, storage_options=self.folder / TILES)
        self.saved_step = trainer.global_step
        self.saved_at = time.monotonic()


@torch.no_grad()
def _are_finite(tensors: list[torch.Tensor]) -> bool:
    """Return whether the sum of each tensor is finite, which it is not if any entry is NaN or infinite."""
    return bool(torch.stack([tensor.sum() for tensor in tensors]).isfinite().all())


class DivergenceGuard(Callback):
    """Ends the run on all ranks with an error if the loss or a trained parameter is no longer finite.

    `saver` is the `RunFolder` callback that writes the run's checkpoints, if there is one. The error message
    names its last good checkpoint, and ends with `advice`. This callback checks at every step at which
    `RunFolder` may save. It must come before `RunFolder` among the callbacks, so that no bad weights are
    saved.
    """

    def __init__(
        self, saver: RunFolder | None = None, advice: str = "Try --model.learning_rate_scale 0.3."
    ) -> None:
        self.saver = saver
        self.advice = advice

    def on_train_batch_end(
        self,
        trainer: Trainer,
        module: LightningModule,
        outputs: dict[str, torch.Tensor],
        batch: Any,
        batch_idx: int,
    ) -> None:
        """Check the loss and the parameters every few steps, and raise an error if any rank has diverged."""
        step = trainer.global_step
        check_is_due = (
            step % LOOK_EVERY_STEPS == 0
            or step % steps_between_checks(trainer.max_steps) == 0
            or step == trainer.max_steps
        )
        if not check_is_due:
            return
        finite = bool(outputs["loss"].isfinite()) and _are_finite(
            [parameter for parameter in module.parameters() if parameter.requires_grad]
        )
        diverged_on_any_rank = max_over_ranks([int(not finite)], module.device)[0]
        if diverged_on_any_rank:
            last_good = (
                f" The last good checkpoint, of step {self.saver.saved_step:,}, is "
                f"{self.saver.folder / LAST}."
                if self.saver
                else ""
            )
            raise ProSparError(f"Training diverged by step {step:,}.{last_good} {self.advice}")
