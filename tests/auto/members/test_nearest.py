"""Experts on the nearest rows, fitted."""

import re
import resource
import shutil
import sys
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pandas as pd
import pytest
import torch

from prospar_lightning import ProSparError, ProSparRegressor, load
from prospar_lightning.auto.members.member import BatchSizes
from prospar_lightning.auto.members.nearest import member
from prospar_lightning.auto.members.nearest.recipes import NearestRecipe
from prospar_lightning.checkpoint import storage
from prospar_lightning.data import sources
from prospar_lightning.optim.budget import UNLIMITED
from prospar_lightning.optim.schedules import Stage
from prospar_lightning.surrogate import onnx_double
from prospar_lightning.surrogate.export import export_onnx
from prospar_lightning.surrogate.report.maps import Plane
from prospar_lightning.surrogate.report.page import report_page
from prospar_lightning.training.saving import RunFolder
from scripts.compare.problems import rough
from tests.helpers import assert_same_weights, exports, surface, task_of, weights, write_csv

X, Y = rough(np.random.default_rng(0), 14_000)
# The left edge is flat, and a strip near the right has no rows.
Y = np.where(X[:, 0] < 0.15, 0, Y * (0.2 + X[:, 1]))
GAP = np.abs(X[:, 0] - 0.85) < 0.03
TRAIN = ~GAP & (np.arange(len(X)) < 10_000)


def fitted(x, y, steps=300, **options):
    return ProSparRegressor(recipe="nearest", max_steps=steps, batch_size=256).fit(x, y, **options).model_


@pytest.fixture(scope="module")
def model():
    return fitted(X[TRAIN], Y[TRAIN])


def coverage(model, chosen):
    lower, upper = model.interval(X[chosen])
    return np.mean((lower <= Y[chosen]) & (Y[chosen] <= upper))


def test_error_bars_hold_where_it_is_calm_where_it_is_rough_and_in_a_gap(model):
    new = ~TRAIN & ~GAP & (X[:, 0] > 0.2)
    assert np.sqrt(np.mean((model.predict(X[new]) - Y[new]) ** 2)) < 0.04
    assert 0.88 < coverage(model, new & (X[:, 1] < 0.2)) < 0.995
    assert 0.88 < coverage(model, new & (X[:, 1] > 0.8)) < 0.995
    assert coverage(model, GAP) > 0.85


def test_a_flat_region_is_predicted_closely_but_not_with_certainty(model):
    mean, std = model.predict(X[~TRAIN & (X[:, 0] < 0.03)], return_std=True)
    assert np.median(np.abs(mean)) < 1e-3 and 1e-5 < std.min() < np.median(std) < 0.01


def test_the_prediction_has_no_jumps_where_neighbours_change(model):
    def largest_steps(points):
        line = np.column_stack([np.linspace(0.4, 0.5, points), np.full(points, 0.7)])
        return np.abs(np.diff(model.predict(line, return_std=True))).max(1)

    # The coarser grid must already resolve the steepest slopes of the error bar.
    assert (largest_steps(200_000) < largest_steps(20_000) / 5).all()


def test_draws_are_a_surface_that_does_not_depend_on_the_other_rows(model):
    x = np.array([[0.85, 0.5], [0.851, 0.5], [0.5, 0.3]])
    correlation = np.corrcoef(model.sample(x, 2000, seed=0, latent=True).T)
    assert correlation[0, 1] > 0.9 and abs(correlation[0, 2]) < 0.3
    np.testing.assert_allclose(
        model.sample(x, 2, seed=1, latent=True)[:, :1], model.sample(x[:1], 2, seed=1, latent=True)
    )


def test_the_report_draws_maps_and_local_metrics(model):
    page = report_page(model, [np.column_stack([X, Y])[-500:]])
    assert '<img alt="Maps"' in page and '<img alt="Local metrics"' in page


def test_latitude_runs_up_a_map():
    frame = pd.DataFrame(X[:40], columns=["lat", "lon"])
    model = ProSparRegressor().fit(frame, Y[:40]).model_
    assert Plane.of(model, X[:40], X[0])[:2] == (1, 0)


def test_error_bars_widen_between_levels_only_if_those_are_far_apart():
    x = np.random.default_rng(0).random((6000, 3))
    x[:, 1], x[:, 2] = (60 * x[:, 1]).round() / 60, (2 * x[:, 2]).round() / 2
    share = fitted(x, np.sin(5 * x[:, 0] * x[:, 1]) + x[:, 2] ** 2, 100).posterior.model.shares["nearest"]
    assert share.level_variance[0] == 0 < share.level_variance[1]


def test_local_metrics_follow_ridges():
    x = np.random.default_rng(0).random((6000, 2))
    across = np.where(x[:, 0] < 0.5, x[:, 0] + x[:, 1], x[:, 0] - x[:, 1])
    (posterior,) = fitted(x, np.sin(70 * across)).posterior.blends[0].members.values()
    left, right = posterior.local_metrics(torch.tensor([[0.2, 0.5], [0.8, 0.5]]).double())
    assert (
        left[0, 1] > 0.5 * left.diagonal().prod().sqrt()
        and right[0, 1] < -0.5 * right.diagonal().prod().sqrt()
    )


def test_a_hole_that_swallows_every_row_teaches_nothing(monkeypatch):
    monkeypatch.setattr(member, "START_STEPS", 10)
    x = np.random.default_rng(0).random((500, 8))
    task = task_of(np.column_stack([x, x.sum(1)]))
    started = member.NearestMember.start(NearestRecipe(), task, 0, None, None, UNLIMITED)
    stage = Stage("nearest", "nearest", start=0, stop=5, learning_rate=0.01)
    for step in range(5):
        started.loss(stage, step, task.sample, BatchSizes(500, 500)).value.backward()
    assert started.gp.common.grad.abs().max() < 10


def test_replicates_known_noise_categories_and_gaps():
    rng = np.random.default_rng(0)
    x = np.repeat(np.column_stack([rng.random(300), rng.integers(3, size=300)]), 8, axis=0)
    truth = np.column_stack([np.sin(6 * x[:, 0]) + x[:, 1] % 2, x[:, 0] * x[:, 1]])
    noise = np.where(np.arange(2400) // 8 % 2, 1.0, 0.05)[:, None].repeat(2, axis=1)
    y = truth + noise * rng.standard_normal(truth.shape)
    y[rng.random(2400) < 0.3, 1] = np.nan
    estimator = ProSparRegressor(recipe="nearest", max_steps=100, batch_size=128, categorical=[1])
    mean, std = estimator.fit(x, y, noise_std=noise).predict(x, return_std=True)
    assert (np.sqrt(((mean - truth) ** 2).mean(0)) < 0.08).all() and np.median(std) < 0.15
    np.testing.assert_allclose(estimator.predict(x[:1]), mean[:1], atol=1e-9)


@exports
def test_onnx_gives_the_same(monkeypatch):
    monkeypatch.setattr(member, "level_sizes", lambda *_: [3, 5])  # a small graph
    model = fitted(X[:6000], Y[:6000], steps=5)
    monkeypatch.setattr(onnx_double, "BLOCK_NUMBERS", 250_000)
    export_onnx(model, "model.onnx")
    session, graph = onnxruntime.InferenceSession("model.onnx"), onnx.load("model.onnx").graph
    # A query point's largest intermediate is 256 leaves of 16 rows and 4 columns.
    assert [node.attribute[0].ints for node in graph.node if node.output == ["most_rows"]] == [[15]]
    far_away = np.column_stack([np.r_[np.linspace(0.9, 2, 45), np.geomspace(2.1, 1e9, 15)], np.full(60, 0.9)])
    for x in (X[:1], X[-30:], X[-50:], far_away):
        np.testing.assert_allclose(session.run(None, {"x": x}), model.predict(x, return_std=True), atol=1e-6)
    assert session.run(None, {"x": X[:0]})[0].shape == (0,)


@pytest.fixture
def streamed(prospar, monkeypatch):
    """A run on shards of which only a sample is in memory."""
    monkeypatch.setattr(sources, "MAX_SAMPLE_ROWS", 700)
    prospar("shard", write_csv("t.csv", surface(3000, 0)), "--output=shards")
    options = "--data.train=shards --model.recipe=nearest --data.batch_size=64 --trainer.max_steps=120"
    return lambda folder, *more: prospar(
        "fit", *options.split(), f"--trainer.default_root_dir={folder}", *more
    )


def test_rows_are_written_once_and_a_run_resumes_exactly(streamed, monkeypatch):
    save, seen = RunFolder._save, []

    def watched(self, trainer):
        save(self, trainer)
        seen.append({path.name: path.stat().st_mtime_ns for path in Path("run/checkpoints/tiles").iterdir()})
        if trainer.global_step == 100:
            shutil.copytree("run/checkpoints", "stopped/checkpoints")

    with monkeypatch.context() as patch:
        patch.setattr(RunFolder, "_save", watched)
        streamed("run")
    assert len(seen) == 3 and len(seen[0]) == 2 and seen[0] == seen[-1]
    assert not any(key.endswith("_extra_state") for key in weights("run/checkpoints/last.ckpt"))
    streamed("stopped", "--ckpt_path=last")
    assert_same_weights("run/model.ckpt", "stopped/model.ckpt")

    rows = surface(3000, 0)
    expected = load("run/checkpoints/last.ckpt").predict(rows[:, :2])
    shutil.rmtree("run/checkpoints/tiles")
    with pytest.raises(ProSparError, match="last.ckpt keeps its training rows in .*model.ckpt"):
        load("run/checkpoints/last.ckpt")
    model = load("run/model.ckpt")
    np.testing.assert_array_equal(model.predict(rows[:, :2]), expected)
    leaves = model.posterior.model.members["nearest"].index.leaves.values
    np.testing.assert_array_equal(np.sort(leaves[:, 2][leaves[:, 3] < 1e100]), np.sort(rows[:, 2]))


def test_a_large_model_is_mapped_and_checked_as_it_is_read(model, monkeypatch):
    monkeypatch.setattr(storage, "MAPPED_BYTES", 100_000)
    model.save("model.ckpt")
    np.testing.assert_array_equal(load("model.ckpt").predict(X[:100]), model.predict(X[:100]))
    good, nearest = Path("model.ckpt").read_bytes(), model.posterior.model.members["nearest"]
    for name, tensor in {"rows": nearest.index.leaves.values[300], "weights": nearest.gp.common}.items():
        spot = good.index(tensor.numpy().tobytes())
        Path(f"{name}.ckpt").write_bytes(good[:spot] + bytes([good[spot] ^ 1]) + good[spot + 1 :])
    damaged = load("rows.ckpt")
    with pytest.raises(ProSparError, match="rows.ckpt has a damaged tile"):
        damaged.predict(X)
    with pytest.raises(ProSparError, match="weights.ckpt is damaged"):
        load("weights.ckpt")


def test_weights_of_the_same_size_as_the_mapped_rows_are_still_verified(monkeypatch):
    monkeypatch.setattr(storage, "MAPPED_BYTES", 1000)
    weights = torch.arange(500.0)
    state = {"rows._extra_state": torch.ones(500), "rows.checksums": torch.zeros(1), "weights": weights}
    torch.save({"state_dict": state}, "model.ckpt")
    content = bytearray(Path("model.ckpt").read_bytes())
    content[content.index(weights.numpy().tobytes())] ^= 1
    Path("model.ckpt").write_bytes(content)
    with pytest.raises(ProSparError, match="model.ckpt is damaged"):
        storage.read_checkpoint("model.ckpt")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits private maps in this way")
def test_rows_that_exceed_the_memory_are_still_mapped():
    state = {"rows._extra_state": torch.ones(2**24, dtype=torch.float64), "rows.checksums": torch.zeros(1)}
    torch.save({"state_dict": state}, "large.ckpt")
    used = int(re.search(r"VmData:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024
    before = resource.getrlimit(resource.RLIMIT_DATA)
    resource.setrlimit(resource.RLIMIT_DATA, (used + 2**26, before[1]))
    try:
        rows = storage._load(Path("large.ckpt"))["state_dict"]["rows._extra_state"]
    finally:
        resource.setrlimit(resource.RLIMIT_DATA, before)
    assert rows[-1] == 1
