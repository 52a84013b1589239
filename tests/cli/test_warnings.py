"""What the commands and `load` say about predictions that deserve less trust."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

from prospar_lightning import ProSparDataModule, ProSparModule, ProSparRegressor, load
from tests.helpers import QUIET, ROOT, surface, write_csv

RELEASE = ROOT / "tests/fixtures/release-0.3"


@pytest.mark.parametrize("trainer", [[], ["--trainer.devices=1"]])
def test_predict_counts_and_marks_rows_in_a_hole(prospar, trainer):
    write_csv("new.csv", [[0.1, 0.2], [0.5, 0.5], [0.9, 0.85]], ["a", "b"])
    command = [
        "predict",
        "--ckpt_path",
        RELEASE / "nearest-hole/model.ckpt",
        "--data.predict=new.csv",
        *trainer,
    ]
    said = prospar(*command)
    assert "1 of 3 rows lie far from the training data" in said and "--far true" in said
    assert list(pd.read_csv("predictions.csv")) == ["mean", "std", "lower", "upper"]
    prospar(*command, "--far=true")
    assert pd.read_csv("predictions.csv")["far"].tolist() == [0, 1, 0]


def test_predict_says_so_if_no_row_is_far(prospar):
    write_csv("new.csv", [[0.1, 0.2]], ["a", "b"])
    said = prospar("predict", "--ckpt_path", RELEASE / "exact/model.ckpt", "--data.predict=new.csv")
    assert "No row lies outside the training range, or far" in said


def test_far_cells_are_marked_on_a_grid(prospar):
    axes = {"a": [0.1, 0.5, 0.9], "b": [0.1, 0.5, 0.9]}
    grid = xarray.Dataset({"y": (("a", "b"), np.full((3, 3), np.nan))}, axes)
    grid.to_netcdf("grid.nc")
    checkpoint, middle = RELEASE / "nearest-hole/model.ckpt", np.diag([0, 1, 0])
    prospar("predict", "--ckpt_path", checkpoint, "--data.predict=grid.nc", "--output=map.nc", "--far=true")
    np.testing.assert_array_equal(xarray.load_dataset("map.nc")["far"], middle)
    np.testing.assert_array_equal(load(checkpoint).is_far(grid), middle)


def test_an_unfinished_checkpoint_gets_a_warning_everywhere(prospar):
    checkpoint, table = RELEASE / "unfinished/last.ckpt", RELEASE / "unfinished/train.csv"
    with pytest.warns(UserWarning, match="last.ckpt was saved before its fit had finished"):
        load(checkpoint)
    for command in (["predict", "--data.predict", table], ["test", "--data.test", table]):
        assert prospar(*command, "--ckpt_path", checkpoint).count("before its fit had finished") == 1


def test_the_best_checkpoint_of_a_callback_is_unfinished_and_the_final_one_is_not():
    best = ModelCheckpoint(".", monitor="val/rmse")
    trainer = Trainer(**QUIET | {"enable_checkpointing": True}, max_steps=20, callbacks=[best])
    data = ProSparDataModule(write_csv("train.csv", surface(300, 0)))
    trainer.fit(ProSparModule(4, 4, recipe="axes"), datamodule=data)
    trainer.save_checkpoint("final.ckpt")
    with pytest.warns(UserWarning, match="error bars are not calibrated"):
        load(best.best_model_path)
    with warnings.catch_warnings(action="error"):
        load("final.ckpt")


@pytest.mark.parametrize("options", [{"calibrate": False}, {"holdout": 0}])
def test_a_model_that_was_never_calibrated_gets_a_warning(options):
    rows = surface(100, 0)
    ProSparRegressor(4, 4, max_steps=5, **options).fit(rows[:, :2], rows[:, 2]).save("model.ckpt")
    with pytest.warns(UserWarning, match="never checked against held-out rows"):
        load("model.ckpt")


@pytest.mark.parametrize(
    "path", sorted(RELEASE.parent.rglob("model.ckpt")), ids=lambda path: path.parent.name
)
def test_finished_models_of_every_release_get_no_warning(path):
    with warnings.catch_warnings(action="error"):
        load(path)
