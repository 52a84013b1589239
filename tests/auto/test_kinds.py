"""Everything works with every kind of model that the default can produce."""

import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback, Trainer

from prospar_lightning import ProSparDataModule, ProSparError, ProSparModule, ProSparRegressor, load
from prospar_lightning.auto.steps import StageOptimizer
from tests.helpers import (
    NOISE,
    assert_same_weights,
    exports,
    run_process,
    shorten_starts,
    sweep,
    truth,
    write_csv,
)

NAMES = ["speed", "angle", "depth", "drag", "sd"]
KINDS = ["exact", "deep", "exact+curved+axes"]
STEPS = 260
X = sweep(40, 9, sites=40)[:, :3]


def table(rows, seed):
    """Grouped, with a few rows that are known to be very noisy."""
    values, rng = sweep(rows, seed), np.random.default_rng(seed)
    noise = np.where(rng.random(len(values)) < 0.1, 2, 0.01)
    values[:, 3] += noise * rng.standard_normal(len(values))
    return np.column_stack([values, noise])


def rmse(model, x):
    return np.sqrt(np.mean((model.predict(x) - truth(x) - x[:, 2] / 2) ** 2))


def options(kind, folder):
    return [f"--data.train={folder}/shards", f"--model.recipe={kind}", f"--trainer.max_steps={STEPS}"]


@pytest.fixture(scope="module", params=KINDS)
def fitted(request, tmp_path_factory):
    from prospar_lightning.cli import main

    folder = tmp_path_factory.mktemp("kind")
    main.run(
        [
            "shard",
            write_csv(folder / "t.csv", table(600, 0), NAMES),
            "--noise_std=sd",
            f"--output={folder}/shards",
        ]
    )
    main.run(["fit", *options(request.param, folder), f"--trainer.default_root_dir={folder}/run"])
    return request.param, folder


def everyone_speaks(folder):
    """The fitted blend with every member given weight, whatever it earned."""
    checkpoint = torch.load(folder / "run/checkpoints/last.ckpt")
    for key, value in checkpoint["state_dict"].items():
        if re.fullmatch(r"model\.shares\.\w+\.weight", key):
            value.fill_(1)
    torch.save(checkpoint, "all.ckpt")
    return load("all.ckpt")


def test_known_noise_is_discounted(fitted):
    _, folder = fitted
    assert rmse(load(folder / "run/model.ckpt"), table(600, 0)[:, :3]) < 1.5 * NOISE


def test_the_finished_file_lacks_members_without_weight(fitted):
    _, folder = fitted
    checkpoint = torch.load(folder / "run/model.ckpt")
    stored = {key.split(".")[2] for key in checkpoint["state_dict"] if key.startswith("model.members.")}
    assert stored == set(load(folder / "run/checkpoints/last.ckpt").posterior.model.weights())


def test_resuming_is_exact(prospar, monkeypatch, fitted):
    kind, folder = fitted
    original = StageOptimizer.set_learning_rates
    deaths = [217, 117] if kind != "exact" else [0]

    def die_now_and_then(optimizer, schedule, step):
        if deaths[-1:] == [step]:
            deaths.pop()
            raise SystemError
        original(optimizer, schedule, step)

    monkeypatch.setattr(StageOptimizer, "set_learning_rates", die_now_and_then)
    command = ["fit", *options(kind, folder), "--trainer.default_root_dir=parts", "--ckpt_path=last"]
    for _ in list(deaths):
        with pytest.raises(SystemError):
            prospar(*command)
    prospar(*command)
    assert_same_weights(folder / "run/model.ckpt", "parts/model.ckpt")


def test_a_warm_start_learns_new_sites(prospar, monkeypatch, fitted):
    shorten_starts(monkeypatch)
    _, folder = fitted
    new = table(300, 1) + [600, 0, 0, 0, 0]
    new[:, 3] += truth(new) - truth(new - [600, 0, 0, 0, 0])
    write_csv("both.csv", np.vstack([table(600, 0), new]), NAMES)
    everyone_speaks(folder)
    prospar("fit", "--data.train=both.csv", "--model.warm_start=all.ckpt", f"--trainer.max_steps={STEPS}")
    assert rmse(load("runs/both/model.ckpt"), new[:, :3]) < min(
        2 * NOISE, rmse(load("all.ckpt"), new[:, :3]) / 2
    )


def test_gradients_match_finite_differences(fitted):
    model = everyone_speaks(fitted[1]).smooth()
    gradients = np.array(model.gradient(X))
    for column, step in enumerate(np.diag([1e-2, 1e-5, 1e-5])):
        above, below = (np.array(model.predict(X + sign * step, True)) for sign in (1, -1))
        slopes = (above - below) / (2 * step.sum())
        np.testing.assert_allclose(gradients[:, :, column], slopes, rtol=1e-3, atol=1e-8 / step.sum())


def test_it_is_a_gaussian_process_and_draws_follow_it(fitted):
    model, x = everyone_speaks(fitted[1]), np.vstack([X[:6], X[0] + [3, 0.01, 0], [7000, 0, 0]])
    mean, covariance = model.predict(x, return_cov=True, latent=True)
    _, std = model.predict(x, return_std=True, latent=True)
    np.testing.assert_allclose(covariance.diagonal(), std**2)
    assert np.linalg.eigvalsh(covariance / np.outer(std, std)).min() > -1e-9
    np.testing.assert_allclose(
        model.predict(x[:3], return_cov=True, latent=True)[1], covariance[:3, :3], atol=1e-9
    )
    z = (model.sample(x, 40_000, seed=0, latent=True) - mean) / std
    np.testing.assert_allclose(z.T @ z / len(z), covariance / np.outer(std, std), atol=0.03)


EXPORT_USER = """
import json, sys, torch
sys.modules["prospar_lightning"] = sys.modules["numba"] = None
program, x = torch.export.load("model.pt2").module(), torch.tensor(json.loads(sys.argv[1]),
dtype=torch.float64)
print(json.dumps([[part.tolist() for part in program(rows)] for rows in (x[:1], x)]))
"""


@exports
@pytest.mark.usefixtures("coarse_searches")
def test_export_and_report(prospar, fitted):
    _, folder = fitted
    expected = np.array(everyone_speaks(folder).predict(X, return_std=True))
    prospar("export", "--ckpt_path=all.ckpt", "--output=model.pt2")
    one, some = json.loads(run_process(sys.executable, "-c", EXPORT_USER, json.dumps(X.tolist())))
    np.testing.assert_allclose(np.hstack([one, some]), np.hstack([expected[:, :1], expected]), rtol=1e-6)
    prospar("report", "--ckpt_path=all.ckpt", f"--data.test={folder}/shards")
    assert Path("report.html").read_text().count("<img") == 6
    assert "Scores on the training rows" in Path("report.html").read_text()
    assert "TRAINING rows" in prospar("test", "--ckpt_path=all.ckpt", f"--data.test={folder}/shards")


class StopEarly(Callback):
    def on_train_batch_end(self, trainer, *_):
        trainer.should_stop = trainer.global_step >= 60


def test_a_run_cut_short_in_its_network_is_still_calibrated():
    rows = sweep(2000, 0, sites=2000)
    data = ProSparDataModule(write_csv("t.csv", rows[:1000], NAMES[:4]))
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = Trainer(max_steps=5000, callbacks=[StopEarly()], enable_model_summary=False, **quiet)
    trainer.fit(ProSparModule(recipe="deep"), datamodule=data)
    trainer.save_checkpoint("model.ckpt")
    lower, upper = load("model.ckpt").interval(rows[1000:, :3])
    assert trainer.global_step == 60 and np.mean((lower < rows[1000:, 3]) & (rows[1000:, 3] < upper)) > 0.88


def test_rows_are_stored_only_where_that_is_allowed(prospar):
    rows = sweep(60, 0, sites=60)
    said = prospar("fit", "--data.train", write_csv("t.csv", rows, NAMES[:4]))
    assert "holds training rows" in said and "left out in turn" in said
    assert len(torch.load("runs/t/model.ckpt")["state_dict"]["model.members.exact.x"]) == 60
    assert "LEARNED" in prospar("validate", "--ckpt_path=runs/t/model.ckpt", "--config=runs/t/config.yaml")
    with pytest.raises(ProSparError, match="stores training rows"):
        prospar(
            "fit", "--data.train=t.csv", "--model.warm_start=runs/t/model.ckpt", "--model.store_rows=false"
        )
    with pytest.raises(ProSparError, match="stores its rows"):
        ProSparModule(recipe="deep+exact", store_rows=False)
    grouped = sweep(200, 0)
    model = ProSparRegressor(store_rows=False, max_steps=10).fit(grouped[:, :3], grouped[:, 3]).model_
    assert "exact" not in model.description.members and model.description.support.always_new
    assert not model.posterior.model.support.sites.numel()


@pytest.mark.parametrize("latent", [False, True])
def test_a_single_row_gets_what_it_would_among_many(fitted, latent):
    model, seen = everyone_speaks(fitted[1]), table(600, 0)[:3, :3]
    x = np.vstack([X[:5], seen, X[:2] * [1.3, 2, -1], [[1e12, 0, 0]]])
    for each in (model, model.smooth(), model.smooth(x[0])):
        alone = [np.ravel(each.predict(row, True, latent=latent)) for row in x]
        np.testing.assert_allclose(np.transpose(alone), each.predict(x, True, latent=latent), rtol=1e-7)
