"""What the module's own callbacks have in common."""

from typing import TYPE_CHECKING

from lightning.pytorch import Callback, Trainer

from prospar_lightning.auto.holdout.rows import split_rows
from prospar_lightning.data.batch import Batch
from prospar_lightning.gp.observations import SplitRows

if TYPE_CHECKING:
    from prospar_lightning.auto.module import ProSparModule


def rows_at_hand(module: "ProSparModule") -> SplitRows:
    found = split_rows(module.data.training_data(), module.description.holdout, module.model.transforms)
    basis = module.model.basis
    return found._replace(rows=basis.encode(found.rows.to(basis.shift.device)).to("cpu"))


class Stepwise(Callback):
    """Acts once before each optimiser step, however many batches the step has."""

    def __init__(self) -> None:
        self.last_step: int | None = None

    def on_train_batch_start(
        self, trainer: Trainer, module: "ProSparModule", batch: Batch, batch_idx: int
    ) -> None:
        if trainer.global_step != self.last_step:
            self.last_step = trainer.global_step
            self.before_step(module, trainer.global_step)

    def before_step(self, module: "ProSparModule", step: int) -> None:
        raise NotImplementedError
