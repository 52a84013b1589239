"""Checks the rival methods that are written in this project, and the tables that the benchmarks publish."""

import numpy as np
import pytest
import torch
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel
from sklearn.linear_model import LinearRegression

from scripts.compare import ours, tables
from scripts.compare.error_bars import with_error_bars
from scripts.compare.healed_experts import healed_experts
from scripts.compare.plan import readme_trials
from scripts.compare.problems import load_problem
from scripts.compare.run import RESULTS, read_results
from scripts.compare.trial import scores
from scripts.paper.experiments import paper_trials
from scripts.speed import routing
from tests.helpers import ROOT


def test_one_healed_expert_is_scikit_learns_exact_gp():
    rng = np.random.default_rng(0)
    x, new = rng.normal(size=(2, 80, 2))
    y = rng.normal(np.sin(2 * x[:, 0]) * x[:, 1], 0.1)
    reference = GaussianProcessRegressor(ConstantKernel() * RBF([1.0, 1.0]) + WhiteKernel(0.05)).fit(x, y)
    found = healed_experts(x, y, 0)(new)
    np.testing.assert_allclose(found, reference.predict(new, return_std=True), atol=0.02)


def test_a_healed_expert_on_flat_ground_does_not_overrule_those_on_rough_ground():
    rng = np.random.default_rng(0)
    x, new = rng.uniform(-2, 2, (2, 400, 1))

    def function(points):
        return np.sin(12 * points[:, 0]) * (points[:, 0] > 0)

    mean, _ = healed_experts(x, rng.normal(function(x), 0.02), 0, rows_per_expert=100)(new)
    assert np.sqrt(np.mean((mean - function(new)) ** 2)) < 0.05


@pytest.mark.parametrize("rows", [300, 5000])
def test_the_error_bars_that_we_give_a_rival_are_nearly_as_good_as_the_true_ones(rows):
    rng = np.random.default_rng(0)
    x = rng.random((rows + 5000, 2))
    noise = 0.1 + 0.3 * x[:, 1]
    y = rng.normal(x[:, 0], noise)
    predict = with_error_bars(lambda x, y, *_: LinearRegression().fit(x, y).predict, x[:rows], y[:rows], 0)
    found = scores(y[rows:], *predict(x[rows:]))
    assert found["nlpd"] < scores(y[rows:], x[rows:, 0], noise[rows:])["nlpd"] + 0.2
    assert found["coverage"] == pytest.approx(0.95, abs=0.04)


def test_the_benchmark_trains_the_papers_model_with_nothing_added(tmp_path, monkeypatch):
    config = (ours.CONFIGS / "paper_elbo.yaml").read_text()
    (tmp_path / "paper_elbo.yaml").write_text(config.replace("max_steps: 1500", "max_steps: 2"))
    monkeypatch.setattr(ours, "CONFIGS", tmp_path)
    problem = load_problem("gfunction3x2000", 0, None)
    gp = ours.train_paper_model(problem.x, problem.y, 0).gp
    assert gp.inducing_points().shape == (200, 25, 3)
    with torch.no_grad():
        noise = gp.noise_variance(torch.tensor(problem.x[:50]))
    torch.testing.assert_close(noise, noise[:1].expand(50), rtol=1e-4, atol=0)


def test_the_routing_benchmark_finds_that_the_shortlist_holds_most_of_the_weight():
    found = routing.trial(load_problem("gfunction5x1000", 0, None), "axes", steps=40, seed=0)
    assert 0.9 < found["weight found"] < 1 + 1e-6
    assert 0 <= found["median jump, in RMSEs"] <= found["99th percentile"]


def test_the_stored_results_hold_every_published_trial_once():
    stored = [(trial["method"], trial["set"], trial["seed"]) for trial in read_results(ROOT / RESULTS)]
    assert len(stored) == len(set(stored))
    assert {*readme_trials(), *paper_trials([0], with_satellite=True)} <= set(stored)


def test_the_published_tables_are_those_of_the_stored_results():
    results = read_results(ROOT / RESULTS)
    assert tables.readme_table(results) in (ROOT / "README.md").read_text()
    assert tables.all_results(results) == (ROOT / RESULTS).with_suffix(".md").read_text()
