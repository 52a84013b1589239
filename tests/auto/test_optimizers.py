"""Who sets the learning rates, and which steps are taken."""

import numpy as np
import torch
from lightning.pytorch import Callback, Trainer

from prospar_lightning import ProSparDataModule, ProSparModule
from tests.helpers import QUIET, surface, sweep, write_csv


class Steps(Callback):
    def __init__(self):
        self.rates, self.stages = [], []

    def on_train_batch_end(self, trainer, module, *_):
        self.rates.append([group["lr"] for group in trainer.optimizers[0].param_groups])
        self.stages.append(list(module.latest))


def fitted(module, table, steps, *callbacks, resume=None):
    seen, names = Steps(), [f"c{i}" for i in range(table.shape[1])]
    trainer = Trainer(max_steps=steps, callbacks=[seen, *callbacks], **QUIET)
    trainer.fit(
        module,
        datamodule=ProSparDataModule(write_csv("train.csv", table, names), batch_size=64),
        ckpt_path=resume,
    )
    return seen


def test_a_subclass_may_bring_its_own_optimizer():
    class WithRMSprop(ProSparModule):
        def configure_optimizers(self):
            optimizer = torch.optim.RMSprop(self.parameters(), 0.02)
            return {
                "optimizer": optimizer,
                "lr_scheduler": torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9),
            }

    module = WithRMSprop(8, 10, recipe="axes")
    seen = fitted(module, surface(600, 0), 150)
    assert seen.rates[0] == [0.02] and seen.rates[-1][0] < 0.01
    assert module.stored.scores["rows"]["c2"]["rmse"] < 0.15


def test_the_rate_scale_reaches_every_part_and_drops_no_member():
    modules = [ProSparModule(recipe="exact+deep", learning_rate_scale=scale) for scale in (1, 0.25)]
    full, slowed = (np.array(fitted(module, surface(50, 0), 12).rates) for module in modules)
    assert (full.max(0) > 0).all()
    np.testing.assert_allclose(slowed, full / 4)
    assert not modules[1].options.given


def test_only_members_with_weight_learn_the_held_out_groups_and_the_run_resumes():
    class DropOne(Callback):
        def on_train_start(self, trainer, module):
            module.model.shares["axes"].weight.zero_()

        def on_train_batch_end(self, trainer, module, *_):
            if module.schedule.is_closing and trainer.global_step == module.schedule.start + 2:
                trainer.save_checkpoint("late.ckpt")

    modules = [ProSparModule(4, 4, recipe="axes+single") for _ in range(2)]
    seen = fitted(modules[0], sweep(600, 0), 60, DropOne())
    assert len(seen.stages) == 60 and 0 < modules[0].schedule.start < 50
    assert {stage.member for stages in seen.stages[modules[0].schedule.start :] for stage in stages} == {
        "single"
    }
    fitted(modules[1], sweep(600, 0), 60, resume="late.ckpt")
    torch.testing.assert_close(*(module.state_dict() for module in modules), rtol=0, atol=0)
