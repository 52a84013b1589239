"""Full float32 precision for as long as a trainer runs the module."""

from contextlib import ExitStack

from lightning.pytorch import Callback, LightningModule, Trainer

from prospar_lightning.gp.precision import full_precision


class FullPrecision(Callback):
    """Callbacks are set up before the module is, so this covers the race too."""

    def __init__(self) -> None:
        self.raised = ExitStack()

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        self.raised.enter_context(full_precision())

    def teardown(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        self.raised.close()

    def on_exception(self, trainer: Trainer, module: LightningModule, exception: BaseException) -> None:
        self.raised.close()
