"""With `ElboModule`, the Trainer's settings mean what Lightning's documentation says."""

import csv
import sys
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Callback, callbacks
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.tuner import Tuner
from torch.optim import lr_scheduler
from torch.testing import assert_close

from prospar_lightning import ElboModule, ProSparDataModule, ProSparGP
from tests.training.plain import BATCH, QUIET, ROWS, loader, rows, small, trainer

EPOCH = ROWS // BATCH


@pytest.fixture(params=["loaders", "datamodule"])
def data(request):
    """The arguments of `Trainer.fit` for six batches an epoch, and some validation rows."""
    if request.param == "loaders":
        return lambda: {"train_dataloaders": loader(), "val_dataloaders": loader(30, seed=1)}
    return lambda: {"datamodule": ProSparDataModule(rows(), val=rows(30, seed=1), batch_size=BATCH)}


class Record(Callback):
    def __init__(self):
        self.batches, self.rates, self.validated_at = [], [], []

    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        self.batches.append(float(batch[1].sum()))
        self.rates.append(trainer.optimizers[0].param_groups[0]["lr"])

    def on_validation_end(self, trainer, module):
        self.validated_at.append(len(self.batches))


def fit(data, module=None, also=(), resume=None, **settings):
    record = Record()
    fitter = trainer(callbacks=[record, *also], **settings)
    fitter.fit(module or small(), **data(), ckpt_path=resume)
    return fitter, record


# The settings, and then the optimiser's steps, the batches, and the batches after which it validates.
SETTINGS = [
    ({"max_epochs": 2}, 12, 12, [6, 12]),
    ({"max_steps": 8}, 8, 8, [6]),
    ({"max_epochs": 2, "limit_train_batches": 2}, 4, 4, [2, 4]),
    ({"max_epochs": 1, "limit_train_batches": 0.5, "limit_val_batches": 0}, 3, 3, []),
    ({"max_epochs": 2, "accumulate_grad_batches": 4}, 4, 12, [6, 12]),
    ({"max_epochs": 3, "check_val_every_n_epoch": 2}, 18, 18, [12]),
    ({"max_epochs": 1, "val_check_interval": 0.5, "num_sanity_val_steps": 1}, 6, 6, [0, 3, 6]),
    ({"max_steps": 9, "val_check_interval": 4, "check_val_every_n_epoch": None}, 9, 9, [4, 8]),
    ({"fast_dev_run": True}, 1, 1, [1]),
    (
        {
            "max_epochs": -1,
            "max_time": {"seconds": 0},
            "min_steps": 3,
            "min_epochs": 0,
            "limit_val_batches": 0,
        },
        3,
        3,
        [],
    ),
    ({"max_steps": 2, "precision": "64-true", "gradient_clip_val": 0.1, "detect_anomaly": True}, 2, 2, []),
]


@pytest.mark.parametrize(("settings", "steps", "batches", "validated_at"), SETTINGS, ids=str)
def test_limits_and_validation(data, settings, steps, batches, validated_at):
    fitter, record = fit(data, **settings)
    assert (fitter.global_step, len(record.batches), record.validated_at) == (steps, batches, validated_at)


def test_a_gradient_accumulation_scheduler_leaves_the_epochs_alone(data):
    fitter, record = fit(data, also=[callbacks.GradientAccumulationScheduler({1: 3})], max_epochs=2)
    assert (fitter.global_step, len(record.batches)) == (8, 12)


def test_overfit_batches_repeats_the_same_batches(data):
    _, record = fit(data, overfit_batches=2, max_epochs=3)
    assert record.batches == record.batches[:2] * 3


def test_reloading_the_loaders_goes_on_with_the_stream(data):
    assert (
        fit(data, max_epochs=3, reload_dataloaders_every_n_epochs=1)[1].batches
        == fit(data, max_epochs=3)[1].batches
    )


def test_the_default_learning_rate_follows_the_trainers_limit(data):
    _, record = fit(data, max_epochs=4)
    assert max(record.rates) == 0.08 and record.rates[0] < 0.03 and record.rates[-1] < 0.01


class OneCycle(ElboModule):
    def configure_optimizers(self):
        optimizer = torch.optim.AdamW(self.parameters())
        scheduler = lr_scheduler.OneCycleLR(optimizer, 0.1, self.trainer.estimated_stepping_batches)
        return [optimizer], [{"scheduler": scheduler, "interval": "step"}]


class OnPlateau(ElboModule):
    def configure_optimizers(self):
        optimizer = torch.optim.SGD(self.parameters(), 1e-7)
        scheduler = lr_scheduler.ReduceLROnPlateau(optimizer, patience=0, threshold=0.5, eps=0)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "monitor": "val/rmse"}}


class Lbfgs(ElboModule):
    def configure_optimizers(self):
        return torch.optim.LBFGS(self.parameters(), max_iter=5, line_search_fn="strong_wolfe")


def test_a_users_optimisers_and_schedulers(data):
    rates = fit(data, OneCycle(ProSparGP(2, 4, 5)), max_epochs=3)[1].rates
    assert max(rates) == pytest.approx(0.1, rel=0.05) and rates[-1] < 1e-5
    assert fit(data, OnPlateau(ProSparGP(2, 4, 5)), max_epochs=3)[1].rates[-1] == pytest.approx(1e-8)
    first, last = (fit(data, Lbfgs(ProSparGP(2, 4, 5)), max_steps=steps)[0] for steps in (1, 7))
    assert last.callback_metrics["train/elbo"] > first.callback_metrics["train/elbo"] + 0.3


@pytest.mark.parametrize("module_class", [ElboModule, OneCycle])
def test_a_resumed_run_ends_with_the_same_weights(data, module_class):
    whole, resumed = (module_class(ProSparGP(2, 4, 5)) for _ in range(2))
    saver = callbacks.ModelCheckpoint(".", "{epoch}", save_top_k=-1)
    fit(data, whole, [saver], max_epochs=3, enable_checkpointing=True)
    fit(data, resumed, resume="epoch=0.ckpt", max_epochs=3)
    assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("monitor", ["train/elbo", "train/loss", "val/nlpd"])
def test_early_stopping(data, monitor):
    stopping = callbacks.EarlyStopping(monitor, min_delta=100, patience=1)
    assert fit(data, also=[stopping], max_epochs=9)[0].global_step == 2 * EPOCH


def test_the_best_checkpoint_can_be_tested(data):
    best = callbacks.ModelCheckpoint(".", monitor="val/rmse")
    fitter, _ = fit(data, also=[best], max_epochs=3, enable_checkpointing=True)
    (scores,) = fitter.test(dataloaders=loader(30, seed=1), ckpt_path="best", verbose=False)
    assert scores["test/rmse"] == pytest.approx(best.best_model_score.item(), rel=1e-5)


class Noise(Callback):
    def __init__(self):
        self.values = []

    def on_train_batch_end(self, trainer, module, *_):
        self.values.append(module.gp.log_noise.item())


def test_weight_averaging_averages(data):
    module, noise = small(), Noise()
    fit(data, module, [noise, callbacks.WeightAveraging()], max_epochs=2)
    assert module.gp.log_noise.item() == pytest.approx(sum(noise.values) / len(noise.values))
    assert module(rows(5)[0])[0].isfinite().all()


def test_stochastic_weight_averaging_averages(data):
    module, noise = small(), Noise()
    fit(data, module, [noise, callbacks.StochasticWeightAveraging(0.05, 2, 1)], max_epochs=4)
    # It averages the weights at the starts of the last three epochs.
    assert module.gp.log_noise.item() == pytest.approx(sum(noise.values[EPOCH - 1 : -1 : EPOCH]) / 3)


def test_loggers_and_monitors(data):
    also = [callbacks.LearningRateMonitor(), callbacks.ModelSummary(), callbacks.TQDMProgressBar()]
    logger = CSVLogger(".")
    fit(data, also=also, max_epochs=1, logger=logger, log_every_n_steps=2, enable_progress_bar=True)
    table = list(csv.DictReader((Path(logger.log_dir) / "metrics.csv").read_text().splitlines()))
    assert sum(bool(line["train/elbo"]) for line in table) == 3
    assert {"train/loss", "train/kl", "val/crps", "val/coverage", "lr-Adam"} <= set(table[0])


def test_the_tuner():
    module, data = small(), ProSparDataModule(rows())
    tuner = Tuner(trainer(max_steps=30))
    assert tuner.scale_batch_size(module, datamodule=data, init_val=16, max_trials=2) == data.batch_size >= 32
    finder = tuner.lr_find(module, datamodule=data, min_lr=1e-3, num_training=20)
    assert module.learning_rate == finder.suggestion() != 0.08
    tuner._trainer.fit(module, datamodule=data)
    assert tuner._trainer.callback_metrics["val/rmse"] < rows()[1].std()


class Data(ProSparDataModule):
    def __init__(self):
        super().__init__(rows(), batch_size=BATCH)


def test_a_plain_lightning_cli_with_an_optimiser(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["train.py"])
    config = {
        "model": {
            "gp": {
                "class_path": "prospar_lightning.ProSparGP",
                "init_args": {"num_inputs": 2, "num_experts": 4},
            }
        },
        "optimizer": {"class_path": "torch.optim.RMSprop", "init_args": {"lr": 0.02}},
        "lr_scheduler": {
            "class_path": "torch.optim.lr_scheduler.CosineAnnealingLR",
            "init_args": {"T_max": 2},
        },
        "trainer": QUIET | {"max_epochs": 2},
    }
    cli = LightningCLI(
        ElboModule, Data, args={"fit": config, "subcommand": "fit"}, seed_everything_default=False
    )
    (optimizer,) = cli.trainer.optimizers
    assert isinstance(optimizer, torch.optim.RMSprop) and optimizer.param_groups[0]["lr"] < 1e-9
    assert len(optimizer.state) == len(list(cli.model.parameters()))
    cli.trainer.save_checkpoint("model.ckpt")
    assert_close(ElboModule.load_from_checkpoint("model.ckpt").state_dict(), cli.model.state_dict())
