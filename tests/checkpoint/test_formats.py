"""Files of every released format version must keep opening. Never regenerate the fixtures."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback

from prospar_lightning import ProSparError, ProSparRegressor, load
from prospar_lightning.auto.members import kinds
from prospar_lightning.checkpoint.storage import read_checkpoint
from prospar_lightning.data.shards import manifest
from prospar_lightning.data.shards.reader import ShardSet
from tests.helpers import ROOT, shorten_starts, surface, weights, write_csv

FIXTURES = ROOT / "tests/fixtures"


@pytest.mark.parametrize("version", [1, 2, 3])
def test_old_checkpoints_predict_and_resume(prospar, version):
    """test_released_models.py does the same for later formats."""
    folder = FIXTURES / f"checkpoint-v{version}"
    expected = json.loads((folder / "expected.json").read_text())
    mean, std = load(folder / "model.ckpt").predict(expected["x"], return_std=True)
    np.testing.assert_allclose([mean, std], [expected["mean"], expected["std"]], rtol=1e-9)
    shutil.copytree(FIXTURES / f"shards-v{min(version, 2)}", "shards")
    prospar("fit", "--config", folder / "config.yaml", "--ckpt_path", folder / "last.ckpt")
    np.testing.assert_allclose(load("run/model.ckpt").predict(expected["x"]), expected["mean"], atol=0.02)


def assert_as_expected(path, folder, tolerance):
    expected, model = json.loads((folder / "expected.json").read_text()), load(path)
    x = np.array(expected.pop("x"), object)
    mean, std = model.predict(x, return_std=True)
    covariance = model.predict(x, return_cov=True, latent=True)[1][0]
    found = {"mean": mean, "std": std, "upper": model.interval(x, 0.8)[1], "covariance": covariance}
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=0, atol=tolerance * np.abs(values).max())


@pytest.mark.parametrize("name", ["v2-holes", "v2-compressed", "v3-nearest"])
def test_old_models_of_every_sort_predict_as_they_did(name):
    assert_as_expected(FIXTURES / f"checkpoint-{name}/model.ckpt", FIXTURES / f"checkpoint-{name}", 1e-8)


class KeepFirstWeights(Callback):
    def on_train_start(self, trainer, module):
        torch.save({name: value.detach() for name, value in module.named_parameters()}, "first.pt")


@pytest.mark.parametrize("name", ["v2-unfinished", "v3-nearest"])
def test_an_old_unfinished_run_resumes_with_its_weights_and_ends_about_as_well(prospar, name):
    """It follows today's schedule, so it ends within the error bars of the old result, and not on it."""
    folder = FIXTURES / f"checkpoint-{name}"
    shutil.copy(folder / "train.csv", ".")
    resume = ["fit", "--config", folder / "config.yaml", "--ckpt_path", folder / "last.ckpt"]
    prospar(*resume, "--trainer.callbacks+=tests.checkpoint.test_formats.KeepFirstWeights")
    saved = read_checkpoint(folder / "last.ckpt")["state_dict"]
    for key, value in torch.load("first.pt").items():
        torch.testing.assert_close(value, saved[key], rtol=0, atol=0)

    expected = json.loads((folder / "expected.json").read_text())
    mean, std = load("run/model.ckpt").predict(np.array(expected["x"], object), return_std=True)
    assert (np.abs(mean - expected["mean"]) < np.array(expected["std"]) / 2).all()
    np.testing.assert_allclose(np.log(std), np.log(expected["std"]), atol=0.3)


@pytest.mark.parametrize("version", range(1, manifest.FORMAT_VERSION + 1))
def test_old_shards_open_whole(version):
    shards = ShardSet(str(FIXTURES / f"shards-v{version}"))
    parts = [shards.rows(split, [0, 1, 2]) for split in ("train", "val", "test")]
    found, expected = np.vstack([rows.read(0, len(rows)) for rows in parts]), surface(200, 0)
    np.testing.assert_allclose(found[found[:, 0].argsort()], expected[expected[:, 0].argsort()], rtol=1e-14)


def test_a_run_folder_holds_no_training_rows(trained):
    rows = np.loadtxt(trained / "train.csv", delimiter=",", skiprows=1)
    assert not any(len(rows) * 0.9 in value.shape for value in weights(trained / "run/model.ckpt").values())
    content = (trained / "run/checkpoints/last.ckpt").read_bytes()
    assert not any(value.tobytes() in content for value in rows[:200].ravel())


@pytest.mark.parametrize("name", kinds.recipes())
def test_every_recipe_fits_and_is_saved_with_its_rows_only_if_it_says_so(name, monkeypatch):
    shorten_starts(monkeypatch)
    rows, recipe = surface(150, 0), kinds.recipes()[name]
    estimator = ProSparRegressor(recipe=name, max_steps=4, store_rows=recipe.stores_rows, screen_rows=False)
    estimator.fit(rows[:, :2], rows[:, 2]).save("model.ckpt")
    np.testing.assert_array_equal(load("model.ckpt").predict(rows[:, :2]), estimator.predict(rows[:, :2]))

    def holds_the_targets(values):
        """They may have been shifted and scaled, so the gaps between them are compared."""
        values, targets = np.unique(values), np.sort(rows[:, 2])
        return len(values) == len(targets) and np.corrcoef(np.diff(values), np.diff(targets))[0, 1] > 0.999

    tensors = [value.double().numpy() for value in weights("model.ckpt").values()]
    columns = [value[:, i] for value in tensors if value.ndim > 1 for i in range(value.shape[1])]
    found = any(holds_the_targets(values[np.abs(values) < 1e6]) for values in tensors + columns)
    assert found == recipe.stores_rows


class Trap:
    def __reduce__(self):
        return os.mkdir, ("sprung",)


def test_bad_checkpoints_are_refused(trained):
    good = (trained / "run/model.ckpt").read_bytes()
    saved = torch.load(trained / "run/model.ckpt", weights_only=True)
    spot = good.index(saved["state_dict"]["model.members.axes.gp.experts.q_mean"].numpy().tobytes())
    Path("cut.ckpt").write_bytes(good[:-100])
    Path("flipped.ckpt").write_bytes(good[:spot] + bytes([good[spot] ^ 1]) + good[spot + 1 :])
    torch.save({"state_dict": {}}, "foreign.ckpt")
    torch.save(saved | {"more": Trap()}, "trap.ckpt")
    torch.save(saved | {"state_dict": {}}, "hollow.ckpt")
    torch.save(saved | {"prospar": {"format_version": 99}}, "newer.ckpt")
    for name in ["missing.ckpt", *map(str, Path().glob("*.ckpt"))]:
        with pytest.raises(ProSparError, match=name + (".*Upgrade" if name == "newer.ckpt" else "")):
            load(name)
    assert not Path("sprung").exists()


def test_shards_are_of_version_3_only_if_they_need_its_fields(prospar):
    shards = ShardSet(str(FIXTURES / "shards-v3"))
    columns, rows = shards.manifest.columns, shards.rows("train", [0, 1, 2, 3]).read(0, 100)
    assert (columns.weight, columns.ranges, columns.periods) == ("w", {"drag": [0, None]}, {"angle": [2]})
    np.testing.assert_array_equal(rows[:, 3], 1 + (rows[:, 1] > 0))
    prospar("shard", write_csv("t.csv", surface(50, 0)), "--output=plain")
    written, old = (
        json.loads((Path(name) / "manifest.json").read_text()) for name in ("plain", FIXTURES / "shards-v2")
    )
    assert written["format_version"] == 2 and written["columns"].keys() == old["columns"].keys()
