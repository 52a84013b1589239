"""Ending a job of several ranks as soon as one of them fails."""

from lightning.pytorch import Callback, LightningModule, Trainer

from prospar_lightning.distributed import failure


class LeaveOnFailure(Callback):
    def on_exception(self, trainer: Trainer, module: LightningModule, exception: BaseException) -> None:
        if trainer.world_size > 1:
            failure.abandon(getattr(trainer.strategy.launcher, "kill", None))
