"""The private names of Lightning that the package leans on."""

import inspect

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.strategies import DDPStrategy

from prospar_lightning.training import internals
from tests.helpers import QUIET


def test_the_broadcast_that_we_drop_is_still_the_one_before_each_step():
    loop = Trainer(**QUIET).fit_loop.epoch_loop
    assert "self._broadcast_sigterm_tensor()" in inspect.getsource(loop.advance)


def test_a_module_knows_whether_it_has_a_trainer():
    module = LightningModule()
    assert not internals.has_trainer(module)
    module.trainer = Trainer(**QUIET)
    assert internals.has_trainer(module)


def test_the_strategy_overrides_and_reads_what_exists():
    assert all(
        hasattr(DDPStrategy(), name)
        for name in ("_configure_launcher", "_setup_model", "_ddp_kwargs", "_timeout")
    )
