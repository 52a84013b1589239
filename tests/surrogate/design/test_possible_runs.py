"""Only runs that can be made are suggested."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from prospar_lightning import ProSparError, ProSparRegressor, load
from prospar_lightning.surrogate.report import page
from scripts.compare.optimizing import SEARCHES, regret
from tests.helpers import ROOT


def beam(x):
    x = np.asarray(x, float)
    return pd.DataFrame({"mass": x[:, 0] + 2 * x[:, 1], "stress": 1 / (x[:, 0] * x[:, 1])})


@pytest.fixture(scope="module")
def beams(tmp_path_factory):
    """With stress at most 2, the least mass is 2, at (1, 0.5)."""
    x = pd.DataFrame(np.random.default_rng(0).uniform(0.3, 1.5, (30, 2)), columns=["width", "height"])
    path = tmp_path_factory.mktemp("beams") / "model.ckpt"
    ProSparRegressor().fit(x, beam(x)).save(path)
    x.join(beam(x)).to_csv(path.with_name("t.csv"), index=False)
    return path


def test_shares_keep_their_sum(prospar):
    x = np.random.default_rng(0).dirichlet([2, 2, 2], 25)
    frame = pd.DataFrame(x, columns=["sand", "lime", "water"])
    ProSparRegressor().fit(frame, ((x - [0.5, 0.3, 0.2]) ** 2).sum(axis=1)).save("m.ckpt")
    for goal in ("accuracy", "minimize"):
        assert "obey sand + lime + water = 1" in prospar(
            "suggest", "--ckpt_path=m.ckpt", f"--goal={goal}", "--count=4"
        )
        runs = pd.read_csv("next.csv").to_numpy()
        np.testing.assert_allclose(runs.sum(axis=1), 1, atol=1e-12)
    assert runs[0] == pytest.approx([0.5, 0.3, 0.2], abs=0.03)
    with pytest.warns(UserWarning, match="not independent"):
        load("m.ckpt").sensitivity()
    with pytest.raises(
        ProSparError, match="'sand \\+ lime \\+ water = 1' together with 'sand \\+ lime >= 1.1'"
    ):
        load("m.ckpt").suggest(1, constraints="sand + lime >= 1.1")


def test_limits_on_targets_and_pending_runs(prospar, beams):
    options = ["suggest", f"--ckpt_path={beams}", "--goal=minimize", "--constraints=stress <= 2", "--count=3"]
    prospar(*options, "--target=mass", "--output=first.csv")
    prospar(*options, "--pending=first.csv")
    first, second = pd.read_csv("first.csv"), pd.read_csv("next.csv")
    assert list(beam(first).iloc[0]) == pytest.approx([2, 2], abs=0.06)
    assert cdist(first, second).min() > 0.02 and beam(second)["stress"].max() < 2.3


def test_constraints_on_inputs_hold_exactly_and_an_optimum_reaches_them(beams):
    runs = load(beams).suggest(4, "minimize", target="stress", constraints="width + 2*height <= 2")
    assert (runs @ [1, 2]).max() <= 2 and runs[0] == pytest.approx([1, 0.5], abs=0.1)
    runs = load(beams).suggest(4, constraints="width = 2*height; stress <= 3")
    assert np.abs(runs @ [1, -2]).max() < 1e-14 and beam(runs)["stress"].max() < 3.3


def test_an_empty_table_of_candidates_is_refused(beams):
    with pytest.raises(ProSparError, match="only 0 distinct places.*more candidates"):
        load(beams).suggest(1, candidates=np.empty((0, 2)))


def test_candidates_meet_the_constraints_too(beams):
    model, candidates = load(beams), np.random.default_rng(0).uniform(0.3, 1.5, (300, 2))
    assert model.suggest(5, candidates=candidates, constraints="width < 0.5")[:, 0].max() < 0.5
    with pytest.raises(ProSparError, match="No candidate satisfies 'width > 7'\\."):
        model.suggest(5, candidates=candidates, constraints="height > 1; width > 7")


def test_a_limit_out_of_reach_is_named(beams):
    with pytest.raises(ProSparError, match="meets 'mass <= 0.1'\\."):
        load(beams).suggest(1, "minimize", target="stress", constraints="stress <= 9; mass <= 0.1")


@pytest.mark.parametrize(
    "goal",
    [
        {"goal": "minimize", "target": ["mass", "stress"]},
        {"goal": ["minimize", "minimize"]},
        {"target": {"mass": "minimize", "stress": "minimize"}},
    ],
)
def test_several_objectives_spread_along_the_front(beams, goal):
    runs = load(beams).suggest(5, **goal)
    found = beam(runs)
    assert np.median(found["stress"] * found["mass"] ** 2 / 8) < 1.1 and np.ptp(found["stress"]) > 2


def test_each_objective_has_its_own_direction(prospar, beams, monkeypatch):
    goals = [f"--ckpt_path={beams}", "--goal=maximize,minimize", "--target=mass,stress"]
    prospar("suggest", *goals, "--count=1")
    assert pd.read_csv("next.csv").to_numpy().min() > 1.4
    monkeypatch.setattr(page, "_sections", lambda *_, **__: [])
    prospar("report", *goals, f"--data.test={beams.with_name('t.csv')}")
    assert "For high mass and low stress" in Path("report.html").read_text()


@pytest.mark.parametrize("options", [{}, {"recipe": "single", "max_steps": 100}])
def test_runs_keep_away_from_failures(options):
    def simulator(x):
        return np.where(x[:, 0] + 2 * x[:, 1] > 2, np.nan, -x.sum(axis=1) - x[:, 1] ** 2)

    x = np.random.default_rng(0).random((40, 2))
    made = ~np.isnan(simulator(x))
    model = ProSparRegressor(**options).fit(x[made], simulator(x)[made]).model_
    first = model.suggest(8, "minimize", failed=x[~made])
    # The best place is on a stretch of the boundary that no run has probed, so the first round must.
    x = np.vstack([x, first])
    made = ~np.isnan(simulator(x))
    model = ProSparRegressor(**options).fit(x[made], simulator(x)[made]).model_
    blind, warned = (simulator(model.suggest(8, "minimize", failed=failed)) for failed in (None, x[~made]))
    assert np.isnan(warned).sum() <= 3 < np.isnan(blind).sum() and np.nanmin(warned) < -1.4


def test_the_refusal_of_a_failed_run_names_the_option(prospar):
    Path("t.csv").write_text("a,y\n1,2\n2,\n3,4\n")
    with pytest.raises(ProSparError, match="suggest --failed"):
        prospar("fit", "--data.train=t.csv")
    assert "suggest --failed" in prospar("shard", "t.csv", "--output=s", "--data.drop_missing=true")


def test_steps_are_kept_and_can_be_set(prospar):
    rng = np.random.default_rng(0)
    x = pd.DataFrame(
        {"teeth": rng.integers(12, 61, 25), "width": 16 * rng.integers(1, 9, 25), "gap": rng.random(25)}
    )
    ProSparRegressor().fit(x, (x["teeth"] / 20 - 2) ** 2 + x["width"] / 100 + x["gap"]).save("m.ckpt")
    prospar("suggest", "--ckpt_path=m.ckpt", "--bounds=width=20..200,gap=0..0.35:0.1")
    runs = pd.read_csv("next.csv")
    assert (
        not (runs["teeth"] % 1).any()
        and not (runs["width"] % 16).any()
        and set(runs["gap"]) <= {0, 0.1, 0.2, 0.3}
    )
    assert (load("m.ckpt").suggest(5, bounds={"teeth": (12, 60, 0)})[:, 0] % 1).any()


def test_a_grid_is_used_up_once():
    grid = np.random.default_rng(0).permutation(np.indices([5, 4]).reshape(2, -1).T) * [1, 0.1] + [0, 0.1]
    y = np.cos(3 * grid[:, 0] * grid[:, 1])
    model = ProSparRegressor().fit(grid[:14], y[:14]).model_
    for goal in ("accuracy", "minimize"):
        assert cdist(grid[14:], model.suggest(6, goal)).min(axis=1).max() < 1e-12
    with pytest.raises(ProSparError, match="14 of the 20 places.*only 6 are left"):
        model.suggest(7)
    with pytest.raises(ProSparError, match="exhausted"):
        model.suggest(1, pending=grid[14:])
    noisy = ProSparRegressor().fit(grid[[*range(20), 0]], [*y, 0.5]).model_
    assert noisy.suggest(2).shape == (2, 2)


def test_a_model_of_release_two_still_suggests():
    model = load(ROOT / "tests/fixtures/checkpoint-v2/model.ckpt")
    assert model.suggest(2, "minimize", target=model.target).shape == (2, len(model.inputs))


def test_the_benchmarks_hypervolume():
    search = SEARCHES["Branin-Currin"]
    assert search.best - regret(search, np.array([[8.0, 5], [17, 1], [10, 5.5], [1, 7]])) == pytest.approx(14)
