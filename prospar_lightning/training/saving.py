"""The run folder: saving as training goes, stopping on a signal, and noticing divergence."""

import signal
import time
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.io import TorchCheckpointIO

from prospar_lightning.checkpoint.storage import read_checkpoint, write_checkpoint
from prospar_lightning.checkpoint.tiles import TILES, by_reference, remove_unused
from prospar_lightning.distributed import signals
from prospar_lightning.distributed.collectives import agree
from prospar_lightning.errors import ProSparError
from prospar_lightning.training.internals import stop_asking_for_sigterm
from prospar_lightning.training.intervals import LOOK_EVERY_STEPS, steps_between_checks

MODEL, LAST, CONFIG = "model.ckpt", "checkpoints/last.ckpt", "config.yaml"
SAVE_EVERY_SECONDS = 300


class Stopped(Exception):  # noqa: N818 (not an error)
    """Raised on every rank at the same step, once the run is saved."""

    def __init__(self, number: int, step: int) -> None:
        super().__init__(f"Stopped by {signal.Signals(number).name} and saved at step {step:,}.")
        self.number = number


class CheckpointFiles(TorchCheckpointIO):
    """Lightning's own writer goes through the system's temporary folder, which is not atomic."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        """`storage_options` may name a folder for stored rows, in place of the file itself."""
        write_checkpoint(by_reference(checkpoint, storage_options) if storage_options else checkpoint, path)
        if storage_options:
            remove_unused(checkpoint, storage_options)

    def load_checkpoint(
        self, path: Any, map_location: Any = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        return read_checkpoint(path)


class RunFolder(Callback):
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.saved_step: int | None = None
        self.saved_at, self.step_before = time.monotonic(), 0

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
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
        step = trainer.global_step
        scheduled = step % steps_between_checks(trainer.max_steps) == 0
        if (
            step == self.step_before
            or step == trainer.max_steps
            or not (scheduled or step % LOOK_EVERY_STEPS == 0)
        ):
            return
        overdue = time.monotonic() - self.saved_at > SAVE_EVERY_SECONDS
        stop, save = agree(
            [signals.received[0] if signals.received else 0, int(scheduled or overdue)], module.device
        )
        if stop or save:
            self._save(trainer)
        if stop:
            raise Stopped(stop, step)

    def on_fit_end(self, trainer: Trainer, module: LightningModule) -> None:
        trainer.save_checkpoint(self.folder / MODEL, weights_only=True)
        self._save(trainer)

    def _save(self, trainer: Trainer) -> None:
        trainer.save_checkpoint(self.folder / LAST, weights_only=False, storage_options=self.folder / TILES)
        self.saved_step, self.saved_at = trainer.global_step, time.monotonic()


@torch.no_grad()
def _are_finite(tensors: list[torch.Tensor]) -> bool:
    return bool(torch.stack([tensor.sum() for tensor in tensors]).isfinite().all())


class DivergenceGuard(Callback):
    """Ends the run on all ranks. It must come before RunFolder, so that no bad weights are saved."""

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
        step = trainer.global_step
        if (
            step % LOOK_EVERY_STEPS
            and step % steps_between_checks(trainer.max_steps)
            and step != trainer.max_steps
        ):
            return
        finite = bool(outputs["loss"].isfinite()) and _are_finite(
            [parameter for parameter in module.parameters() if parameter.requires_grad]
        )
        if agree([int(not finite)], module.device)[0]:
            kept = (
                f" The last good checkpoint, of step {self.saver.saved_step:,}, is "
                f"{self.saver.folder / LAST}."
                if self.saver
                else ""
            )
            raise ProSparError(f"Training diverged by step {step:,}.{kept} {self.advice}")
