"""Several targets in one model."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from prospar_lightning import ProSparError, ProSparRegressor, load
from prospar_lightning.auto.transforms.basis import Basis
from prospar_lightning.cli import main
from prospar_lightning.gp.observations import Observations
from tests.helpers import exports, run_process, write_csv

TARGETS, NOISE = ["lift", "drag", "moment"], np.array([0.02, 1e-7, 300])
X = np.random.default_rng(9).uniform(0.05, 0.95, (400, 2))


def truth(x):
    lift = np.sin(4 * x[:, 0]) + x[:, 1]
    return np.column_stack([lift, 1e-5 * (2 + lift**2), 1e3 * np.cos(3 * x[:, 1])])


def table(rows, seed, gaps=0.0):
    rng = np.random.default_rng(seed)
    x = rng.random((rows, 2))
    y = rng.normal(truth(x), NOISE)
    y[:, 1:][rng.random((rows, 2)) < gaps] = np.nan
    return pd.DataFrame(np.column_stack([x, y]), columns=["a", "b", *TARGETS])


@pytest.fixture(scope="module", params=["exact", "deep+simple"])
def fitted(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("outputs")
    table(300 if request.param == "exact" else 1500, 0, gaps=0.2).to_csv(folder / "t.csv", index=False)
    main.run(["shard", f"{folder}/t.csv", "--target=lift,drag,moment", f"--output={folder}/shards"])
    options = [f"--model.recipe={request.param}", "--trainer.max_steps=300", "--data.batch_size=128"]
    main.run(["fit", f"--data.train={folder}/shards", f"--trainer.default_root_dir={folder}", *options])
    return folder


def test_each_target_has_its_own_scale_noise_and_error_bars(fitted):
    model = load(fitted / "model.ckpt")
    mean, std = model.predict(X, return_std=True)
    assert model.targets == TARGETS and mean.shape == std.shape == (400, 3)
    assert (
        np.sqrt(np.mean((mean - truth(X)) ** 2, axis=0)) < np.maximum(NOISE, 0.06 * truth(X).std(0))
    ).all()
    assert np.median(std, axis=0)[2] == pytest.approx(NOISE[2], rel=0.35)
    lower, upper = model.interval(X)
    y = np.random.default_rng(0).normal(truth(X), NOISE)
    assert (((lower < y) & (y < upper)).mean(axis=0) > 0.87).all()


@pytest.mark.usefixtures("coarse_searches")
def test_gradients_draws_and_covariances_gain_an_axis(fitted):
    model, x = load(fitted / "model.ckpt").smooth(), X[:5]
    gradients = np.array(model.gradient(x))
    for column, step in enumerate(1e-5 * np.eye(2)):
        above, below = (np.array(model.predict(x + sign * step, True)) for sign in (1, -1))
        spread = truth(X).std(0)
        np.testing.assert_allclose(
            gradients[:, :, column] / spread, (above - below) / 2e-5 / spread, atol=1e-3, rtol=1e-3
        )
    (mean, std), (_, covariance) = model.predict(x, True), model.predict(x, return_cov=True)
    z = (model.sample(x, 8000, seed=0) - mean) / std
    np.testing.assert_allclose(
        np.einsum("sit,sjt->ijt", z, z) / len(z), covariance / (std[:, None] * std), atol=0.07
    )
    assert model.sensitivity().total.T[2] == pytest.approx([0, 1], abs=0.1)


@pytest.mark.usefixtures("coarse_searches")
def test_the_commands_name_each_target(prospar, fitted):
    frame, path = table(200, 1, gaps=0.3), f"--ckpt_path={fitted}/model.ckpt"
    frame.to_csv("test.csv", index=False)
    mean = load(fitted / "model.ckpt").predict(frame)
    said = prospar("test", path, "--data.test=test.csv")
    for target, errors in zip(TARGETS, (mean - frame[TARGETS].to_numpy()).T, strict=True):
        assert f"{np.sqrt(np.nanmean(errors**2)):.4g}" in next(
            line for line in said.splitlines() if f"  {target}" in line
        )
    for through_lightning in ([], ["--trainer.accelerator=cpu"]):
        prospar("predict", path, "--data.predict=test.csv", *through_lightning)
        written = pd.read_csv("predictions.csv")
        assert list(written)[:5] == ["lift_mean", "lift_std", "lift_lower", "lift_upper", "drag_mean"]
        np.testing.assert_allclose(written.iloc[:, ::4], mean, rtol=1e-6)
    prospar("report", path, "--data.test=test.csv")
    assert Path("report.html").read_text().count("<img") == 19
    with pytest.raises(ProSparError, match="Name the target to minimize, one of: lift, drag, moment"):
        prospar("suggest", path, "--goal=minimize")
    prospar("suggest", path, "--goal=maximize", "--target=lift", "--count=1")
    assert truth(pd.read_csv("next.csv").to_numpy())[0, 0] > 1.9


def test_a_warm_start_keeps_the_targets(prospar, fitted):
    table(350, 2, gaps=0.2).to_csv("more.csv", index=False)
    prospar(
        "fit", "--data.train=more.csv", f"--model.warm_start={fitted}/model.ckpt", "--trainer.max_steps=100"
    )
    errors = load("runs/more/model.ckpt").predict(X) - truth(X)
    assert (np.sqrt(np.mean(errors**2, axis=0)) < 0.25 * truth(X).std(0)).all()


ONNX_USER = """
import json, sys
sys.modules["torch"] = sys.modules["prospar_lightning"] = None
import numpy as np, onnxruntime
session, x = onnxruntime.InferenceSession(sys.argv[1]), np.array(json.loads(sys.argv[2]))
results = [[part.tolist() for part in session.run(None, {"x": rows})] for rows in (x[:1], x)]
print(json.dumps([json.loads(session.get_modelmeta().custom_metadata_map["columns.json"]), *results]))
"""


@pytest.mark.parametrize("fitted", ["deep+simple"], indirect=True)
@exports
def test_onnx_runs_without_torch(prospar, fitted):
    x = np.vstack([X[:30], [[1.3, 0.5]]])
    prospar("export", f"--ckpt_path={fitted}/model.ckpt", "--output=m.onnx")
    columns, one, some = json.loads(
        run_process(sys.executable, "-c", ONNX_USER, "m.onnx", json.dumps(x.tolist()))
    )
    expected = np.array(load(fitted / "model.ckpt").predict(x, return_std=True))
    assert columns["targets"] == TARGETS and b"prospar_lightning" not in Path("m.onnx").read_bytes()
    np.testing.assert_allclose(np.hstack([one, some]), np.hstack([expected[:, :1], expected]), rtol=1e-5)


def curves(x):
    time = np.linspace(0, 1, 60)
    return (1 + x[:, :1]) * np.sin(3 * time + x[:, 1:])


def test_curves_are_compressed_and_what_is_cut_off_counts(prospar):
    rng = np.random.default_rng(0)
    x = rng.random((120, 2))
    y = rng.normal(curves(x), 0.05)
    y[rng.random(y.shape) < 0.1] = np.nan
    write_csv("t.csv", np.column_stack([x, y]), ["a", "b", *(f"p_{i}" for i in range(60))])
    assert "60 targets are compressed to" in prospar("fit", "--data.train=t.csv", "--data.target=p_*")
    model, new = load("runs/t/model.ckpt"), rng.normal(curves(X), 0.05)
    (mean, std), (lower, upper) = model.predict(X, True), model.interval(X)
    assert model.description.components == 2 and model.description.shared_components < 5
    assert np.sqrt(np.mean((mean - curves(X)) ** 2)) < 0.025
    assert 0.92 < np.mean((lower < new) & (new < upper)) < 0.985
    np.testing.assert_allclose(model.sample(X[:3], 4000, seed=0).std(axis=0), std[:3], rtol=0.08)


def test_a_curve_from_a_fixed_start_is_covered_along_its_whole_length():
    rng, time = np.random.default_rng(0), np.linspace(0, 1, 80)
    x = rng.random((1100, 2))
    y = rng.normal((1 + x[:, :1]) * (1 - np.exp(-2 * time) * np.cos((6 + 6 * x[:, 1:]) * time)), 0.01)
    model = ProSparRegressor().fit(x[:100], y[:100]).model_
    lower, upper = model.interval(x[100:])
    covered = ((lower < y[100:]) & (y[100:] < upper)).mean(axis=0)
    assert covered.min() > 0.85 and 0.92 < covered.mean() < 0.985


def test_components_are_found_despite_gaps():
    y = torch.tensor(curves(X))
    basis, gappy = Basis.fitted(y), y.masked_fill(torch.arange(60) % 3 > 0, torch.nan)
    values = basis.encode(Observations(y, gappy, 0 * y)).y
    torch.testing.assert_close(basis.shift + values @ basis.loadings, y, rtol=0, atol=1e-6)


def test_the_estimator_takes_a_frame_of_targets_with_known_noise():
    frame = table(80, 0, gaps=0.2)
    estimator = ProSparRegressor().fit(frame[["a", "b"]], frame[TARGETS], noise_std=np.tile(NOISE, (80, 1)))
    assert estimator.model_.targets == TARGETS
    _, std = estimator.predict(pd.DataFrame(X, columns=["a", "b"]), return_std=True)
    assert np.median(std[:, 2]) < 0.8 * NOISE[2]  # the known noise is not learned again


@pytest.mark.parametrize(
    ("names", "options", "suspects"),
    [
        ("x1 x2 response_fn_1 response_fn_2", [], "response_fn_1"),
        ("a b f1 f2", [], "f1"),
        ("a b lift drag", ["--target=lift"], "drag"),
        ("x1 x2 x3 x4", [], None),
        ("y a b c", ["--target=y"], None),
    ],
)
def test_further_outputs_do_not_become_inputs_unremarked(prospar, names, options, suspects):
    said = prospar("shard", write_csv("t.csv", X.reshape(-1, 4), names.split()), "--output=s", *options)
    assert (f"further outputs: {suspects}." in said) if suspects else ("further outputs" not in said)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--data.target=lift,drag --data.inputs=a,drag", "'drag' is given twice"),
        ("--data.target=q_*", "no column like 'q_\\*'"),
        ("--data.target=lift,drag --data.noise_std=moment", "1 column\\(s\\) for 2 target"),
        ("--data.target=drag,moment --data.inputs=a,b", "line \\d+ has no target"),
    ],
)
def test_bad_targets_are_refused(prospar, options, message):
    table(60, 0, gaps=0.5).to_csv("t.csv", index=False)
    with pytest.raises(ProSparError, match=message):
        prospar("fit", "--data.train=t.csv", *options.split())


def test_lengthscales_and_the_torch_module_have_an_axis_for_the_targets(fitted):
    model = load(fitted / "model.ckpt")
    lengthscales = model.lengthscales(X[:20])
    assert lengthscales.shape == (20, 2, 3) and (lengthscales > 0).all()
    mean, std = model.as_module()(torch.tensor(X[:20]))
    np.testing.assert_allclose([mean, std], model.predict(X[:20], return_std=True), rtol=1e-9)
