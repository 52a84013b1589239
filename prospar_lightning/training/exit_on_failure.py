"""A callback that ends a job of several ranks as soon as one of them fails.

`ProSparModule` adds it to its Trainer, and `prospar fit` adds it for an `ElboModule`.
"""

from lightning.pytorch import Callback, LightningModule, Trainer

from prospar_lightning.distributed import failure


class LeaveOnFailure(Callback):
    """Marks a rank on which an exception is raised, so that its process exits without waiting for others.

    An orderly exit would destroy the process group, which under NCCL blocks until the others time out. Any
    ranks that this process started are killed as it exits. See `distributed/failure.py`.
    """

    def on_exception(self, trainer: Trainer, module: LightningModule, exception: BaseException) -> None:
        if trainer.world_size > 1:
            failure.abandon(getattr(trainer.strategy.launcher, "kill", None))
