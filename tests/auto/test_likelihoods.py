"""The automatic fit of classes, counts and heavy tails, and what can be done with its models."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import expit
from sklearn.metrics import brier_score_loss, log_loss
from sklearn.utils.estimator_checks import check_estimator
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from prospar_lightning import ProSparClassifier, ProSparError, ProSparRegressor, load
from prospar_lightning.cli import main
from tests.helpers import exports, write_csv

NAMES = ["a", "b", "y"]
X = np.random.default_rng(9).random((300, 2))
MEANS = {"bernoulli": expit, "poisson": np.exp, "student_t": lambda f: f}


def true_mean(name, x):
    return MEANS[name](2.5 * np.sin(5 * x[:, 0]) * x[:, 1])


def table(name, rows, seed):
    rng = np.random.default_rng(seed)
    x = rng.random((rows, 2))
    mean = true_mean(name, x)
    if name == "student_t":
        return np.column_stack([x, mean + 0.2 * rng.standard_t(1.5, rows)])
    return np.column_stack([x, rng.poisson(mean) if name == "poisson" else rng.binomial(1, mean)])


@pytest.fixture(scope="module", params=MEANS)
def fitted(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("likelihood")
    train = write_csv(folder / "train.csv", table(request.param, 2000, 0), NAMES)
    write_csv(folder / "test.csv", table(request.param, 1000, 1), NAMES)
    options = "--model.num_experts=3 --model.num_inducing=12 --trainer.max_steps=120 --data.batch_size=400"
    run = f"--trainer.default_root_dir={folder}/run"
    main.run(["fit", f"--data.train={train}", f"--model.likelihood={request.param}", run, *options.split()])
    return request.param, folder, load(folder / "run/model.ckpt")


def test_the_mean_and_the_intervals_mean_what_they_should(fitted):
    name, _, model = fitted
    truth = true_mean(name, X)
    assert np.std(model.predict(X) - truth) < 0.4 * np.std(truth)
    lower, upper = model.interval(X, latent=True)
    assert np.mean((lower < truth) & (truth < upper)) > 0.7
    x, y = np.hsplit(table(name, 1000, 1), [2])
    lower, upper = model.interval(np.vstack([x, [[50, -50]]]))
    if name == "bernoulli":
        assert 0 <= lower.min() < upper.max() <= 1
        assert upper[-1] - lower[-1] > 0.7
    else:
        assert 0.92 < np.mean((lower[:-1] <= y[:, 0]) & (y[:, 0] <= upper[:-1])) < 0.998
        assert (name == "poisson") == (not (upper % 1).any())


def test_draws_covariances_limits_and_gradients_agree(fitted):
    name, _, model = fitted
    x = X[:4]
    mean, covariance = model.predict(x, return_cov=True)
    np.testing.assert_allclose(covariance.diagonal(), model.predict(x, return_std=True)[1] ** 2)
    np.testing.assert_allclose(model.predict(x[0]), mean[:1])
    draws = model.sample(x, 20_000, seed=0)
    if name == "bernoulli":
        assert set(draws.ravel()) == {0, 1}
        np.testing.assert_allclose(draws.mean(0), mean, atol=0.02)
    else:
        within = np.mean((draws > 0) & (draws < 2), axis=0)
        np.testing.assert_allclose(within, model.probability(x, above=0, below=2), atol=0.02)
    slopes = (model.predict(x + [1e-6, 0]) - model.predict(x - [1e-6, 0])) / 2e-6
    np.testing.assert_allclose(model.gradient(x)[0][:, 0], slopes, rtol=1e-4)


@pytest.mark.usefixtures("coarse_searches")
def test_scores_pictures_and_the_report_follow_the_likelihood(prospar, fitted):
    name, folder, model = fitted
    checkpoint = f"--ckpt_path={folder}/run/model.ckpt"
    said = prospar("test", checkpoint, f"--data.test={folder}/test.csv")
    prospar("report", checkpoint)
    images = EventAccumulator(str(folder / "run")).Reload().Tags()["images"]
    assert (
        ("Reliability" in Path("report.html").read_text())
        == ("val/reliability" in images)
        == (name == "bernoulli")
    )
    if name == "bernoulli":
        x, y = np.hsplit(table(name, 1000, 1), [2])
        assert f"log_loss  {log_loss(y, model.predict(x)):.4g}" in said
        assert f"brier     {brier_score_loss(y, model.predict(x)):.4g}" in said
    else:
        assert "coverage" in said
    write_csv("new.csv", X, NAMES[:2])
    prospar("predict", checkpoint, "--data.predict=new.csv", "--output=out.csv", "--trainer.accelerator=cpu")
    np.testing.assert_allclose(pd.read_csv("out.csv")[["lower", "upper"]].T, model.interval(X), rtol=1e-6)


@exports
def test_the_export_follows_the_likelihood(prospar, fitted):
    name, folder, model = fitted
    ending = "onnx" if name == "bernoulli" else "pt2"
    prospar("export", f"--ckpt_path={folder}/run/model.ckpt", f"--output=model.{ending}")
    if ending == "onnx":
        import onnxruntime

        found = onnxruntime.InferenceSession("model.onnx").run(None, {"x": X})
    else:
        found = torch.export.load("model.pt2").module()(torch.tensor(X))
    np.testing.assert_allclose(found, model.predict(X, return_std=True), rtol=1e-6)


def test_members_are_blended_by_their_log_density_and_a_network_can_take_part(caplog):
    rows = table("poisson", 1000, 0)
    estimator = ProSparRegressor(likelihood="poisson", recipe="deep+single", max_steps=100, batch_size=200)
    truth = true_mean("poisson", X)
    assert np.std(estimator.fit(rows[:, :2], rows[:, 2]).predict(X) - truth) < 0.4 * np.std(truth)
    assert "much too narrow" in caplog.text


@pytest.mark.parametrize(("name", "value"), [("bernoulli", 2), ("poisson", 2.5), ("poisson", -1)])
def test_an_impossible_target_is_named_by_its_line(prospar, name, value):
    rows = table(name, 50, 0)
    rows[17, 2] = value
    with pytest.raises(ProSparError, match=f"t.csv, line 19: the target 'y' is {value}"):
        prospar("fit", "--data.train", write_csv("t.csv", rows, NAMES), f"--model.likelihood={name}")


@pytest.mark.parametrize(
    "option",
    ["--model.recipe=exact", "--model.local_noise=true", "--data.target_range=0..", "--data.noise_std=b"],
)
def test_what_has_no_meaning_is_refused_by_name(prospar, option):
    write_csv("t.csv", table("poisson", 50, 0), NAMES)
    with pytest.raises(ProSparError, match=option.partition("=")[0]):
        prospar("fit", "--data.train=t.csv", "--model.likelihood=poisson", option)


@pytest.mark.parametrize("name", ["bernoulli", "poisson"])
def test_a_gaussian_fit_names_the_likelihood_that_the_target_suggests(prospar, name):
    write_csv("t.csv", table(name, 30, 0), NAMES)
    assert f"--model.likelihood {name}" in prospar("fit", "--data.train=t.csv")


def test_the_classifier_takes_any_labels_and_keeps_them():
    frame = pd.DataFrame(X, columns=NAMES[:2])
    labels = pd.Series(np.where(X.sum(1) > 1, "fails", "holds"), name="verdict", dtype="category")
    classifier = ProSparClassifier(num_inducing=10, max_steps=60, recipe="broad").fit(frame, labels)
    assert classifier.score(frame, labels) > 0.9
    classifier.save("model.ckpt")
    again = ProSparClassifier.load("model.ckpt")
    assert again.model_.target == "verdict"
    assert again.predict(frame).tolist() == classifier.predict(frame).tolist()
    with pytest.raises(ProSparError, match="suggest.*bernoulli"):
        again.model_.suggest(1)


@pytest.mark.filterwarnings("ignore")
def test_the_classifier_passes_scikit_learn_s_checks():
    reason = "A weight is no repetition of a row, since rows are held out and batched."
    check_estimator(
        ProSparClassifier(num_inducing=6, max_steps=15, recipe="broad"),
        expected_failed_checks={"check_sample_weight_equivalence_on_dense_data": reason},
    )
