import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer
from scipy.stats import norm
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from prospar_lightning import ProSparDataModule, ProSparError, ProSparModule, load
from prospar_lightning.auto.steps import StageOptimizer
from tests.helpers import (
    NOISE,
    PROSPAR,
    SMALL,
    Precisions,
    assert_same_weights,
    surface,
    truth,
    wait_for,
    weights,
    write_csv,
)


def fit(prospar, folder, *options, train="train.csv"):
    return prospar("fit", "--data.train", train, "--trainer.default_root_dir", folder, *SMALL, *options)


def rmse(model, rows):
    return np.sqrt(np.mean((model.predict(rows[:, :2]) - truth(rows)) ** 2))


def test_the_fit_is_accurate_and_calibrated(trained):
    model, rows = load(trained / "run/model.ckpt"), surface(5000, 2)
    lower, upper = model.interval(rows[:, :2])
    assert rmse(model, rows) < NOISE / 2
    assert 0.92 < np.mean((lower < rows[:, 2]) & (rows[:, 2] < upper)) < 0.98


def test_tensorboard_gets_everything(trained):
    events = EventAccumulator(str(trained / "run")).Reload()
    names = "elbo expected_log_likelihood kl noise_std rows_per_second"
    wanted = [f"train/{name}" for name in names.split()] + [
        f"val/{name}" for name in ["rmse", "rmspe", "crps", "nlpd", "coverage"]
    ]
    last = {tag: events.Scalars(tag)[-1].value for tag in [*wanted, "experts/evenness"]}
    # A perfect model's log likelihood per row is minus the entropy of the noise.
    assert last["train/expected_log_likelihood"] == pytest.approx(-norm.entropy(0, NOISE), abs=0.5)
    gp = load(trained / "run/model.ckpt").posterior.model.members["axes"].gp
    kl = float(gp.experts.kl(gp.experts.q_root())) / 2700
    assert last["train/kl"] == pytest.approx(kl, rel=0.2)
    assert last["train/expected_log_likelihood"] - last["train/elbo"] == pytest.approx(kl, rel=0.2)
    assert last["train/noise_std"] == pytest.approx(NOISE, rel=0.5)
    assert 0.5 < last["experts/evenness"] < 0.999
    assert last["val/rmse"] == pytest.approx(NOISE, rel=0.3)
    assert "log10_lengthscale/speed" in events.Tags()["histograms"]
    assert events.Tags()["images"] == ["val/predicted_against_observed"]


@pytest.mark.parametrize(
    "options",
    [[], ["--trainer.accumulate_grad_batches=3", "--model.expert_dropout=0.2", "--data.num_workers=1"]],
)
def test_a_killed_run_resumes_exactly(prospar, monkeypatch, options):
    prospar("shard", write_csv("train.csv", surface(1000, 0)), "--output=shards")
    options = ["--trainer.max_steps=130", "--model.num_experts=12", "--seed_everything=4", *options]
    fit(prospar, "whole", *options, train="shards")
    original = StageOptimizer.set_learning_rates

    def die_at_step_117(optimizer, stages, step):
        if step == 117:
            raise SystemError
        original(optimizer, stages, step)

    with monkeypatch.context() as patch, pytest.raises(SystemError):
        patch.setattr(StageOptimizer, "set_learning_rates", die_at_step_117)
        fit(prospar, "parts", *options, train="shards")
    assert torch.load("parts/checkpoints/last.ckpt", weights_only=True)["global_step"] == 100
    with pytest.raises(ProSparError, match="saved at step 100, so it cannot end at step 50"):
        prospar("fit", "--ckpt_path=parts/checkpoints/last.ckpt", "--trainer.max_steps=50")
    assert not Path("parts/model.ckpt").exists()
    prospar("fit", "--ckpt_path=parts/checkpoints/last.ckpt")
    assert_same_weights("whole/model.ckpt", "parts/model.ckpt")


def test_ctrl_c_saves_and_resumes_exactly(prospar):
    write_csv("train.csv", surface(1000, 0))
    command = [
        *PROSPAR,
        "fit",
        "--data.train=train.csv",
        "--trainer.default_root_dir=parts",
        *SMALL,
        "--trainer.max_steps=400",
    ]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        wait_for(Path("parts/checkpoints/last.ckpt").exists, process)
        process.send_signal(signal.SIGINT)
        said, complaints = process.communicate(timeout=100)
    assert process.returncode == 130
    assert "Traceback" not in complaints and "Warning" not in complaints
    prospar(*said.split("Resume with: prospar ")[1].split())
    fit(prospar, "whole", "--trainer.max_steps=400")
    assert_same_weights("whole/model.ckpt", "parts/model.ckpt")


def test_a_run_is_never_overwritten_or_resumed_wrongly(prospar):
    write_csv("train.csv", surface(200, 0))
    for _ in range(2):
        prospar("fit", "--data.train=train.csv", *SMALL, "--trainer.max_steps=3")
    assert_same_weights("runs/train/model.ckpt", "runs/train-2/model.ckpt")
    resume = "--ckpt_path=runs/train/checkpoints/last.ckpt"
    prospar("fit", resume)
    assert_same_weights("runs/train/model.ckpt", "runs/train-2/model.ckpt")
    for options, message in [
        (["--data.train=train.csv", "--trainer.default_root_dir=runs/train"], "already holds a run"),
        ([resume, "--trainer.default_root_dir=runs/train-2"], "already holds a run"),
        ([resume, "--model.num_experts=7"], "num_experts is 7, but .* has 6"),
        ([resume, "--data.train", write_csv("other.csv", surface(200, 1))], "not those this run"),
        (["--ckpt_path=runs/train/model.ckpt"], "warm_start"),
    ]:
        with pytest.raises(ProSparError, match=message):
            prospar("fit", *options)
    assert "other.csv" not in Path("runs/train/config.yaml").read_text()


def test_divergence_is_reported_and_the_last_good_checkpoint_kept(prospar):
    write_csv("train.csv", surface(200, 0))
    with pytest.raises(ProSparError, match="diverged.*run/checkpoints/last.ckpt.*learning_rate"):
        fit(prospar, "run", "--model.learning_rate=1e30")
    assert all(value.isfinite().all() for name, value in weights("run/checkpoints/last.ckpt").items())
    assert not Path("run/model.ckpt").exists()


def test_sorted_rows_train_as_well_as_shuffled_ones(prospar):
    rows = surface(20_000, 0)
    prospar("shard", write_csv("sorted.csv", rows[rows[:, 0].argsort()]), "--output=shards", "--shard_mb=0.1")
    fit(prospar, "sorted", "--trainer.max_steps=250", train="shards")
    said = fit(
        prospar,
        "shuffled",
        "--trainer.max_steps=250",
        "--data.max_memory_mb=0.1",
        train=write_csv("train.csv", rows),
    )
    assert "sharded into shuffled/shards-train" in said
    assert rmse(load("sorted/model.ckpt"), rows) < 1.3 * rmse(load("shuffled/model.ckpt"), rows) < 0.1


@pytest.mark.parametrize("sharded", [False, True])
def test_known_noise_discounts_noisy_rows(prospar, sharded):
    rows, rng = surface(1500, 0), np.random.default_rng(1)
    noise = np.where(rng.random(len(rows)) < 0.7, 2, 0.01)
    train = write_csv(
        "train.csv",
        np.column_stack([rows[:, :2], rng.normal(truth(rows), noise), noise]),
        ["speed", "angle", "drag", "sd"],
    )
    if sharded:
        prospar("shard", train, "--noise_std=sd", "--output=shards")
    fit(
        prospar,
        "run",
        "--trainer.max_steps=300",
        "--data.batch_size=256",
        *["--data.noise_std=sd"] * (not sharded),
        train="shards" if sharded else train,
    )
    assert rmse(load("run/model.ckpt"), rows) < 0.06
    prospar("predict", "--ckpt_path=run/model.ckpt", "--data.predict=train.csv")
    std = np.loadtxt("predictions.csv", delimiter=",", skiprows=1)[:, 1]
    np.testing.assert_allclose(std**2, load("run/model.ckpt").predict(rows[:, :2], True)[1] ** 2 + noise**2)


def test_warm_start_learns_a_new_region_and_keeps_the_old(prospar, trained):
    old, new = surface(1500, 3), surface(1500, 4) + [1000, 0, 0]
    new[:, 2] += truth(new) - truth(new - [1000, 0, 0])
    write_csv("both.csv", np.vstack([old, new]))
    earlier = trained / "run/model.ckpt"
    said = prospar(
        "fit",
        "--data.train=both.csv",
        "--model.warm_start",
        earlier,
        "--data.batch_size=256",
        "--trainer.max_steps=200",
    )
    model = load("runs/both/model.ckpt")
    assert "adding" in said
    assert rmse(load(earlier), new) > 0.2
    assert rmse(model, new) < NOISE and rmse(model, old) < NOISE


def test_a_plain_trainer_works():
    write_csv("train.csv", surface(500, 0))
    module, data = (
        ProSparModule(6, 5, recipe="axes"),
        ProSparDataModule("train.csv", test="train.csv", batch_size=90),
    )
    trainer = Trainer(
        max_epochs=30,
        logger=False,
        enable_progress_bar=False,
        enable_checkpointing=False,
        enable_model_summary=False,
    )
    trainer.fit(module, datamodule=data)
    trainer.save_checkpoint("model.ckpt")
    assert trainer.global_step == 30 * 5
    scores = trainer.test(ProSparModule.load_from_checkpoint("model.ckpt"), datamodule=data, verbose=False)[0]
    rows = surface(500, 0)
    assert scores["test/rmse"] == pytest.approx(
        np.sqrt(np.mean((load("model.ckpt").predict(rows[:, :2]) - rows[:, 2]) ** 2))
    )


def test_a_fit_keeps_full_precision_when_tf32_is_on(prospar, tf32):
    write_csv("train.csv", surface(100, 0))
    with Precisions() as seen:
        fit(prospar, "run", "--model.recipe=deep+axes", "--trainer.max_steps=6")
    assert seen.settings == {"highest"}
    assert torch.get_float32_matmul_precision() == "high"
