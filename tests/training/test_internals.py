"""The private names of Lightning that the package leans on."""

import inspect

import torch
from lightning.fabric.utilities.distributed import DistributedSamplerWrapper
from lightning.pytorch import LightningDataModule, LightningModule, Trainer
from lightning.pytorch.strategies import DDPStrategy
from torch.utils.data import SubsetRandomSampler

from prospar_lightning.cli.trainer_options import TRAINER_OPTIONS
from prospar_lightning.training import internals
from tests.helpers import QUIET
from tests.training.plain import loader, small, trainer


def test_the_broadcast_that_we_drop_is_still_the_one_before_each_step():
    loop = Trainer(**QUIET).fit_loop.epoch_loop
    assert "self._broadcast_sigterm_tensor()" in inspect.getsource(loop.advance)


def test_a_module_knows_whether_it_has_a_trainer():
    module = LightningModule()
    assert not internals.has_trainer(module)
    module.trainer = Trainer(**QUIET)
    assert internals.has_trainer(module)


def test_the_users_loader_data_module_and_batch_hooks_are_found():
    class Doubling(LightningDataModule):
        def train_dataloader(self):
            return batches

        def on_after_batch_transfer(self, batch, dataloader_idx):
            return [batch[0], 2 * batch[1]]

    batches, module, data, fitter = loader(), small(), Doubling(), trainer(max_steps=1)
    fitter.fit(module, datamodule=data)
    assert internals.training_loader(fitter) is batches and internals.active_datamodule(module) is data
    assert internals.through_batch_hooks(module, [torch.ones(1), torch.ones(1)])[1] == 2
    fitter.test(module, batches, verbose=False)
    assert internals.active_datamodule(module) is None


def test_another_data_module_can_stand_in_for_the_users_loaders():
    given, other = loader(), LightningDataModule()
    other.train_dataloader = lambda: "the other's"
    fitter = trainer(max_steps=1)
    fitter.fit(small(), loader(), given)
    assert internals.validation_loader(fitter) is given
    internals.fit_on(fitter, other)
    assert internals.training_loader(fitter) == "the other's" and fitter.datamodule is other


def test_a_strategy_with_child_processes_is_recognised():
    assert internals.runs_in_child_process(trainer(strategy="ddp_spawn", devices=2))
    assert not internals.runs_in_child_process(trainer(strategy="ddp", devices=2))


def test_a_users_sampler_is_found_within_lightnings():
    sampler = SubsetRandomSampler([3, 1, 2])
    assert internals.sampler_within(DistributedSamplerWrapper(sampler, num_replicas=2, rank=0)) is sampler


def test_the_strategy_overrides_and_reads_what_exists():
    assert all(hasattr(DDPStrategy(), name) for name in ("_configure_launcher", "_ddp_kwargs", "_timeout"))


def test_the_time_limit_is_taken_from_lightnings_timer():
    trainer = Trainer(max_time={"seconds": 0}, **QUIET)
    (timer,) = trainer.callbacks
    assert internals.take_time_limit(trainer) == 0
    timer.on_fit_start(trainer)
    assert not trainer.should_stop
    del timer._check_time_remaining
    timer.on_fit_start(trainer)
    assert trainer.should_stop


def test_hooks_are_still_noted_under_the_name_that_we_speed_up():
    assert "_current_fx_name" in vars(LightningModule())


def test_the_options_that_are_known_without_importing_lightning_are_the_trainers():
    assert set(inspect.signature(Trainer).parameters) <= set(TRAINER_OPTIONS.split())
