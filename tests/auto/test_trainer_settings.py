"""With `ProSparModule` too, the Trainer's settings mean what Lightning's documentation says."""

import sys

import numpy as np
import pytest
import torch
from lightning.pytorch import LightningDataModule, callbacks
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.tuner import Tuner
from torch.optim import lr_scheduler
from torch.utils.data import DataLoader, IterableDataset

from prospar_lightning import ProSparDataModule, ProSparError, ProSparModule, load
from prospar_lightning.data.options import DataOptions
from tests.helpers import SMALL, surface, write_csv
from tests.training.plain import BATCH, QUIET, loader, rows, trainer
from tests.training.test_trainer import SETTINGS, Data, data, fit  # noqa: F401 (`data` is a fixture.)

OPTIONS = {"num_experts": 4, "num_inducing": 5, "recipe": "axes", "screen_rows": False}


def small(kind=ProSparModule, **options):
    return kind(**OPTIONS | options)


@pytest.mark.parametrize(
    ("settings", "steps", "batches", "validated_at"),
    [case for case in SETTINGS if "max_time" not in case[0]],
    ids=str,
)
def test_limits_and_validation(data, settings, steps, batches, validated_at):  # noqa: F811
    module = small()
    fitter, record = fit(data, module, **settings)
    assert (fitter.global_step, len(record.batches), record.validated_at) == (steps, batches, validated_at)
    assert module.schedule.finished and module.schedule.stop == steps


def table():
    return {"datamodule": ProSparDataModule(rows(), val=rows(30, seed=1), batch_size=BATCH)}


def test_the_learning_rate_falls_to_the_end_under_a_gradient_accumulation_scheduler():
    fitter, record = fit(table, small(), [callbacks.GradientAccumulationScheduler({1: 3})], max_epochs=8)
    assert (fitter.global_step, len(record.batches)) == (20, 48)
    assert 0 < record.rates[-1] < max(record.rates) / 8


def test_overfit_batches_repeats_the_same_batches():
    _, record = fit(table, small(), overfit_batches=2, max_epochs=3)
    assert record.batches == record.batches[:2] * 3


def test_min_steps_lengthens_a_run_that_would_end_sooner():
    assert fit(table, small(effort=0.01), max_epochs=-1, limit_val_batches=0)[0].global_step == 60
    fitter, record = fit(table, small(effort=0.01), max_epochs=-1, min_steps=90, limit_val_batches=0)
    assert fitter.global_step == 90 and min(record.rates[1:]) > 0


@pytest.mark.parametrize("monitor", ["train/elbo", "train/loss", "val/nlpd"])
def test_early_stopping_leaves_a_finished_model(monitor):
    module = small()
    fitter, _ = fit(
        table, module, [callbacks.EarlyStopping(monitor, min_delta=100, patience=1)], max_epochs=9
    )
    assert fitter.global_step == 12 and module.schedule.finished and module.model.shares["axes"].is_calibrated


def test_a_network_that_is_stopped_early_still_gets_its_experts():
    module = ProSparModule(recipe="deep", screen_rows=False)
    fit(table, module, [callbacks.EarlyStopping("train/loss", min_delta=100, patience=0)], max_epochs=50)
    assert module.model.members["deep"].gp.is_initialized and module(rows(5)[0])[1].isfinite().all()


class OneCycle(ProSparModule):
    def configure_optimizers(self):
        optimizer = torch.optim.AdamW(self.parameters())
        scheduler = lr_scheduler.OneCycleLR(optimizer, 0.1, self.trainer.estimated_stepping_batches)
        return [optimizer], [{"scheduler": scheduler, "interval": "step"}]


class OnPlateau(ProSparModule):
    def configure_optimizers(self):
        optimizer = torch.optim.SGD(self.parameters(), 1e-7)
        scheduler = lr_scheduler.ReduceLROnPlateau(optimizer, patience=0, threshold=0.5, eps=0)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "monitor": "val/rmse"}}


def test_a_users_schedulers_know_the_length_of_the_run_and_find_their_metric():
    rates = fit(table, small(OneCycle, effort=0.01), max_epochs=-1, limit_val_batches=0)[1].rates
    assert max(rates) == pytest.approx(0.1, rel=0.05) and rates[-1] < 1e-5
    assert fit(table, small(OnPlateau), max_epochs=3)[1].rates[-1] == pytest.approx(1e-8)


OPTIMIZER = {"class_path": "torch.optim.RMSprop", "init_args": {"lr": 0.02}}


def test_a_plain_lightning_cli_with_an_optimiser(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["train.py"])
    config = {"model": OPTIONS, "optimizer": OPTIMIZER, "trainer": QUIET | {"max_epochs": 2}}
    cli = LightningCLI(
        ProSparModule, Data, args={"fit": config, "subcommand": "fit"}, seed_everything_default=False
    )
    (optimizer,) = cli.trainer.optimizers
    assert isinstance(optimizer, torch.optim.RMSprop)
    assert len(optimizer.state) == len(list(cli.model.parameters())) > 5


def test_prospar_fit_takes_an_optimiser_and_validates_when_it_is_told_to(prospar):
    write_csv("t.csv", surface(300, 0))
    options = ["--optimizer=torch.optim.RMSprop", "--optimizer.lr=0.02", "--trainer.max_epochs=3"]
    stopping = "{class_path: EarlyStopping, init_args: {monitor: val/rmse, min_delta: 9, patience: 1}}"
    watch = f"--trainer.callbacks+={stopping}"
    prospar("fit", "--data.train=t.csv", *SMALL, *options, watch, "--trainer.check_val_every_n_epoch=1")
    saved = torch.load("runs/t/checkpoints/last.ckpt")
    assert saved["global_step"] == 8 and "square_avg" in saved["optimizer_states"][0]["state"][0]


@pytest.mark.parametrize("averaging", [callbacks.WeightAveraging(), callbacks.StochasticWeightAveraging(0.1)])
def test_weight_averaging_is_left_out_with_a_warning(averaging):
    with pytest.warns(UserWarning, match=f"ignores {type(averaging).__name__}"):
        assert fit(table, small(), [averaging], max_epochs=2)[0].global_step == 12


def test_the_tuner_scales_the_batch():
    module, given = small(), ProSparDataModule(rows())
    fitter = trainer(max_steps=30)
    size = Tuner(fitter).scale_batch_size(module, datamodule=given, init_val=16, max_trials=2)
    fitter.fit(module, datamodule=given)
    assert size == module.schedule.batch_size >= 32 and fitter.global_step == 30 and module.schedule.finished


class Own(LightningDataModule):
    def train_dataloader(self):
        return loader(200)

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return batch[0], batch[1] + 10


def test_it_takes_another_data_module_and_predicts_for_any_loader():
    module, fitter, (x, y) = ProSparModule(), trainer(max_epochs=-1), rows(30, seed=1)
    fitter.fit(module, datamodule=Own())
    with torch.no_grad():
        mean, variance = module(x)
    assert (mean - 10 - y).square().mean().sqrt() < 0.3 * y.std()
    fitter.save_checkpoint("model.ckpt")
    np.testing.assert_allclose(
        [mean, variance.sqrt()], load("model.ckpt").predict(x, return_std=True), rtol=1e-6
    )
    (prediction,) = fitter.predict(module, DataLoader(x, batch_size=30))
    torch.testing.assert_close(prediction.mean, mean)
    (scores,) = fitter.test(module, loader(30, seed=1), verbose=False)
    assert scores["test/rmse"] == pytest.approx(float((mean - y).square().mean().sqrt()), rel=1e-5)


class Endless(IterableDataset):
    def __iter__(self):
        while True:
            yield rows()


@pytest.mark.parametrize(
    ("given", "message"),
    [(DataLoader(Endless(), batch_size=None), "has no length.*ElboModule"), ([{"x": 1}], r"pair \(x, y\)")],
)
def test_a_loader_that_cannot_be_read_is_refused(monkeypatch, given, message):
    monkeypatch.setattr(DataOptions, "max_memory_mb", 0.01)
    with pytest.raises(ProSparError, match=message):
        trainer(max_steps=1).fit(small(), given)
