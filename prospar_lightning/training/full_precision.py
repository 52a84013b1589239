"""A callback that keeps float32 matrix products at full precision while a Trainer runs.

`ProSparModule` adds it to its Trainer. `gp/precision.py` explains why TF32 is not accurate enough.
"""

from contextlib import ExitStack

from lightning.pytorch import Callback, LightningModule, Trainer

from prospar_lightning.gp.precision import full_precision


class FullPrecision(Callback):
    """Switches TF32 off from setup to teardown, and then restores the user's setting.

    Lightning sets up callbacks before the module, so this also covers the model selection that the module
    runs in its own setup.
    """

    def __init__(self) -> None:
        self.cleanup = ExitStack()  # Closing it restores the user's setting.

    def setup(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        self.cleanup.enter_context(full_precision())

    def teardown(self, trainer: Trainer, module: LightningModule, stage: str) -> None:
        self.cleanup.close()

    def on_exception(self, trainer: Trainer, module: LightningModule, exception: BaseException) -> None:
        self.cleanup.close()
