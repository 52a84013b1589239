"""What a fit does when its steps are over."""

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback, Trainer

from prospar_lightning import ProSparDataModule, ProSparModule, load
from tests.helpers import NOISE, QUIET, shorten_model_selection, surface, truth, write_csv


class Spoil(Callback):
    """Changes the experts just before the last step."""

    def __init__(self, change):
        self.change = change

    def on_train_batch_end(self, trainer, module, *_):
        if trainer.global_step == trainer.max_steps - 1:
            with torch.no_grad():
                self.change(module.model.members["axes"].gp)


def spoiled(change, steps=150, **options):
    data = ProSparDataModule(write_csv("train.csv", surface(2000, 0)), batch_size=128, holdout=600)
    trainer = Trainer(max_steps=steps, callbacks=[Spoil(change)], **QUIET)
    trainer.fit(ProSparModule(8, 12, recipe="axes", **options), datamodule=data)
    trainer.save_checkpoint("model.ckpt")
    return load("model.ckpt")


@pytest.mark.parametrize("keep_best", [True, False])
def test_the_best_weights_come_back(keep_best, monkeypatch):
    shorten_model_selection(monkeypatch, 1)  # So a run of this length has two rounds.
    model, rows = spoiled(lambda gp: gp.experts.q_mean.neg_(), 500, keep_best=keep_best), surface(1000, 1)
    error = np.sqrt(np.mean((model.predict(rows[:, :2]) - truth(rows)) ** 2))
    assert error < 2 * NOISE if keep_best else error > 10 * NOISE


@pytest.mark.parametrize("calibrate", [True, False])
def test_calibration_mends_error_bars_that_are_far_too_wide(calibrate):
    model = spoiled(lambda gp: gp.log_noise.add_(3), calibrate=calibrate, keep_best=False)
    rows = surface(4000, 1)
    mean, std = model.predict(rows[:, :2], return_std=True)
    covered = np.mean(np.abs(rows[:, 2] - mean) < 1.96 * std)
    assert 0.91 < covered < 0.98 if calibrate else covered > 0.995
