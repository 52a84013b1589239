"""Sensitivity, and the next runs."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, stats
from scipy.spatial.distance import pdist
from scipy.stats import qmc

from prospar_lightning import ProSparError, ProSparRegressor, load
from prospar_lightning.surrogate.design.improvement import log_improvement
from scripts.compare.simulators import ISHIGAMI_FIRST_ORDER, ISHIGAMI_TOTAL, ishigami, peak
from scripts.design_loop import rounds


def test_sobol_indices_of_the_ishigami_function():
    x = qmc.LatinHypercube(3, rng=0).random(300)
    model = ProSparRegressor().fit(x, ishigami(x)).model_
    first_order, total = model.sensitivity()
    np.testing.assert_allclose([first_order, total], [ISHIGAMI_FIRST_ORDER, ISHIGAMI_TOTAL], atol=0.04)
    assert model.sensitivity({"column1": 0.5}).first_order == pytest.approx([0, 1, 0], abs=0.04)


@pytest.mark.parametrize("z", [-30, -3, 0, 2])
def test_expected_improvement_equals_its_integral(z):
    scaled, _ = integrate.quad(
        lambda t: t * np.exp(stats.norm.logpdf(t - z) - stats.norm.logpdf(z)), 0, 20, points=[0.1]
    )
    found = log_improvement(*torch.tensor([[2.0 * z], [2.0]], dtype=torch.float64))
    assert found.item() == pytest.approx(np.log(2 * scaled) + stats.norm.logpdf(z), abs=1e-6)


def test_suggested_runs_beat_a_latin_hypercube():
    x, new = qmc.LatinHypercube(2, rng=1).random(80), np.random.default_rng(0).random((2000, 2))
    *_, (adaptive, _) = rounds(peak, 2, "accuracy", first=35, batch=15, budget=80, seed=0)
    ours, plain = (
        np.sqrt(np.mean((m.predict(new) - peak(new)) ** 2))
        for m in (adaptive, ProSparRegressor().fit(x, peak(x)))
    )
    assert ours < 0.7 * plain


def test_rounds_find_the_deeper_of_two_basins():
    def simulator(x):
        return -np.exp(-30 * ((x - 0.8) ** 2).sum(1)) - 0.8 * np.exp(-8 * ((x - 0.25) ** 2).sum(1))

    *_, (_, y) = rounds(simulator, 2, "minimize", first=16, batch=6, budget=40, seed=0)
    assert y.min() < -0.99


@pytest.mark.parametrize("goal", ["accuracy", "minimize", "maximize"])
def test_a_batch_from_experts_is_spread_out_within_its_bounds(prospar, trained, goal):
    path = trained / "run/model.ckpt"
    said = prospar("suggest", "--ckpt_path", path, "--count=8", f"--goal={goal}", "--bounds=speed=5200..5800")
    runs = pd.read_csv("next.csv")
    assert list(runs) == ["speed", "angle"] and "--model.warm_start" in said
    assert runs["speed"].between(5200, 5800).all() and runs["angle"].between(-1, 1).all()
    assert pdist(runs / [600, 2]).min() > 0.019
    best = {"minimize": 2.1, "maximize": 3.9}.get(goal)
    assert best is None or load(path).predict(runs)[0] == pytest.approx(best, abs=0.2)


def test_runs_come_from_the_candidates_with_their_labels(prospar, trained):
    speed = np.linspace(5000, 6000, 5000)
    pd.DataFrame({"id": [f"c{i}" for i in range(5000)], "angle": 0.0, "speed": speed}).to_csv(
        "c.csv", index=False
    )
    options = ["--candidates=c.csv", "--data.carry=id", "--goal=maximize", "--count=3"]
    prospar("suggest", "--ckpt_path", trained / "run/model.ckpt", *options)
    runs = pd.read_csv("next.csv")
    np.testing.assert_allclose(runs["speed"], speed[runs["id"].str[1:].astype(int)])
    assert runs["id"].is_unique and runs["speed"][0] == pytest.approx(200 * 8.5 * np.pi, abs=60)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--count=0", "--count is 0"),
        ("--bounds=speed=6000..5000", "'speed' are empty"),
        ("--bounds=sped=1..2", "'sped', which is no input"),
        ("--bounds=speed=fast", "lower and an upper end"),
        ("--bounds=speed", "Write it as"),
        ("--bounds=speed=5500,angle=0 --count=2", "only 1 distinct"),
        ("--target=lift", "one of: drag"),
        ("--output=next.doc", "must end in"),
    ],
)
def test_bad_wishes_are_refused(prospar, trained, tmp_path, options, message):
    with pytest.raises(ProSparError, match=message):
        prospar("suggest", "--ckpt_path", trained / "run/model.ckpt", *options.split())
    assert not list(tmp_path.iterdir())
